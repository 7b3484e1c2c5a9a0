"""The sink. Rows wait in its state, so the checkpoint itself makes them durable."""

import secrets
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import pyarrow as pa
from anyio import to_thread
from okmflow.plugin import Options, PipelineError, PipelinePath, RunError, Sink, hookimpl
from pydantic import Field

from okmflow_example.table import Table

T = TypeVar("T")

CHECKPOINT_BYTES = 8 << 20  # waiting rows are held in memory, so this many call for a checkpoint


class SqliteOptions(Options):
    path: PipelinePath = Field(description="The database file. It is made if need be.")
    table: str = Field("rows", min_length=1, description="The table that receives the rows.")
    existing: Literal["error", "keep", "replace"] = Field(
        "error", description="What a run without a checkpoint does about rows already in the table."
    )


class SqliteSink(Sink[SqliteOptions]):
    """Inserts each row into a SQLite table, exactly once."""

    type_name = "sqlite"
    _table: Table | None = None
    _waiting_bytes = 0

    @property
    def outputs(self) -> list[Path]:
        return [Path(f"{self.options.path}{end}") for end in ("", "-wal", "-shm", "-journal")]

    @property
    def pending_rows(self) -> int:
        return sum(_unpack(packed).num_rows for packed in self._waiting().values())

    async def open(self) -> None:
        # The database counts this sink's batches under this name. A fresh start gets a new one.
        writer = self.state.setdefault("writer", secrets.token_hex(8).encode()).decode()
        table = self._table = Table(self.options.path, self.options.table, writer)
        await self._blocking(table.open)
        inserted, has_rows = await self._blocking(table.status)
        if inserted is None and has_rows and self.options.existing == "error":
            raise PipelineError(
                f"the table {table.name!r} in {table.path} has rows already. "
                "Set `existing: keep` to add to them, or `existing: replace`."
            )
        if (inserted or 0) > self._written():
            raise RunError(
                f"{table.path} is ahead of the checkpoint, which must be an old copy. "
                "Put back the latest one, or run with --fresh and `existing: replace`."
            )
        if (inserted or 0) < self._written() - len(self._waiting()):
            self.context.warn(
                f"{table.path} lacks rows of earlier runs; --fresh writes them again."
            )

    async def write(self, batch: pa.RecordBatch) -> None:
        packed = await to_thread.run_sync(_pack, batch)
        number = self._written() + 1
        self.state[f"batch/{number}"] = packed
        self.state["written"] = b"%d" % number
        self._waiting_bytes += len(packed)
        if self._waiting_bytes > CHECKPOINT_BYTES:
            self.context.request_checkpoint()

    async def publish(self) -> None:
        assert self._table
        batches = {number: _unpack(packed) for number, packed in self._waiting().items()}
        await self._blocking(self._table.insert, batches, self.options.existing == "replace")
        for number in batches:
            del self.state[f"batch/{number}"]
        self._waiting_bytes = 0

    async def close(self) -> None:
        if self._table:
            await self._blocking(self._table.close)

    def _written(self) -> int:
        return int(self.state.get("written", b"0"))

    def _waiting(self) -> dict[int, bytes]:
        keys = (key for key in self.state if key.startswith("batch/"))
        return {int(key.removeprefix("batch/")): self.state[key] for key in keys}

    async def _blocking(self, work: Callable[..., T], *arguments: Any) -> T:
        try:
            return await to_thread.run_sync(work, *arguments)
        except sqlite3.Error as error:
            raise RunError(
                f"cannot write to {self.options.path}: {error}. Mend that, and run again."
            ) from error


def _pack(batch: pa.RecordBatch) -> bytes:
    buffer = pa.BufferOutputStream()
    with pa.ipc.new_stream(buffer, batch.schema) as stream:
        stream.write_batch(batch)
    return bytes(buffer.getvalue())


def _unpack(packed: bytes) -> pa.RecordBatch:
    return pa.ipc.open_stream(packed).read_next_batch()


@hookimpl
def okmflow_components() -> list[type[SqliteSink]]:
    return [SqliteSink]
