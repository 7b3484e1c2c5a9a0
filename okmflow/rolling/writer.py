"""Rows are appended to one staged file, and each checkpoint records how much of it is durable.

Where the store has no lock, a run may have been overtaken without knowing it. So a run there writes
only to files that it made. It removes only those, and the ones that it saw before a commit of its
own, which no later run can have made.
"""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa

from okmflow.formats import ParquetSegments
from okmflow.rolling.growing import GrowingPart, are_small, one_segment
from okmflow.rolling.options import Roll, Staged
from okmflow.storage import Draft, PartStore

# A sender that waits for each acknowledgement causes hundreds of checkpoints a second. Unless their
# segments are joined on the way, the footers fill the disk and take minutes to read at the roll.
_MOST_SMALL_SEGMENTS = 1000


class RollingWriter:
    """Stages rows as Parquet. A sink calls the method of the same name in each of its own.

    The methods block. Call `PartStore.hold` before any that writes or removes a file.

    Args:
        store: Where to stage.
        roll: When a file is complete.
        finish: Given each complete file, it returns the files that take its place.
        prefix: For a worker, the `workers` of its driver's writer.

    Examples:
        >>> import pyarrow as pa
        >>> from okmflow.rolling import Roll
        >>> from okmflow.storage import PartStore
        >>> (store := PartStore.of("out", owner="1f")).hold()
        >>> writer = RollingWriter(store, Roll())
        >>> for final in False, True:
        ...     writer.write(pa.record_batch({"n": [1, 2]}))
        ...     complete, growing = writer.prepare(final)
        ...     print([file.rows for file in complete], [file.rows for file in growing])
        [] [2]
        [4] []
        >>> store.publish({complete[0].file: "first.parquet"})
        >>> writer.published([])
        >>> writer.close(durable=True)
    """

    def __init__(
        self,
        store: PartStore,
        roll: Roll,
        *,
        finish: Callable[[Staged], Iterable[Staged]] = lambda file: [file],
        prefix: str | None = None,
    ) -> None:
        self.prefix = prefix or f"{secrets.token_hex(4)}-"
        """The start of the names of this run's files."""
        self.workers = f"{self.prefix}w"
        """The start of the names of those that its workers stage."""
        self.rolls = 0
        """How many times a file has been completed since the last `prepare`."""
        self._store, self._roll, self._finish = store, roll, finish
        self._growing: GrowingPart | None = None
        self._growing_since = 0.0
        self._complete: list[Staged] = []
        """Whole files that no checkpoint knows of yet."""
        self._synced: set[Staged] = set()
        self._needed: set[str] = set()
        """Files that the stored checkpoint may name."""
        self._found: set[str] = set()
        self._has_committed = self._is_tidy = False

    def open(self, staged: Sequence[Staged], found: Iterable[str]) -> None:
        """Go on from a checkpoint. The file that was still growing becomes complete.

        If anything was found, store `prefix` in the sink's state. That makes sure of a commit
        before the first `published`, which fails if another run has taken over.

        Args:
            staged: The files that the checkpoint names.
            found: The names in the staging place.
        """
        self._found, self._needed = set(found), {file.file for file in staged}
        if self._found and self._store.locks:
            self._discard(lambda name: name not in self._needed)
        for file in staged:
            if not file.part:
                self._complete += self._finish(self._sealed(file, in_place=self._store.locks))

    def write(self, batch: pa.RecordBatch) -> None:
        """Take a `batch`. Call `roll` first if its schema is not that of the last one."""
        if not self._growing:
            draft = Draft(self._store, self.prefix)
            self._growing = GrowingPart(draft, batch.schema, self._roll.size)
            self._growing_since = time.monotonic()
        self._growing.write(batch)
        if self._growing.data_bytes >= self._roll.size:
            self.roll()

    def roll(self) -> None:
        """Complete the growing file, if there is one."""
        if growing := self._growing:
            self._growing, file = None, growing.staged()
            self.rolls += 1
            self._complete += self._finish(self._sealed(file) if growing.segments > 1 else file)

    def adopt(self, file: Staged) -> None:
        """Count a worker's `file` as complete, after the rows so far."""
        self.roll()
        self._complete.append(file)

    def prepare(self, final: bool) -> tuple[list[Staged], list[Staged]]:
        """Make every row durable.

        Args:
            final: Whether to complete the growing file, however young it is.

        Returns:
            The files completed since the last call, and the growing one if there is any. Store
            them all in the state, and give each complete one its `part`.
        """
        if final or time.monotonic() - self._growing_since >= self._roll.every:
            self.roll()
        complete, self._complete, self.rolls = self._complete, [], 0
        if growing := self._growing:
            file = growing.staged()
            segments = growing.segments
            if segments >= _MOST_SMALL_SEGMENTS and are_small(segments, file.length):
                self._growing = self._compacted(file)
        unfinished = [self._growing.staged()] if self._growing else []
        files = [*complete, *unfinished]
        self._store.sync([file.file for file in files if file not in self._synced])
        self._synced = set(files)
        self._needed.update(file.file for file in files)
        self._is_tidy &= not complete and self._growing is growing
        return complete, unfinished

    def published(self, staged: Sequence[Staged]) -> None:
        """After a commit, remove what is of no more use.

        Args:
            staged: The files that the state still names.
        """
        self._needed, self._has_committed = {file.file for file in staged}, True
        if not self._is_tidy:
            in_use = self._needed.union(file.file for file in self._complete)
            in_use.update([self._growing.name] if self._growing else [])
            self._discard(lambda name: name not in in_use and not name.startswith(self.workers))
            self._is_tidy = True

    def close(self, *, durable: bool) -> None:
        """Remove what no checkpoint can name, and close the store.

        Args:
            durable: Whether there are checkpoints.
        """
        if self._growing and not self._store.is_held:  # a worker knows of no other file
            self._store.discard([self._growing.name])
        self._discard(lambda name: not (durable and name in self._needed))
        self._store.close()

    def batches(self, file: Staged) -> Iterator[pa.RecordBatch]:
        """The rows of a staged `file`, a row group at a time."""
        with self._store.open(file.file) as content:
            yield from ParquetSegments(content, file.length).batches()

    def stage(self, batches: Iterable[pa.RecordBatch]) -> Staged:
        """Write `batches` of one schema as a whole file of their own, for `finish` to return."""
        return one_segment(Draft(self._store, self.prefix), batches, self._roll.size).staged()

    @staticmethod
    def is_small(file: Staged) -> bool:
        """Whether it is better to `write` the rows of a worker's `file` than to `adopt` it."""
        return are_small(1, file.length)

    def _sealed(self, file: Staged, *, in_place: bool = True) -> Staged:
        """A whole Parquet file of the staged rows, whose own bytes stay as they are."""
        with self._store.open(file.file) as content:
            segments = ParquetSegments(content, file.length)
            is_fragmented = len(segments) > 1 and are_small(len(segments), file.length)
            footer = segments.footer() if in_place and not is_fragmented else None
        if footer is None:
            return self._compacted(file).staged()
        self._store.stage(file.file, file.length, footer)
        return Staged(file.file, file.length + len(footer), file.rows)

    def _compacted(self, file: Staged) -> GrowingPart:
        part = one_segment(Draft(self._store, self.prefix), self.batches(file), self._roll.size)
        pa.default_memory_pool().release_unused()  # or a long run's memory creeps up with each roll
        return part

    def _discard(self, is_unneeded: Callable[[str], bool]) -> None:
        if self._store.is_held:
            names = filter(is_unneeded, self._store.staged().files)
            self._store.discard(list(filter(self._may_remove, names)))

    def _may_remove(self, name: str) -> bool:
        is_earlier = self._has_committed and name in self._found
        return self._store.locks or is_earlier or name.startswith(self.prefix)
