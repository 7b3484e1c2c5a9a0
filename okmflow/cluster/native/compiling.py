"""Compiles the kernels in a process of their own.

There numba's settings are its defaults, whatever this program does with numba, and the work can be
ended at any moment, which LLVM does not allow on a thread.
"""

import os
import select
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from okmflow.errors import RunError, install_command

TESTED_NUMBA = "numba>=0.62.1,<0.69"

_HERE = Path(__file__).absolute().parent
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import main; main()"


def host_machine() -> tuple[Any, str]:
    """LLVM's target for this processor, and a description of it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(processor, features, opt=3, jit=True)
    return machine, f"{machine.triple} {processor} {features}"


def compile_kernels(machine: Any) -> bytes:
    """Their object file. Raises RunError if the compiler fails."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        try:  # Python is embedded in another program, as in uWSGI, and there is none to start
            return _compile_here(machine)
        except Exception as error:
            raise _failure(f"raised {error!r}") from error
    try:
        done = _run_compiler()
    except OSError as error:
        raise RunError(f"cannot start {sys.executable} to compile: {error.strerror}.") from error
    if done.returncode or not done.stdout:
        said = done.stderr.decode(errors="replace").strip()[-2000:]
        raise _failure(f"ended with status {done.returncode}:\n{said}", sys.executable)
    return done.stdout


def _failure(outcome: str, python: str = "python") -> RunError:
    from importlib.metadata import distributions  # slow to import

    installed = next((f"numba {each.version}" for each in distributions(name="numba")), "no numba")
    return RunError(
        f"cannot compile the clustering code with {installed}. It uses parts of numba that can "
        f"change in any release, and is tested with {TESTED_NUMBA}. Install that with: "
        f"{install_command(TESTED_NUMBA, python)}\n"
        f"If you have it, check that it can be imported and that memory is free. "
        f"The compiler {outcome}"
    )


def _compile_here(machine: Any) -> bytes:
    from ..kernels import entries
    from .compiler import object_code

    return object_code(entries.__name__, machine)


def _run_compiler() -> subprocess.CompletedProcess[bytes]:
    paths, root = [str(path) for path in sys.path if Path(path).is_absolute()], _HERE.parents[2]
    if str(root) not in paths:  # found through the working folder, or an editable install
        paths.insert(0, str(root))
    # The child ends when this pipe closes. Linux's parent-death signal would follow the thread.
    childs_end, own_end = os.pipe()
    try:
        return subprocess.run(
            [sys.executable, "-P", "-c", _PROGRAM, *paths],
            stdin=childs_end,
            capture_output=True,
            cwd=_HERE,  # numba reads settings from a file in the working folder too
            env={name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")},
            start_new_session=True,  # Ctrl-C is for this process to answer
        )
    finally:
        os.close(childs_end)
        os.close(own_end)


def main() -> None:
    """The compiling process, which writes the object file to its standard output."""
    # A run that is asked to stop may still need the code, for rows that it has read.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # so that nothing that is printed lands in the code
        output.write(_compile_here(host_machine()[0]))
    os._exit(0)


def _end_with_parent() -> None:
    """Standard input closes when the parent ends, unless a fork of it holds the pipe open."""
    parent = os.getppid()
    if os.name == "posix":
        while os.getppid() == parent and not select.select([0], [], [], 0.05)[0]:
            pass
    else:
        os.read(0, 1)
    os._exit(1)
