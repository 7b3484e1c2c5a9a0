"""A staged file in a bucket is a chain of objects, each named by the offset that it starts at.

They are sent in the background. The latest files are also kept in temporary files, which spares
fetching them again, and which the system removes however the run ends.
"""

import errno
import os
import tempfile
import threading
from collections import OrderedDict, defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, BinaryIO, NamedTuple

from okmflow.storage.location import FileInfo
from okmflow.storage.objects import ObjectLocation

REQUESTS_AT_ONCE = 16
_PIECE_BYTES = 8 << 20
_BYTES_ON_THE_WAY = 32 << 20
_MOST_COPIES = 8

Chain = dict[int, int]
"""The size of each piece, by its offset."""


def chains(listing: Iterable[FileInfo]) -> dict[str, Chain]:
    found: dict[str, Chain] = defaultdict(dict)
    for file in listing:
        name, _, offset = file.key.rpartition("-")
        if name.endswith(".tmp") and offset.isdecimal():
            found[name][int(offset)] = file.size
    return dict(found)


def unbroken(chain: Chain) -> Chain:
    """The pieces before the first gap. A file without its first piece is being removed."""
    pieces, offset = {}, 0
    while offset in chain and offset not in pieces:
        pieces[offset] = chain[offset]
        offset += chain[offset]
    return pieces


def piece_key(name: str, offset: int) -> str:
    return f"{name}-{offset:012}"


@dataclass
class _LocalCopy:
    file: IO[bytes]
    size: int = 0
    sent: int | None = None
    """Where the next piece starts. Even an empty file needs a first one."""


class _Upload(NamedTuple):
    name: str
    size: int
    outcome: Future[None]


class Pieces:
    """The files in one staging place. Threads may publish some while one writes to others."""

    def __init__(self, place: ObjectLocation) -> None:
        self.place = place
        self._copies: OrderedDict[str, _LocalCopy] = OrderedDict()
        self._threads = ThreadPoolExecutor(REQUESTS_AT_ONCE, "okmflow-upload")
        self._uploads: deque[_Upload] = deque()
        self._lock = threading.Lock()

    def sizes(self) -> dict[str, int]:
        """Those of the files that are here, sent or not."""
        return {name: copy.size for name, copy in self._copies.items()}

    def write(self, name: str, offset: int, piece: bytes) -> None:
        with self._lock:
            self._write(name, offset, piece)

    def _write(self, name: str, offset: int, piece: bytes) -> None:
        copy = self._copy(name) if offset or name in self._copies else self._keep(name)
        if offset > copy.size:
            raise FileNotFoundError(f"{self.place}/{name} has been cut short")
        if offset < (copy.sent or 0):
            stored = self._chain(name)
            self.place.delete_all([piece_key(name, start) for start in stored if start >= offset])
            copy.sent = max(start for start in stored if start <= offset) or None
        if offset < copy.size:
            copy.file.truncate(offset)
        copy.file.seek(offset)
        copy.size = offset + copy.file.write(piece)
        if copy.size - (copy.sent or 0) >= _PIECE_BYTES // 2:
            self._send(name, copy)

    def sync(self) -> None:
        for name, copy in self._copies.items():
            self._send(name, copy)
        self._wait()

    def open(self, name: str) -> BinaryIO:
        with self._lock:
            (file := self._copy(name).file).flush()
            file.seek(0)
            return os.fdopen(os.dup(file.fileno()), "rb")

    @contextmanager
    def taken(self, name: str, chain: Chain) -> Iterator[IO[bytes]]:
        """A synced file's content, of which no copy is kept afterwards."""
        with self._lock:
            copy = self._copies.pop(name, None)
        with copy.file if copy else self._fetched(name, chain) as file:
            file.flush()
            file.seek(0)
            yield file

    def _fetched(self, name: str, chain: Chain) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        keys = [self.place / piece_key(name, offset) for offset in unbroken(chain)]
        step = min(REQUESTS_AT_ONCE, _BYTES_ON_THE_WAY // max(*chain.values(), 1))
        try:
            for start in range(0, len(keys), step):
                file.writelines(self._threads.map(ObjectLocation.read, keys[start : start + step]))
        except BaseException:
            file.close()
            raise
        return file

    def forget(self, names: Collection[str]) -> None:
        """Drop those copies, and let their uploads end, so that none lands after a deletion."""
        with self._lock:
            for name in self._copies.keys() & names:
                self._copies.pop(name).file.close()
            wait([upload.outcome for upload in self._uploads if upload.name in names])

    def close(self) -> None:
        self.forget(list(self._copies))
        self._threads.shutdown()

    def _chain(self, name: str) -> Chain:
        self._wait()
        if chain := unbroken(chains(self.place.list(recursive=True)).get(name, {})):
            return chain
        raise FileNotFoundError(errno.ENOENT, "No such object", f"{self.place}/{name}")

    def _copy(self, name: str) -> _LocalCopy:
        if name not in self._copies:
            file = self._fetched(name, self._chain(name))
            self._keep(name, _LocalCopy(file, file.tell(), file.tell()))
        self._copies.move_to_end(name)
        return self._copies[name]

    def _keep(self, name: str, copy: _LocalCopy | None = None) -> _LocalCopy:
        if len(self._copies) == _MOST_COPIES:
            self._send(*next(iter(self._copies.items())))
            self._copies.popitem(last=False)[1].file.close()
        return self._copies.setdefault(name, copy or _LocalCopy(tempfile.TemporaryFile()))

    def _send(self, name: str, copy: _LocalCopy) -> None:
        if copy.sent == copy.size:
            return
        first = copy.file.seek(copy.sent or 0)
        for start in range(first, copy.size or 1, _PIECE_BYTES):
            self._wait(2 * REQUESTS_AT_ONCE)
            piece, target = copy.file.read(_PIECE_BYTES), self.place / piece_key(name, start)
            self._uploads.append(_Upload(name, len(piece), self._threads.submit(target.put, piece)))
        copy.sent = copy.size

    def _wait(self, most: int = 0) -> None:
        """An upload that has failed stays in the queue, so that every later `sync` fails too."""
        uploads = self._uploads
        while uploads and (
            len(uploads) > most
            or uploads[0].outcome.done()
            or sum(upload.size for upload in uploads) > _BYTES_ON_THE_WAY
        ):
            uploads[0].outcome.result()
            uploads.popleft()
