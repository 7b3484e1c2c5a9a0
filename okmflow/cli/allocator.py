"""Chooses Arrow's allocator, which is fixed once pyarrow is imported."""

import ctypes
import logging
import os
import platform
from contextlib import suppress
from pathlib import Path

from okmflow.config.document import read_document
from okmflow.errors import PipelineError

_M_ARENA_MAX = -8  # from glibc's malloc.h


def choose_allocator(pipeline: Path) -> None:
    """Arrow's own needs less memory for large batches, but creeps upward with small ones."""
    if _looks_live(pipeline):
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        # With a heap for each thread, every one of them grows to hold a backlog's large batches.
        if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _looks_live(pipeline: Path) -> bool:
    """A guess from the file's text, since to ask the plugins would import pyarrow."""
    data = None
    if pipeline.is_file():  # a pipe could not be read again
        logging.disable()  # validation reads it again, and reports what is wrong
        try:
            with suppress(PipelineError):
                data = read_document(pipeline).data
        finally:
            logging.disable(logging.NOTSET)
    sources = data.get("sources") if isinstance(data, dict) else None
    return isinstance(sources, list) and any(
        source.get("type") in ("socket", "stdin") or str(source.get("follow")).lower() == "true"
        for source in sources
        if isinstance(source, dict)
    )
