"""What the command does with its process: memory, standard streams and the exit code."""

import ctypes
import gc
import io
import logging
import os
import platform
import sys
import traceback
from pathlib import Path

from okmflow.cli.app import app
from okmflow.cli.messages import log, log_to_stderr
from okmflow.errors import OkmflowError, first_error

# For glibc's malloc: each setting's variable, its number in malloc.h, and its value.
_MALLOC_SETTINGS = [
    # With a heap for each thread, every one of them grows to hold the largest batches.
    ("MALLOC_ARENA_MAX", -8, 1),
    # A batch's memory is kept for the next, since fresh pages cost more than filling them does.
    ("MALLOC_MMAP_THRESHOLD_", -3, 32 << 20),
    ("MALLOC_TRIM_THRESHOLD_", -1, 128 << 20),
]


def main() -> None:
    _tune_memory()
    if sys.stderr is None:  # closed by the caller; `print` would turn to stdout
        sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # users' text may be in any script
    log_to_stderr("text")
    logging.captureWarnings(True)
    try:
        app(prog_name="okmflow")
    except SystemExit as ending:
        if not isinstance(ending.__context__, BrokenPipeError):  # for which typer exits 1
            raise
    except Exception as raised:
        error = first_error(raised)
        if not isinstance(error, OkmflowError | OSError):
            raise
        if os.environ.get("OKMFLOW_TRACEBACK"):
            log.info("%s", "".join(traceback.format_exception(error)))
        log.error("%s", error)
        sys.exit(error.exit_code if isinstance(error, OkmflowError) else 1)
    finally:
        gc.freeze()  # or exiting would sweep all of numba and pyarrow, a third of a short run
        _flush_stdout()


def _tune_memory() -> None:
    """Only the command does this, as it owns its process, and it must precede pyarrow's import."""
    gc.set_threshold(20_000)  # imports make many objects, and hardly any garbage
    # In huge pages, Arrow's allocator can give back little of what small batches have used.
    os.environ.setdefault("MIMALLOC_ALLOW_THP", "0")
    for name, number, value in _MALLOC_SETTINGS if platform.libc_ver()[0] == "glibc" else ():
        if name not in os.environ:
            os.environ[name] = str(value)  # for local Dask workers
            ctypes.CDLL(None).mallopt(number, value)


def _flush_stdout() -> None:
    """Flush now, or Python would do it at exit, and report a failure as an ignored exception."""
    if sys.__stdout__ is None:
        return
    try:
        sys.__stdout__.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())
        if not isinstance(error, BrokenPipeError):  # the reader has left, as `| head` does
            log.error("cannot write to stdout: %s", error.strerror)
            sys.exit(1)
