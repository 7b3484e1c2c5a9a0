"""The `filter` stage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import anyio.to_thread
from pydantic import Field

from okmflow.plugin import Options, Stage, hookimpl
from okmflow.tables import ColumnLookup, Where

if TYPE_CHECKING:
    import pyarrow as pa


class FilterOptions(Options):
    where: Where = Field(description="The condition that a row must meet, such as `temp > 30`.")


class FilterStage(Stage[FilterOptions]):
    """Passes on the rows that meet a condition."""

    type_name = "filter"
    row_by_row = True

    async def open(self) -> None:
        self._lookup = ColumnLookup(self.context.warn, self.state)

    async def process(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        kept = await anyio.to_thread.run_sync(self.options.where.filter, batch, self._lookup)
        self.context.count("rows_filtered_out", batch.num_rows - kept.num_rows)
        return kept


@hookimpl
def okmflow_components() -> list[type[FilterStage]]:
    return [FilterStage]
