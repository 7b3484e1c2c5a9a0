"""The `postgres` sink.

Rows are checked against the table and wait in the state, so the checkpoint makes them durable.
`publish` copies them in one transaction, which also records that it did, so a repeat adds nothing.
"""

import json
import secrets
from functools import reduce
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pydantic import Field

from okmflow.plugin import PipelineError, Reject, RunError, Sink
from okmflow_plugins.services.postgres.commits import Load, LoadRecord
from okmflow_plugins.services.postgres.database import Database, StatementError
from okmflow_plugins.services.postgres.encoding import plain, to_json, to_text, type_for
from okmflow_plugins.services.postgres.options import PostgresOptions, TableName, quoted
from okmflow_plugins.services.postgres.table import TargetTable

_CHECKPOINT_BYTES = 16 << 20  # waiting rows are held in memory, so this many call for a checkpoint
_NUL_IN_JSON = r"(^|[^\\])(\\\\)*\\u0000"


class PostgresSinkOptions(PostgresOptions):
    table: TableName = Field(
        description="The table, as `name` or `schema.name`. It is made if need be."
    )
    existing: Literal["error", "keep"] = Field(
        "error",
        description="What a run without a checkpoint does if okmflow has put rows in the table "
        "before.",
    )


class PostgresSink(Sink[PostgresSinkOptions]):
    """Appends each row to a PostgreSQL table, exactly once."""

    type_name = "postgres"
    gives_way = True
    _written_bytes = 0

    @property
    def pending_rows(self) -> int:
        return sum(json.loads(self.state[f"head/{n}"])["rows"] for n in self._waiting())

    async def open(self) -> None:
        self._database = Database(self.options, self.context)
        is_new = "job" not in self.state
        # A sink that starts afresh under a new name keeps the pipeline's id.
        job = f"{self.context.pipeline_id}-{secrets.token_hex(4)}"
        job = self.state.setdefault("job", job.encode()).decode()
        await self._database.run(self._find_table, job, is_new)

    async def write(self, batch: pa.RecordBatch) -> None:
        # A column that has only ever been null has no type to be made with.
        arrays = {
            name: plain(array)
            for name, array in zip(batch.schema.names, batch.columns, strict=True)
            if array.type != pa.null() or name in self._table.columns
        }
        if len(set(batch.schema.names)) < batch.num_columns or not arrays:
            raise RunError("the rows need columns with values, and each a name of its own.")
        types = {name: type_for(array.type) for name, array in arrays.items()}
        await self._database.run(self._table.provide, types)
        texts = await self._checked(arrays, types)
        rows, data = await self._database.run(_as_csv, texts)
        number = len(self._waiting())
        self.state[f"head/{number}"] = json.dumps({"rows": rows, "types": types}).encode()
        self.state[f"rows/{number}"] = data
        self._written_bytes += len(data)
        if self._written_bytes > _CHECKPOINT_BYTES:
            self.context.request_checkpoint()

    async def prepare(self, final: bool) -> None:
        if self._waiting():
            loads = self._loads()[1], Load(self.context.checkpoint + 1, secrets.token_hex(8))
            self.state["loads"] = json.dumps(loads).encode()

    async def publish(self) -> None:
        if not (waiting := self._waiting()):
            return
        blocks = [(json.loads(self.state[f"head/{n}"]), self.state[f"rows/{n}"]) for n in waiting]
        try:
            for head, _ in blocks:  # the table may have been dropped since an earlier run
                await self._database.run(self._table.provide, head["types"])
            await self._database.run(self._load, [(list(h["types"]), data) for h, data in blocks])
        except StatementError as error:
            raise RunError(
                f"{error}. The {self.pending_rows:,} rows of this load wait in the checkpoint. "
                f"Change {self._table.sql} so that it takes them, and run again."
            ) from None
        for number in waiting:
            del self.state[f"head/{number}"], self.state[f"rows/{number}"]
        self._written_bytes = 0

    async def close(self) -> None:
        if hasattr(self, "_database"):
            await self._database.close()

    def _waiting(self) -> range:
        return range(sum(key.startswith("head/") for key in self.state))

    def _loads(self) -> list[Load]:
        """The last two that were prepared."""
        return [Load(*each) for each in json.loads(self.state.get("loads", b"[[], []]"))]

    def _find_table(self, job: str, is_new: bool) -> None:
        table = self._table = TargetTable(self._database, self.options.table)
        record = self._record = LoadRecord(self._database, table, job)
        if not is_new:
            if not self._waiting():
                self._compare(record.lock(), self._loads()[1])
        elif self.options.existing == "error" and record.has_others() and table.has_rows():
            raise PipelineError(
                f"{table.sql} has rows from another job, or from before this one started over, so "
                "they might be written twice. Empty the table, or set `existing: keep`."
            )

    def _load(self, blocks: list[tuple[list[str], bytes]]) -> None:
        previous, load = self._loads()
        with self._database.transaction():
            if (stored := self._record.lock()) == load:
                return
            self._compare(stored, previous)
            for names, data in blocks:
                columns = ", ".join(map(quoted, names))
                statement = f"copy {self._table.sql} ({columns}) from stdin (format csv)"
                self._database.copy_in(statement, data)
            self._record.store(load)

    def _compare(self, stored: Load, expected: Load) -> None:
        if stored.checkpoint < expected.checkpoint:
            self.context.warn(
                f"{self._table.sql} lacks rows of earlier runs, since it is another table or was "
                "restored from a backup. To write them all again, empty it and run with --fresh."
            )
        elif stored != expected:
            raise RunError(
                f"{self._table.sql} has rows that this checkpoint does not know, so the state is "
                "old, or a copy of the job has run. Put back the latest state, or empty the "
                "table and run with --fresh."
            )

    async def _checked(self, arrays: dict[str, pa.Array], types: dict[str, str]) -> pa.RecordBatch:
        """The rows as text. What the table would refuse must be found before it is committed."""
        texts = await self._database.run(self._as_text, arrays, types)
        for name, given in types.items():
            try:
                reason = await self._database.run(
                    self._table.misfit, name, given, arrays[name], texts[name]
                )
            except StatementError as error:
                reason = str(error)
            if reason:
                has = self._table.columns[name].type
                raise RunError(
                    f"the column {name!r} is {has} and its values are {given}: {reason}. Leave it "
                    f"out with `columns`, or change its type, as in: alter table {self._table.sql} "
                    f"alter {quoted(name)} type {given if given != has else 'text'}"
                )
        return texts

    def _as_text(self, arrays: dict[str, pa.Array], types: dict[str, str]) -> pa.RecordBatch:
        texts, has_nul = {}, []
        for name, array in arrays.items():
            base = self._table.columns[name].base_type
            is_encoded = base in ("json", "jsonb") and types[name] != "text"
            text = texts[name] = to_json(array) if is_encoded else to_text(array)
            pattern = rf"\x00|{_NUL_IN_JSON}" if base in ("json", "jsonb") else r"\x00"
            if types[name].startswith(("text", "jsonb")):
                has_nul.append(pc.match_substring_regex(text, pattern).fill_null(False))
        rows = pa.record_batch(texts)
        if has_nul and (is_bad := reduce(pc.or_, has_nul)).true_count:
            reason = "PostgreSQL cannot store the NUL character in text"
            self.context.warn(f"{reason}, so rows that hold one go to the rejects.")
            for row in rows.filter(is_bad).to_pylist():
                self.context.reject(Reject(self._table.name, None, reason, json.dumps(row)))
            rows = rows.filter(pc.invert(is_bad))
        self._table.check_required(dict(zip(texts, rows.columns, strict=True)))
        return rows


def _as_csv(texts: pa.RecordBatch) -> tuple[int, bytes]:
    """Every value is in quotes, which tells empty text from null."""
    output = pa.BufferOutputStream()
    pyarrow.csv.write_csv(texts, output, pyarrow.csv.WriteOptions(include_header=False))
    return len(texts), output.getvalue().to_pybytes()
