"""Opens a table's data files. They never change, so their ranges need no version."""

import io
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import pyarrow as pa

from okmflow.storage import Location
from okmflow_plugins.services.delta.log import AddedFile
from okmflow_plugins.services.delta.table import DeltaFolder

_REQUESTS_AT_ONCE = 16
_REQUEST_BYTES = 4 << 20
_BYTES_AHEAD = 48 << 20


def openers(
    folder: DeltaFolder, files: Sequence[AddedFile]
) -> Generator[Callable[[], pa.NativeFile], None, None]:
    """One for each file. In a bucket, the ends of the next ones are fetched meanwhile."""
    if not folder.storage_options:
        yield from (partial(pa.OSFile, str(folder.data_file(file.path))) for file in files)
        return
    threads = ThreadPoolExecutor(_REQUESTS_AT_ONCE, "okmflow-delta")
    started: deque[_RemoteFile] = deque()
    try:
        for file in files:
            started.append(_RemoteFile(folder.data_file(file.path), file.size, threads))
            while len(started) > 2 * _REQUESTS_AT_ONCE or sum(map(len, started)) > _BYTES_AHEAD:
                yield partial(pa.PythonFile, started.popleft(), "r")
        while started:
            yield partial(pa.PythonFile, started.popleft(), "r")
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class _RemoteFile(io.RawIOBase):
    """It holds its last bytes, which are its footer or all of it. Its length is their number."""

    def __init__(self, place: Location, size: int, threads: Executor) -> None:
        self._place, self._size, self._threads, self._offset = place, size, threads, 0
        self._tail_start = 0 if size <= _BYTES_AHEAD // 3 else size - _REQUEST_BYTES
        self._tail = self._request(self._tail_start, size)

    def __len__(self) -> int:
        return self._size - self._tail_start

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._offset = offset + (0, self._offset, self._size)[whence]
        return self._offset

    def read(self, size: Any = -1) -> bytes:
        start, end = self._offset, self._size if size < 0 else min(self._offset + size, self._size)
        requests = self._request(start, min(end, self._tail_start)) | self._tail
        self._offset = max(start, end)
        return b"".join(
            memoryview(request.result())[max(start - first, 0) : end - first]
            for first, request in requests.items()
            if start - _REQUEST_BYTES < first < end
        )

    def _request(self, start: int, end: int) -> dict[int, Future[bytes]]:
        return {
            first: self._threads.submit(self._place.read, first, min(first + _REQUEST_BYTES, end))
            for first in range(start, end, _REQUEST_BYTES)
        }
