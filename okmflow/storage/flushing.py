"""Takes a growing file to the disk in the background, while its writer encodes the next rows."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

from okmflow.storage.local import sync

_LARGE_BYTES = 1 << 19
_MOST_WRITES_BEHIND = 16
_WRITEBACK_BYTES = 4 << 20
_SYNC_BYTES = 24 << 20


class WriteQueue:
    """Makes writes in their order, the large ones in a thread. A later call raises their errors."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "okmflow-writer")
        self._writes: deque[Future[None]] = deque()

    def add(self, write: Callable[[], None], size: int) -> None:
        if size < _LARGE_BYTES:
            self.wait()
            write()
        else:
            self.wait(_MOST_WRITES_BEHIND)
            self._writes.append(self._thread.submit(write))

    def wait(self, most: int = 0) -> None:
        """A write that has failed stays in the queue, so that every later call fails too."""
        while len(self._writes) > most:
            self._writes[0].result()
            self._writes.popleft()

    def join(self) -> None:
        """Wait until no file is open, and leave any failure to `wait`."""
        wait(self._writes)


class Flusher:
    """Spares a checkpoint's sync most of its work. The writer must still sync what it needs."""

    def __init__(self) -> None:
        self._sync: Future[None] | None = None
        self._bytes_cached = self._bytes_behind = 0

    def wrote(self, path: Path, descriptor: int, size: int) -> None:
        self._bytes_cached += size
        if self._bytes_cached >= _WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            self._bytes_cached = 0
            # This starts the writeback, and frees the cache of what is on the disk by now. Writing
            # into those same pages again takes less time than taking ever new ones.
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        # Writeback may get no further than the disk's own cache, or a virtual machine's host.
        self._bytes_behind += size
        if self._bytes_behind >= _SYNC_BYTES and (not self._sync or self._sync.done()):
            self.wait()
            thread = ThreadPoolExecutor(1, "okmflow-flusher")
            self._sync = thread.submit(sync, path)
            thread.shutdown(wait=False)

    def wait(self) -> None:
        """Raise if a sync failed. The system tells of that once, so a later sync would pass."""
        self._bytes_behind = 0
        if self._sync:
            self._sync.result()

    def join(self) -> None:
        """Wait until no file is open, and leave any failure to `wait`."""
        if self._sync:
            self._sync.exception()
