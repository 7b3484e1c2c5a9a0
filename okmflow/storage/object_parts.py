"""The part store in a bucket: staged pieces are joined into one object, by a conditional put.

Each run that holds a staging place keeps a note there. A bucket has no lock, so a run may have been
overtaken without knowing it. Of what others wrote, it therefore removes only what its first listing
showed, and only after a `publish`: the commit between the two proves that no later run had begun.
"""

import errno
import io
import json
import mmap
import os
import threading
import time
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass
from typing import IO, BinaryIO

from okmflow.errors import RunError
from okmflow.storage.location import FileChanged, FileInfo, StoreError
from okmflow.storage.object_pieces import (
    REQUESTS_AT_ONCE,
    Chain,
    Pieces,
    chains,
    piece_key,
    unbroken,
)
from okmflow.storage.objects import ObjectLocation
from okmflow.storage.parts import PartStore, Staging
from okmflow.storage.retries import TransientError

_SMALL_BYTES = 4 << 20  # such parts are published in many folders at a time
_ONE_PUT_BYTES = 256 << 20  # a larger part goes in several requests, which take no condition
_ABANDONED_SECONDS = 86_400


@dataclass
class _RunNote:
    keeper: str | None
    version: int = 0
    held_at: float | None = None
    """When the run last wrote this, or None once it has closed."""


class ObjectPartStore(PartStore):
    locks = False

    def __init__(
        self, folder: ObjectLocation, owner: str, keeper: str | None, beside: bool
    ) -> None:
        self._folder, self._owner = folder, owner
        self._roots = [folder / ".okmflow"]
        """Where the owners' staging places can be, best first."""
        if beside and folder.key:  # Polars, given a folder, reads hidden objects too
            parent = ObjectLocation(folder.scheme, folder.bucket, folder.key.rpartition("/")[0])
            self._roots.insert(0, parent / f".{folder.name}.okmflow")
        self._note, self._note_key = _RunNote(keeper), f"{os.urandom(8).hex()}.run"
        self._first_seen: dict[ObjectLocation, list[FileInfo]] = {}
        self._located: Pieces | None = None
        self._made: set[str] = set()
        """The files that were staged through this object, and are not yet published or gone."""
        self._is_tidy = False

    @property
    def _pieces(self) -> Pieces:
        if not self._located:
            self._listing()
        assert self._located
        return self._located

    def _listing(self) -> list[FileInfo]:
        """This owner's objects. A key may be confined to the output folder, and see no other."""
        if self._located:
            return list(self._located.place.list(recursive=True))
        allowed = []
        for root in self._roots:
            try:
                listing = list(root.list(recursive=True))
            except StoreError as error:
                if isinstance(error, TransientError) or root == self._roots[-1]:
                    raise
                continue
            self._first_seen.setdefault(root, listing)
            allowed.append(root)
            if own := _of_owner(listing, self._owner):
                break
        self._located = Pieces((root if own else allowed[0]) / self._owner)
        return own

    def create(self) -> None:
        if not self._located:
            self._listing()

    def published(self, *, recursive: bool = False) -> list[str]:
        return sorted(file.key for file in self._folder.list(recursive=recursive))

    def staged(self) -> Staging:
        listing = self._listing()
        place, files = self._pieces.place, self._files(listing)
        sizes = {name: sum(unbroken(chain).values()) for name, chain in files.items()}
        others = [file for file in listing if file.key != self._note_key]
        notes = [*_notes(place, others), *[self._note] * (len(others) < len(listing))]
        is_foreign = any(note.keeper not in (None, self._note.keeper) for note in notes)
        version = max((note.version for note in notes), default=0)
        return Staging(str(place), bool(listing), sizes | self._pieces.sizes(), version, is_foreign)

    @staticmethod
    def _files(listing: Iterable[FileInfo]) -> dict[str, Chain]:
        return {name: chain for name, chain in chains(listing).items() if 0 in chain}

    def open(self, name: str, *, published: bool = False) -> BinaryIO:
        return io.BytesIO((self._folder / name).read()) if published else self._pieces.open(name)

    def hold(self) -> None:
        if self.is_held:
            return
        inside = self._roots[-1] / self._owner
        try:
            self._write_note(time.time())
        except StoreError as error:
            if isinstance(error, TransientError) or self._pieces.place == inside or self._listing():
                raise
            self._located = Pieces(inside)
            self._write_note(time.time())
        self.is_held = True

    def _write_note(self, held_at: float | None) -> None:
        self._note.held_at = held_at
        (self._pieces.place / self._note_key).put(json.dumps(asdict(self._note)).encode())

    def stage(self, name: str, offset: int, piece: bytes) -> None:
        if not (self.is_held or self._made or any(map(_is_note, self._listing()))):
            raise FileNotFoundError(errno.ENOENT, "No run holds it", str(self._pieces.place))
        self._pieces.write(name, offset, piece)
        self._made.add(name)

    def sync(self, names: Collection[str]) -> None:
        if names:
            self._pieces.sync()

    def publish(
        self,
        parts: Mapping[str, str],
        *,
        replacing: Collection[str] = (),
        version: int | None = None,
    ) -> None:
        if self.is_held and version not in (None, self._note.version):
            self._note.version = version or 0
            self._write_note(time.time())
        self._folder.delete_all(set(replacing).difference(parts.values()))
        if parts:
            files = self._files(self._listing())
            if not self._note.keeper and (lost := self._made.intersection(parts) - files.keys()):
                raise FileNotFoundError(f"{self._pieces.place}/{min(lost)} has been removed")
            files = {name: files[name] for name in parts if name in files}

            folders: dict[str, list[str]] = {}
            for name in files:
                folders.setdefault(parts[name].rpartition("/")[0], []).append(name)
            one_large_part = threading.Lock()

            def join(names: list[str]) -> None:
                """In order, so that a reader never finds a gap among a folder's parts."""
                for name in names:
                    is_small = sum(files[name].values()) < _SMALL_BYTES
                    with nullcontext() if is_small else one_large_part:
                        self._join(name, files[name], parts[name], parts[name] in replacing)

            with ThreadPoolExecutor(REQUESTS_AT_ONCE, "okmflow-publish") as threads:
                list(threads.map(join, folders.values()))
            self._remove(files)
        if self.is_held and not self._is_tidy:
            self._remove_remains()

    def _join(self, name: str, chain: Chain, part: str, may_replace: bool) -> None:
        target, size = self._folder / part, sum(chain.values())
        try:
            with self._pieces.taken(name, chain) as file:
                if size <= _ONE_PUT_BYTES and not may_replace:
                    target.put_if(_mapped(file) if size >= _SMALL_BYTES else file.read(), None)
                elif may_replace or (found := _size_of(target)) is None:
                    target.upload(iter(lambda: file.read(_SMALL_BYTES), b""))
                elif found != size:
                    raise FileChanged
        except FileChanged:
            raise RunError(
                f"{target} holds other rows than this job has staged under that name, so "
                "a copy of the job wrote it. Rename it, and run again."
            ) from None
        except FileNotFoundError:  # another run has published it meanwhile
            if _size_of(target) is None:
                raise

    def _remove_remains(self) -> None:
        """The notes of earlier runs, and what is left of the files that they began to remove."""
        earlier, place = self._found(), self._pieces.place
        broken = {name: chain for name, chain in chains(earlier).items() if 0 not in chain}
        keys = [piece_key(name, offset) for name, chain in broken.items() for offset in chain]
        place.delete_all([*keys, *(file.key for file in earlier if _is_note(file))])
        self._is_tidy = True

    def _found(self) -> list[FileInfo]:
        listings = self._first_seen.values()
        return [file for listing in listings for file in _of_owner(listing, self._owner)]

    def discard(self, names: Collection[str]) -> None:
        if names:
            self._pieces.forget(names)
            stored = chains(self._listing())
            self._remove({name: stored.get(name, {}) for name in names})

    def _remove(self, files: Mapping[str, Chain]) -> None:
        """First pieces go first, so that a file which is half removed is not taken for whole."""
        self._pieces.forget(files)
        for is_first in True, False:
            pieces = ((name, offset) for name, chain in files.items() for offset in chain)
            keys = [piece_key(name, offset) for name, offset in pieces if (offset == 0) == is_first]
            self._pieces.place.delete_all(keys)
        self._made.difference_update(files)

    def sweep(self, *, fresh: bool = False) -> None:
        with suppress(OSError):
            self.create()
            for root, listing in self._first_seen.items():
                for owner in {file.key.partition("/")[0] for file in listing} - {self._owner}:
                    files = _of_owner(listing, owner)
                    if all(self._is_void(note, fresh) for note in _notes(root / owner, files)):
                        (root / owner).delete_all([file.key for file in files])

    def _is_void(self, note: _RunNote, fresh: bool) -> bool:
        if note.keeper:
            return fresh and note.keeper == self._note.keeper
        return note.held_at is None or time.time() - note.held_at > _ABANDONED_SECONDS

    def close(self) -> None:
        try:
            if self.is_held:
                self._pieces.forget(list(self._made))
                # Its note must stay for the files that have no other.
                known = self._made.union(chains(self._found()) if self._is_tidy else ())
                if known and known & self._files(self._listing()).keys():
                    self._write_note(None)
                else:
                    (self._pieces.place / self._note_key).delete()
        finally:
            if self._located:
                self._located.close()
            self._located, self._made, self.is_held = None, set(), False


def _mapped(file: IO[bytes]) -> memoryview:
    """Unlike a copy, its memory is the system's to reclaim."""
    return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _of_owner(listing: Iterable[FileInfo], owner: str) -> list[FileInfo]:
    own = (file for file in listing if file.key.startswith(f"{owner}/"))
    return [file._replace(key=file.key.partition("/")[2]) for file in own]


def _is_note(file: FileInfo) -> bool:
    return file.key.endswith(".run")


def _notes(place: ObjectLocation, listing: Iterable[FileInfo]) -> list[_RunNote]:
    notes = []
    for file in filter(_is_note, listing):
        with suppress(FileNotFoundError):  # its run has ended meanwhile
            notes.append(_RunNote(**json.loads((place / file.key).read())))
    return notes


def _size_of(file: ObjectLocation) -> int | None:
    with suppress(FileNotFoundError):
        return file.stat().size
    return None
