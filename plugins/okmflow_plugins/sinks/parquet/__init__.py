"""The `parquet` sink: a folder of whole Parquet parts, holding each row exactly once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import anyio.to_thread
from pydantic import BeforeValidator, ByteSize, Field

from okmflow.plugin import Duration, Options, PipelinePath, Sink, hookimpl
from okmflow_plugins.sinks.parquet.ledger import Ledger

if TYPE_CHECKING:
    import pyarrow as pa

    from okmflow_plugins.sinks.parquet.writer import PartWriter


class Roll(Options):
    every: Duration = Field(600, description="The longest that a row waits to be published.")
    size: ByteSize = Field(
        ByteSize(128_000_000), gt=0, description="About how large a part may grow, such as `128MB`."
    )


def _spelt_out(roll: Any) -> Any:
    """`roll: 5m` and `roll: 64MB` each set one limit."""
    if isinstance(roll, dict | Roll):
        return roll
    return {"size" if str(roll).strip().lower().endswith("b") else "every": roll}


class ParquetOptions(Options):
    path: PipelinePath = Field(description="The folder that receives the `*.parquet` parts.")
    existing: Literal["error", "keep", "replace"] = Field(
        "error",
        description="What a run without a checkpoint does about parts already in the folder. "
        "`replace` removes only those that okmflow wrote.",
    )
    roll: Annotated[
        Roll, BeforeValidator(_spelt_out, json_schema_input_type=Roll | str | float)
    ] = Field(
        default_factory=Roll,
        description="When a part is published: after a time (`10m`), at a size (`128MB`), or at "
        "whichever comes first (`{every: 10m, size: 128MB}`, the default).",
    )


class ParquetSink(Sink[ParquetOptions]):
    """Writes each row exactly once, to a folder of Parquet files that are always whole."""

    type_name = "parquet"
    _writer: PartWriter | None = None

    @property
    def outputs(self) -> Sequence[Path]:
        return [self.options.path]

    @property
    def pending_rows(self) -> int:
        return sum(staged.rows for staged in Ledger.load(self.state).staged)

    async def open(self) -> None:
        # Imported here, so that checking a pipeline file does not load pyarrow.
        from okmflow_plugins.sinks.parquet.writer import PartWriter

        self._writer = PartWriter(self.options, self.context, self.state)
        await self._in_thread(lambda writer: writer.open())

    async def write(self, batch: pa.RecordBatch) -> None:
        await self._in_thread(lambda writer: writer.write(batch))

    async def prepare(self, final: bool) -> None:
        await self._in_thread(lambda writer: writer.prepare(final))

    async def publish(self) -> None:
        await self._in_thread(lambda writer: writer.publish())

    async def close(self) -> None:
        await self._in_thread(lambda writer: writer.close())

    async def _in_thread(self, step: Callable[[PartWriter], None]) -> None:
        if self._writer:
            from okmflow_plugins.writing.staging import explaining_failure

            with explaining_failure(self.options.path):
                await anyio.to_thread.run_sync(step, self._writer)


@hookimpl
def okmflow_components() -> list[type[ParquetSink]]:
    return [ParquetSink]
