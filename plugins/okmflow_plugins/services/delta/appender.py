"""The `delta` sink's side of the commit protocol, as blocking calls.

Rows are staged until a roll. The checkpoint then gives the complete files a transaction number, and
`publish` appends them together with that number, unless the table shows it already.
"""

import hashlib
import json
from dataclasses import asdict, replace

import pyarrow as pa
from deltalake import CommitProperties, DeltaTable, Transaction, write_deltalake
from deltalake.exceptions import CommitFailedError

from okmflow.plugin import Context, Entries, PipelineError, RunError
from okmflow.rolling import RollingWriter, Staged
from okmflow.storage import PartStore
from okmflow_plugins.services.delta.columns import DeltaColumns
from okmflow_plugins.services.delta.sink import AppendState, DeltaSinkOptions
from okmflow_plugins.services.delta.table import DeltaFolder

_ATTEMPTS = 10


class Appender:
    def __init__(
        self, folder: DeltaFolder, options: DeltaSinkOptions, context: Context, entries: Entries
    ) -> None:
        self._folder, self._options = folder, options
        self._context, self._entries = context, entries
        self._state = state = AppendState.load(entries)
        state.owner = state.owner or _digest(context.pipeline_id, context.name)
        keeper = _digest(*context.own_paths, *context.own_urls)
        if context.copied_from and state.copied_from != str(context.copied_from):
            if state.staged:
                raise PipelineError(
                    f"this job's state is a copy of {context.copied_from}, and rows are staged "
                    "for both. Run the original and copy it again, or remove its state folder."
                )
            state.owner, state.copied_from = _digest(state.owner, keeper), str(context.copied_from)
        self._store = PartStore.of(
            options.path,
            state.owner,
            keeper=keeper if context.durable else None,
            home=context.pipeline_folder,
        )
        self._files = RollingWriter(self._store, options.roll)
        self._application = f"okmflow-{state.owner}"
        self._columns = DeltaColumns(options.partition_by, context, entries)
        self._has_widened = self._is_swept = False

    def open(self) -> None:
        state, table = self._state, self._folder.load()
        self._columns.meet(table)
        files = () if table else self._folder.location.list(recursive=True)
        if any(file.key.endswith(".parquet") for file in files):
            self._context.warn(
                f"{self._folder} holds Parquet files, which will not be part of the new table, and "
                "which a vacuum may delete. Move them, or give another `path`."
            )
        if (done := self._last_transaction(table)) > state.number:
            raise PipelineError(
                f"{self._folder} has rows from a later checkpoint of this job, so this state is a "
                "copy or a restored backup. Go on with the later one, or give another `path`."
            )
        staging = self._store.staged()
        for file in state.staged:
            is_due = not file.part or done < state.number
            if is_due and staging.files.get(file.file, -1) < file.length:
                raise RunError(
                    f"{staging.place}/{file.file} held {file.rows:,} rows that are not in the "
                    "table, and is missing or cut short. If `path` has changed, put it back. "
                    "Otherwise restore the file, or start over with --fresh --discard-pending."
                )
        if state.staged:
            self._columns.restore()
        if staging.exists:
            self._store.hold()
            self._entries["run"] = self._files.prefix.encode()
        self._files.open(state.staged, staging.files)
        if not all(file.part for file in state.staged):
            self._context.request_checkpoint()

    def write(self, batch: pa.RecordBatch) -> None:
        batch, has_changed = self._columns.take(batch)
        if has_changed and self._store.is_held:
            self._files.roll()
            self._has_widened = True
        self._store.hold()
        self._files.write(batch)

    def prepare(self, final: bool) -> None:
        # A column cannot widen in the table, so its narrower and wider rows go in together.
        complete, growing = self._files.prepare(final or self._has_widened)
        self._has_widened = False
        self._state.number += bool(complete)
        part = str(self._state.number)
        self._state.staged = [*(replace(file, part=part) for file in complete), *growing]
        self._save()

    def publish(self) -> None:
        if complete := [file for file in self._state.staged if file.part]:
            with self._folder.errors("append to", "The rows stay staged for the next run."):
                self._columns.meet(self._append(complete))
            self._state.staged = [file for file in self._state.staged if not file.part]
            self._save()
        self._store.publish({})
        self._files.published(self._state.staged)
        if not self._is_swept:
            self._store.sweep(fresh=self._context.fresh)
            self._is_swept = True

    def close(self) -> None:
        self._files.close(durable=self._context.durable)

    def _append(self, files: list[Staged]) -> DeltaTable:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                table = self._folder.load() or self._create()
                # The check and the commit use one table object, so that a rival's commit conflicts.
                if self._last_transaction(table) < self._state.number:
                    self._commit(table, files)
                break
            except CommitFailedError:
                if attempt == _ATTEMPTS:
                    raise
        return table

    def _create(self) -> DeltaTable:
        self._store.create()
        return DeltaTable.create(
            self._folder.uri,
            self._columns.schema,
            mode="ignore",
            partition_by=self._columns.partition_by,
            storage_options=self._folder.storage_options,
        )

    def _commit(self, table: DeltaTable, files: list[Staged]) -> None:
        self._columns.meet(table)
        batches = (self._columns.stored(b) for file in files for b in self._files.batches(file))
        transaction = Transaction(self._application, self._state.number)
        write_deltalake(
            table,
            pa.RecordBatchReader.from_batches(self._columns.schema, batches),
            mode="append",
            schema_mode="merge",
            commit_properties=CommitProperties(app_transactions=[transaction]),
        )
        # deltalake syncs nothing, and the staged rows are about to be removed.
        for action in self._folder.actions(table.version()):
            if "add" in action:
                self._folder.data_file(action["add"]["path"]).sync()
        self._folder.commit_file(table.version()).sync()

    def _last_transaction(self, table: DeltaTable | None) -> int:
        return (table.transaction_version(self._application) if table else None) or 0

    def _save(self) -> None:
        self._entries["appends"] = json.dumps(asdict(self._state)).encode()
        self._columns.save()


def _digest(*values: object) -> str:
    return hashlib.sha256(repr([str(value) for value in values]).encode()).hexdigest()[:16]
