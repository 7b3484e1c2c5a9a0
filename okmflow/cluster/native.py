"""Loads the kernels' machine code, and compiles it first if no cache has it.

numba's own cache needs numba, whose import and set-up take longer than a small run does. The
kernels call nothing but the C library, so their object file is cached and linked by llvmlite alone.
"""

import ctypes
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from .files import replace_file

_log = logging.getLogger("okmflow")
_HERE = Path(__file__).parent
_DIGEST_SIZE = hashlib.sha256().digest_size
# numba's calling convention: where to put the result, where to put an exception, the arguments.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)

_loading = threading.Lock()


@cache
def entry(name: str) -> Callable[[Any, None, int], int]:
    """A function of `kernels.entries`. The GIL is released while it runs."""
    with _loading:
        return _Entry(_engine().get_function_address(f"okmflow_{name}"))


@cache
def _engine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(processor, features, opt=3, jit=True)
    name = f"kernels-{_fingerprint(machine.triple, processor, features)}.bin"
    if (code := _read_cached(name)) is None:
        code = _compile(machine)
        _write_cached(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _compile(machine: Any) -> bytes:
    _log.warning("Compiling the clustering code for this processor, which takes some seconds.")
    from .kernels.compiler import object_code
    from .kernels.entries import ENTRIES

    return object_code(ENTRIES, machine)


def _fingerprint(*machine: str) -> str:
    digest = hashlib.sha256(repr((llvmlite.__version__, *machine)).encode())
    for source in [_HERE / "layout.py", *sorted(_HERE.glob("kernels/*.py"))]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _cache_folders() -> Iterator[Path]:
    """Never a temporary folder, where another user could leave code for this one to run."""
    if chosen := os.environ.get("OKMFLOW_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
        return
    yield _HERE / "__pycache__"
    with suppress(RuntimeError):  # a user without a home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "okmflow"


def _read_cached(name: str) -> bytes | None:
    for folder in _cache_folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
                return content[_DIGEST_SIZE:]
    return None


def _write_cached(name: str, code: bytes) -> None:
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            replace_file(folder / name, hashlib.sha256(code).digest() + code)
            return
    _log.warning(
        "No cache folder is writable, so the next run compiles too. Set OKMFLOW_CACHE_DIR."
    )
