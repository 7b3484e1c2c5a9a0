"""Loads and commits a checkpoint in an object store, and removes the segments that it has left."""

import time
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count

from okmflow.errors import RunError
from okmflow.plugin.entries import Changes, Entries
from okmflow.state.backend import (
    Saved,
    StateBackend,
    UnreadableCheckpointError,
    Waiting,
    damaged,
    silently,
)
from okmflow.state.bucket.head import CheckpointHead, HeadObject
from okmflow.state.bucket.lease import Lease, refuse_unless_conditional
from okmflow.state.bucket.rejects import BucketRejectLog
from okmflow.state.bucket.segments import MOST_SEGMENTS, SegmentStack, decode, encode
from okmflow.storage import FileChanged
from okmflow.storage.objects import ObjectLocation

_HEAD = "checkpoint.json"
SWEEP_SECONDS = 30.0
"""While a run goes on, a reader has at least this long to fetch the segments that a head lists."""


class BucketBackend(StateBackend):
    def __init__(self, place: ObjectLocation, lease: float) -> None:
        self._place = place
        self._head = HeadObject(place / _HEAD)
        self._lease = Lease(self._head, place, lease)
        self._stack = SegmentStack()
        self._may_have_litter = False
        self._last_stored: ObjectLocation | None = None
        self._last_sweep = time.monotonic(), CheckpointHead()
        """When that was, and the head at the time."""

    @contextmanager
    def locked(self, waiting: Waiting = silently) -> Iterator[None]:
        with self._lease.kept():
            # `load` meets the damage again, and `set_aside` then takes the lease.
            with self._explained("use"), suppress(UnreadableCheckpointError):
                refuse_unless_conditional(self._place)
                self._may_have_litter = bool(self._head.read().holder)
                self._lease.take(waiting)
            try:
                yield
            except Exception:
                if self._lease.is_lost:
                    with suppress(OSError, RunError):
                        self._remove_uncommitted()
                raise
            if self._may_have_litter:  # under the lease, by which the next run knows of a kill
                self._sweep(self._head.value)

    def confirm(self, *, surely: bool = False) -> None:
        with self._explained("write"):
            if surely or self._lease.is_in_doubt:
                self._lease.write()

    def load(self) -> Saved:
        with self._explained("read"):
            head = self._head.value if self._lease.is_held else self._head.read()
            fetched: dict[str, bytes | None] = {}
            while missing := self._fetch(head, fetched):
                if self._lease.is_held:
                    self._lease.write()
                elif (later := self._head.read()).segments != head.segments:
                    head = later  # a run has moved on
                    continue
                raise damaged(self._head.location, f"{head.folder}/{missing} is missing")
        self._stack = SegmentStack()
        for name, checksum in head.segments:
            if zlib.crc32(content := fetched.pop(name) or b"") != checksum:
                raise damaged(self._head.location, f"{head.folder}/{name} fails its checksum")
            self._stack.push(name, decode(content))
        return self._stack.entries()

    def peek(self, *owners: str) -> Saved:
        saved = BucketBackend(self._place, 0).load()
        return {owner: entries for owner, entries in saved.items() if owner.startswith(owners)}

    def create(self, changes: Mapping[str, Changes]) -> None:
        self._stack = SegmentStack()
        self.commit(changes)

    def commit(self, changes: Mapping[str, Changes]) -> None:
        records = {(owner, k): v for owner, each in changes.items() for k, v in each.items()}
        head = self._head.value
        content = encode(self._stack.commit(name := head.next_segment(), records))
        checksums = dict(head.segments) | {name: zlib.crc32(content)}
        self._may_have_litter, self._last_stored = True, self._place / head.folder / name
        with self._explained("write"):
            self._last_stored.put(content)
            self._lease.write(segments=[(s.key, checksums[s.key]) for s in self._stack.segments])
        swept_at, earlier = self._last_sweep
        if time.monotonic() >= swept_at + SWEEP_SECONDS:
            self._sweep(earlier)
            self._last_sweep = time.monotonic(), self._head.value

    def set_aside(self) -> str:
        with self._explained("move"):
            if not self._lease.is_held:
                with suppress(UnreadableCheckpointError):
                    self._head.read()
            content, numbers = self._head.location.read(), count(1)
            while not _is_created(aside := self._place / f"{_HEAD}.old-{next(numbers)}", content):
                pass
            self._lease.write(folder=CheckpointHead().folder, segments=[])
            if not self._lease.is_held:
                self._lease.take(silently)
        return str(aside)

    def rejects(self, state: Entries, pipeline_id: str) -> BucketRejectLog:
        return BucketRejectLog(self._place, state, pipeline_id, self._lease.write)

    def _fetch(self, head: CheckpointHead, fetched: dict[str, bytes | None]) -> str | None:
        """Add the head's segments to those fetched, and name one that is missing."""

        def read(name: str) -> bytes | None:
            with suppress(FileNotFoundError):
                return (self._place / head.folder / name).read()
            return None

        names = [name for name, _ in head.segments if fetched.get(name) is None]
        with ThreadPoolExecutor(MOST_SEGMENTS) as threads:
            fetched.update(zip(names, threads.map(read, names), strict=True))
        return next((name for name in names if fetched[name] is None), None)

    def _remove_uncommitted(self) -> None:
        """All that an overtaken run may remove: any other segment may be about to be committed."""
        head, segment = HeadObject(self._head.location).read(), self._last_stored
        is_same_checkpoint = head.folder == self._head.value.folder
        if segment and is_same_checkpoint and segment.name not in dict(head.segments):
            segment.delete()

    def _sweep(self, head: CheckpointHead) -> None:
        """By a head that this run wrote, while it has no commit under way."""
        if head.generation:
            folder = self._place / head.folder
            with suppress(OSError):  # a later sweep finds them again
                folder.delete_all([f.key for f in folder.list() if head.is_done_with(f.key)])

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot {action} the checkpoint: {error}.") from error


def _is_created(location: ObjectLocation, content: bytes) -> bool:
    with suppress(FileChanged):
        return bool(location.put_if(content, None))
    return False
