"""Which of the files on disk are ones that were seen before.

A file is a known one if it begins with all the bytes planned of that one, and something more ties
the two together: the name, the modification time, the inode, or the marks of rotation. Content alone
is not enough, as a new file may equal an old one. Nor is the rest, as names and inodes are reused.
Each record is claimed by at most one file, so a copy of a file that is still there is a new file.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from okmflow_plugins.sources.files.compression import Unpacked, compression_of
from okmflow_plugins.sources.files.content import (
    LONGEST_HEAD,
    Bytes,
    Content,
    FileChanged,
    Fingerprint,
    Planned,
    Stamp,
    head_length,
)
from okmflow_plugins.sources.files.ledger import Record

ROTATION_SECONDS = 2
"""How long rotation is given to empty or remove a file that it has just copied."""
_PACKING_BYTES = 512  # compression can make a small file larger, by its header


class Match(NamedTuple):
    file_id: int
    stamp: Stamp
    """The file's stamp when it was compared."""
    packed: bool = False
    """The file is the known one after compression, as log rotation leaves it."""


_Comparison = Callable[[str, Content], Match | None]


class Matcher:
    """Pairs one listing with the records. Stronger ties are tried first, across all files."""

    def __init__(
        self,
        folder: Path,
        files: Mapping[str, Stamp],
        records: Mapping[int, Record],
        seen: set[int],
    ) -> None:
        """`seen` holds the ids compared in full in this run, whose appends get a quicker check."""
        self._folder = folder
        self._files = files
        self._seen = seen
        self._records = records
        self.matches: dict[str, Match] = {}
        self.unclaimed: dict[int, Record] = {}
        self.failed: dict[str, Exception] = {}
        """Files that could not be compared, and so must not be taken for new ones."""

    def run(self, check_cancelled: Callable[[], None]) -> None:
        for file_id, record in self._records.items():
            same = self._files.get(record.name) == record.stamp and not record.replaced
            if same and record.name not in self.matches:
                self.matches[record.name] = Match(file_id, record.stamp)
            else:
                self.unclaimed[file_id] = record
        for search in (self._by_inode, self._by_name, self._by_content):
            if self.unclaimed and len(self.matches) < len(self._files):
                for name, compare in search():
                    check_cancelled()
                    self._try(name, compare)
        self._hold_back_moved()

    def _unmatched(self) -> list[str]:
        return sorted(self._files.keys() - self.matches.keys() - self.failed.keys())

    def _try(self, name: str, compare: _Comparison) -> None:
        try:
            with Content(self._folder / name) as content:
                if content.stamp.inode != self._files[name].inode:
                    raise FileChanged
                if match := compare(name, content):
                    self.matches[name] = match
                    self._seen.add(match.file_id)
                    del self.unclaimed[match.file_id]
        except (OSError, FileChanged) as error:
            self.failed[name] = error

    def _by_inode(self) -> Iterator[tuple[str, _Comparison]]:
        return self._by(lambda name, stamp: stamp.inode)

    def _by_name(self) -> Iterator[tuple[str, _Comparison]]:
        return self._by(lambda name, stamp: name)

    def _by(self, key: Callable[[str, Stamp], object]) -> Iterator[tuple[str, _Comparison]]:
        candidates = defaultdict(list)
        for file_id, record in self.unclaimed.items():
            candidates[key(record.name, record.stamp)].append(file_id)

        def compare(name: str, content: Content) -> Match | None:
            for file_id in reversed(candidates[key(name, content.stamp)]):
                if self._is_tied(file_id, name, content) and self._holds(content, file_id):
                    return Match(file_id, content.stamp)
            return None

        names = self._unmatched()
        return ((name, compare) for name in names if key(name, self._files[name]) in candidates)

    def _by_content(self) -> Iterator[tuple[str, _Comparison]]:
        index = _Index(self.unclaimed)

        def compare(name: str, content: Content) -> Match | None:
            for data in _views(content):
                for file_id in index.find(data, lambda i: self._is_tied(i, name, content)):
                    if data is content or not self._records[file_id].is_parquet:
                        return Match(file_id, content.stamp, packed=data is not content)
            return None

        return ((name, compare) for name in self._unmatched())

    def _is_tied(self, file_id: int, name: str, content: Content) -> bool:
        if (record := self.unclaimed.get(file_id)) is None:
            return False
        if name == record.name:
            return not record.replaced
        return (
            content.stamp.modified == record.stamp.modified
            or _is_same_inode(content, record)
            or name.startswith((f"{record.name}.", f"{record.name}-"))  # as in log.csv.1.gz
            # Rotation by copying: the content has just left its name, which is still in use.
            or (record.gone_since is None and record.name in self._files)
        )

    def _holds(self, content: Content, file_id: int) -> bool:
        record = self._records[file_id]
        grew = content.stamp.inode == record.stamp.inode and content.stamp.size > record.stamp.size
        if grew and file_id in self._seen:
            return content.resembles(record.identity)
        return content.starts_with(record.identity)

    def _hold_back_moved(self) -> None:
        """A file that is renamed while its folder is being listed can show under both names."""
        if not (new := {self._files[name].inode: name for name in self._unmatched()}):
            return
        for old, match in self.matches.items():
            if (name := new.get(match.stamp.inode)) is not None:
                with suppress(OSError):
                    if (self._folder / old).stat().st_ino == match.stamp.inode:
                        continue
                self.failed[name] = FileChanged()

    def fresh_copies(self) -> set[str]:
        """New files that are being copied or compressed from a known one that is still there.

        Rotation is about to empty or remove the original, and then they are no longer new.
        """
        now = time.time()
        names = [
            name
            for name in self._unmatched()
            if abs(now - self._files[name].changed / 1e9) < ROTATION_SECONDS
        ]
        if not (names and self.matches):
            return set()
        sizes = {match.file_id: match.stamp.size for match in self.matches.values()}
        index = _Index({file_id: self._records[file_id] for file_id in sizes})

        def is_copy(content: Content, data: Bytes) -> bool:
            least = content.stamp.size - (0 if data is content else _PACKING_BYTES)
            return index.has_start_of(data, lambda file_id: sizes[file_id] >= least)

        copies = set()
        for name in names:
            with suppress(OSError, FileChanged), Content(self._folder / name) as content:
                if any(is_copy(content, data) for data in _views(content)):
                    copies.add(name)
        return copies


def _is_same_inode(content: Content, record: Record) -> bool:
    """A deleted file's inode is soon reused. Without birth times, only growth speaks against it."""
    if content.stamp.inode != record.stamp.inode:
        return False
    if record.born and (born := content.born):
        return born == record.born
    return content.stamp.size > record.stamp.size


def _views(content: Content) -> Iterator[Bytes]:
    """The file's bytes, and then what they hold if they are compressed."""
    yield content
    if compression := compression_of(content.first_bytes()):
        yield Unpacked(Planned(content, content.fingerprint(content.stamp.size)), compression)


class _Index:
    """Finds the records that a file begins with, without comparing it with each of them."""

    def __init__(self, records: Mapping[int, Record]) -> None:
        self._ids: dict[Fingerprint, list[int]] = defaultdict(list)
        self._by_head: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
        for file_id, record in records.items():
            known = record.identity
            self._ids[known].append(file_id)
            sizes = self._by_head[head_length(known.size), known.head]
            sizes.setdefault(known.size, []).append(file_id)
        self._lengths = sorted({length for length, _ in self._by_head})

    def find(self, data: Bytes, eligible: Callable[[int], bool]) -> Iterator[int]:
        """The eligible ones, longest first."""
        sizes: dict[int, list[int]] = {}
        with suppress(FileChanged):
            for length in self._lengths:
                sizes |= self._by_head.get((length, data.head(length)), {})
        for size in sorted(sizes, reverse=True):
            if any(map(eligible, sizes[size])):
                with suppress(FileChanged):
                    yield from filter(eligible, self._ids.get(data.fingerprint(size), ()))

    def has_start_of(self, data: Bytes, eligible: Callable[[int], bool]) -> bool:
        """Whether `data` begins with an eligible one, or with a long part of one."""
        with suppress(FileChanged):
            alike = self._by_head.get((LONGEST_HEAD, data.head(LONGEST_HEAD)), {})
            if any(eligible(file_id) for ids in alike.values() for file_id in ids):
                return True
        return any(self.find(data, eligible))
