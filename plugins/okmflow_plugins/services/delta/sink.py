"""The `delta` sink: appends to a Delta table, exactly once."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

import pyarrow as pa
from anyio.to_thread import run_sync
from pydantic import BeforeValidator, Field

from okmflow.plugin import Options, OutputLocation, Sink
from okmflow.rolling import Roll, RollOption, Staged
from okmflow_plugins.services.delta.table import DeltaFolder


class DeltaSinkOptions(Options):
    path: OutputLocation = Field(
        description="The table's folder, or its URL in a bucket. A missing table is created."
    )
    partition_by: Annotated[
        list[str],
        BeforeValidator(
            lambda keys: [keys] if isinstance(keys, str) else keys,
            json_schema_input_type=str | list[str],
        ),
    ] = Field(
        default_factory=list,
        description="The partition columns of a new table. An existing one keeps its own.",
    )
    roll: RollOption = Field(
        default_factory=Roll,
        description="When rows are committed to the table: after a time (`10m`), at a size "
        "(`128MB`), or at whichever comes first (`{every: 10m, size: 128MB}`, the default).",
    )


@dataclass
class AppendState:
    owner: str = ""
    """Names the staging place, and this sink's transactions in the table."""
    number: int = 0
    """That of the latest transaction, which the complete files are for."""
    staged: list[Staged] = field(default_factory=list)
    copied_from: str | None = None
    """The state that this one is a copy of, once it has an owner of its own."""

    @classmethod
    def load(cls, state: Mapping[str, bytes]) -> Self:
        saved = json.loads(state.get("appends", b"{}"))
        return cls(**saved | {"staged": [Staged(**file) for file in saved.get("staged", ())]})


class DeltaSink(Sink[DeltaSinkOptions]):
    """Appends each row exactly once to a Delta table, which other writers may use too."""

    type_name = "delta"
    gives_way = True

    @property
    def outputs(self) -> Sequence[Path]:
        return [self.options.path] if isinstance(self.options.path, Path) else []

    @property
    def pending_rows(self) -> int:
        return sum(file.rows for file in AppendState.load(self.state).staged)

    async def open(self) -> None:
        self._folder = DeltaFolder(self.options.path)  # first, since it names a missing extra
        from okmflow_plugins.services.delta.appender import Appender

        self._appender = Appender(self._folder, self.options, self.context, self.state)
        await self._call(self._appender.open)

    async def write(self, batch: pa.RecordBatch) -> None:
        await self._call(self._appender.write, batch)

    async def prepare(self, final: bool) -> None:
        await self._call(self._appender.prepare, final)

    async def publish(self) -> None:
        await self._call(self._appender.publish)

    async def close(self) -> None:
        if hasattr(self, "_appender"):
            await self._call(self._appender.close)

    async def _call(self, step: Callable[..., None], *arguments: object) -> None:
        with self._folder.errors("write"):
            await run_sync(step, *arguments)
