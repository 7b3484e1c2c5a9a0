"""The `parquet` sink's side of the commit protocol, as blocking calls.

At a roll a staged file is complete. The next checkpoint records its name as a part, and it is then
published.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from okmflow.formats import GrowingSchema
from okmflow.plugin import Context, Entries, PipelineError, RunError
from okmflow.rolling import RollingWriter, Staged
from okmflow.storage import Location, PartStore, Staging
from okmflow_plugins.sinks.parquet.copies import later_work, separate
from okmflow_plugins.sinks.parquet.folder import Folder, is_okmflow_part
from okmflow_plugins.sinks.parquet.partitions import Partitioner, with_folders, without_folders
from okmflow_plugins.sinks.parquet.state import PartsState

if TYPE_CHECKING:
    from okmflow_plugins.sinks.parquet import ParquetSinkOptions

_SCHEMA_KEY = "schema"
_ROLLS_AHEAD = 2  # or a store that publishes slowly would fall ever further behind


class PartWriter:
    def __init__(self, options: ParquetSinkOptions, context: Context, entries: Entries) -> None:
        self._options = options
        self._context = context
        self._entries = entries
        self._state = PartsState.load(entries)
        self._folder = Folder(options.path, context, self._state.owner, bool(options.partition_by))
        self._columns = GrowingSchema()
        self._partitioner = Partitioner(options.partition_by, context.warn, entries)
        self._files = RollingWriter(self._store, options.roll)
        """Replaced in `open`, where a copy of a job may get a store of its own."""
        self._swept = False
        self._ending = False
        self._is_publishing = False
        self._turn = threading.Condition()
        """In a bucket, rows are written while the store publishes. All else takes turns."""

    @property
    def _store(self) -> PartStore:
        return self._folder.store

    def open(self) -> None:
        may_share = self._options.existing == "keep"
        staging = self._store.staged()
        if separate(self._folder, self._state, staging, self._context, may_share=may_share):
            staging = self._store.staged()
            self._state.save(self._entries)
        moved = self._state.place != self._folder.place
        self._check_partitions(moved)
        self._recover(staging, moved)
        try:
            self._store.create()
        except FileExistsError:
            raise PipelineError(
                f"{self._folder.path} is a file, but `path` names a folder of parts"
            ) from None
        if moved:
            self._warn_of_a_table()
            self._adopt_folder()
        elif _SCHEMA_KEY in self._entries:
            self._columns = GrowingSchema.from_bytes(self._entries[_SCHEMA_KEY])
        if self._options.existing != "replace":
            self._state.replacing = []

    def _warn_of_a_table(self) -> None:
        with suppress(OSError):
            if any((Location.of(self._options.path) / "_delta_log").list()):
                self._context.warn(
                    f"{self._options.path} is a Delta table. Its readers will not see these rows, "
                    "and a vacuum may delete them. Use `type: delta`, or another `path`."
                )

    def _check_partitions(self, moved: bool) -> None:
        state, wanted = self._state, self._options.partition_by
        if state.partition_by != wanted and (state.staged or not moved):
            raise PipelineError(
                f"this sink has written with `partition_by: [{', '.join(state.partition_by)}]`, "
                "and readers cannot join folders of two layouts. Put it back. To change it, let "
                "a run end, and give the sink another `path` too."
            )
        state.partition_by = wanted
        if wanted:
            staged = [file.part for file in state.staged if file.part]
            self._partitioner.know([*self._folder.parts(), *staged])

    def _recover(self, staging: Staging, moved: bool) -> None:
        """Check that the staged files are there, and seal the one that was still growing."""
        for staged in self._state.staged:
            if staged.file in staging.files:
                is_lost = staging.files[staged.file] < staged.length
            else:  # a part that is gone was published, and since then anyone may have taken it away
                is_lost = not staged.part or (moved and staged.part not in self._folder.parts())
            if is_lost:
                raise self._lost(staged, f"{staging.place}/{staged.file}", moved)
        if staging.exists:
            self._hold()
        self._files = RollingWriter(self._store, self._options.roll, finish=self._split)
        self._files.open(self._state.staged, staging.files)
        if staging.exists and not self._store.locks:
            self._entries["run"] = self._files.prefix.encode()
        if not all(staged.part for staged in self._state.staged):
            self._context.request_checkpoint()

    def _hold(self) -> None:
        """Lock the staging place. Until that moment, a copy of this job may have worked in it."""
        if not self._store.is_held:
            self._store.hold()
            if self._store.locks and (
                later := later_work(self._folder, self._state, self._store.staged())
            ):
                self._store.close()
                raise later

    def _lost(self, staged: Staged, file: str, moved: bool) -> Exception:
        if moved:
            return PipelineError(
                f"{staged.rows:,} rows are still staged for this sink's earlier `path`. Put the "
                "path back, run once to publish them, and then change it."
            )
        return RunError(
            f"{file} held {staged.rows:,} rows that were not yet published, and is missing or cut "
            "short. Put it back, or start over with --fresh --discard-pending."
        )

    def _adopt_folder(self) -> None:
        """Apply `existing` to a folder that is new to this sink, and take on its columns."""
        parts = self._folder.parts()
        if self._state.staged:  # the folder was carried along
            self._columns = GrowingSchema.from_bytes(self._entries[_SCHEMA_KEY])
        else:
            self._state.replacing = []
            # This pipeline's own parts hold rows that will not be read again, so they always stay.
            if parts and not any(map(self._folder.is_from_this_pipeline, parts)):
                self._meet_existing(parts)
            if kept := set(filter(is_okmflow_part, parts)).difference(self._state.replacing):
                with (
                    suppress(OSError, pa.ArrowException),  # an unreadable part has no say
                    self._store.open(max(kept, key=_file_name), published=True) as file,
                ):
                    keys = self._options.partition_by
                    schema = pq.read_schema(file)
                    fields = [field for field in schema if field.name not in keys]
                    self._columns = GrowingSchema(pa.schema(fields, schema.metadata))
        if self._state.place is None:  # its earlier state may have been discarded
            self._state.next_part = self._folder.next_number(self._state.replacing)
        self._state.place = self._folder.place

    def _meet_existing(self, parts: list[str]) -> None:
        if self._options.existing == "error":
            raise PipelineError(
                f"{self._folder.path} already holds Parquet files that this pipeline's checkpoint "
                f"does not know of, such as {parts[0]!r}. Give the sink `existing: keep` to add to "
                "them, `existing: replace` to delete those that okmflow wrote (only if all their "
                "input can be read again), or another `path`."
            )
        if self._options.existing == "replace":
            self._state.replacing = list(filter(is_okmflow_part, parts))
            if others := [name for name in parts if not is_okmflow_part(name)]:
                self._context.warn(
                    f"`existing: replace` leaves the files in {self._folder.path} that okmflow "
                    f"did not write, such as {others[0]!r}."
                )

    def write(self, batch: pa.RecordBatch) -> None:
        with self._turn:
            self._turn.wait_for(lambda: not self._is_publishing or self._files.rolls < _ROLLS_AHEAD)
            self._write(*self._partitioner.separate(batch))
            if self._files.rolls and not self._store.locks:
                self._context.request_checkpoint()  # so that it is uploaded while the next grows

    def _write(self, batch: pa.RecordBatch, folders: pa.Array | None) -> None:
        before = self._columns.schema
        if (changes := self._columns.grow(batch)) and before:
            self._files.roll()
            pattern = "**/*.parquet" if self._options.partition_by else "*.parquet"
            advice = _reading_advice(f"{self._folder.path}/{pattern}", before, self._columns.schema)
            self._context.warn(f"{changes}, so a new part starts. {advice}")
        self._hold()
        self._files.write(with_folders(self._columns.conform(batch), folders))

    def _split(self, file: Staged) -> Iterator[Staged]:
        """A file for each partition. Until it is named, its `part` is the folder that it is for."""
        if not self._options.partition_by:
            yield file
            return
        for folder, rows in self._partitioner.split(self._files.batches(file)):
            yield replace(self._files.stage(rows), part=folder)
        pa.default_memory_pool().release_unused()

    def invite(self) -> bytes:
        self._hold()
        place = self._folder.path, self._folder.owner, self._context.pipeline_folder
        return pickle.dumps((*place, self._files.workers, self._columns.to_bytes()))

    def accept(self, token: bytes) -> None:
        """A large file that has the folder's columns becomes a part as it is.

        Any other is written anew, so that small shares are joined and columns only ever grow.
        """
        for file, columns in pickle.loads(token):
            is_whole = not (self._options.partition_by or self._files.is_small(file))
            if is_whole and self._columns.adopt(GrowingSchema.from_bytes(columns)):
                self._files.adopt(file)
            else:
                for batch in self._files.batches(file):
                    self._write(*without_folders(batch))
                self._store.discard([file.file])

    def prepare(self, final: bool) -> None:
        self._ending = final
        complete, growing = self._files.prepare(final)
        staged = [*self._named(complete), *growing]
        self._state.version += staged != self._state.staged
        self._state.staged = staged
        self._state.save(self._entries)
        self._entries[_SCHEMA_KEY] = self._columns.to_bytes()

    def _named(self, files: list[Staged]) -> list[Staged]:
        if not files:
            return []
        for loss in self._columns.losses():
            self._context.warn(loss)
        first = max(self._state.next_part, self._folder.next_number(self._state.replacing))
        self._state.next_part = first + len(files)
        return [
            replace(staged, part=(staged.part or "") + self._folder.part_name(number))
            for number, staged in enumerate(files, first)
        ]

    def publish(self) -> None:
        state = self._state
        parts = {staged.file: staged.part for staged in state.staged if staged.part}
        # Old parts go only now, so that a run which fails early leaves them as they were.
        is_due = parts or (self._ending and not self._context.failing)
        replacing = list(filter(is_okmflow_part, state.replacing)) if is_due else []
        self._is_publishing = True
        try:
            self._store.publish(parts, replacing=replacing, version=state.version)
        finally:
            with self._turn:
                self._is_publishing = False
                self._turn.notify()
        with self._turn:
            if parts or replacing:
                state.replacing = []
                state.staged = [staged for staged in state.staged if not staged.part]
                state.save(self._entries)
            self._files.published(state.staged)
            if not self._swept:  # not in `open`, where a fresh start may yet be refused
                self._store.sweep(fresh=self._context.fresh)
                self._swept = True

    def close(self) -> None:
        self._files.close(durable=self._context.durable)


def _file_name(part: str) -> str:
    return part.rpartition("/")[2]


def _reading_advice(pattern: str, earlier: pa.Schema, later: pa.Schema) -> str:
    """How to read parts of both schemas as one table."""
    try:
        for field in earlier:
            pa.nulls(1, field.type).cast(later.field(field.name).type)
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError):  # such as from a list to text
        return (
            "Other readers cannot join such types. To get the folder as one table, run a "
            "pipeline from a `parquet` source on it to a `file` sink, with `checkpoint: false`."
        )
    pattern = pattern.replace("'", "''")
    return (
        f"To read the folder as one table, use DuckDB's read_parquet('{pattern}', "
        "union_by_name=true), or give pyarrow's read_table the last part's `schema`."
    )
