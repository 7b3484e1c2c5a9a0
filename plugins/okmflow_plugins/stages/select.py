"""The `select` stage."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic import Field

from okmflow.plugin import Options, Stage, hookimpl
from okmflow.tables import ColumnLookup, select_columns

if TYPE_CHECKING:
    import pyarrow as pa


class SelectOptions(Options):
    columns: list[str] = Field(
        min_length=1, description="The columns to keep, in order. `a.b` names a nested one."
    )


class SelectStage(Stage[SelectOptions]):
    """Passes on some of the columns."""

    type_name = "select"
    row_by_row = True

    async def open(self) -> None:
        self._lookup = ColumnLookup(self.context.warn, self.state)

    async def process(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        return select_columns(batch, self.options.columns, self._lookup)


@hookimpl
def okmflow_components() -> list[type[SelectStage]]:
    return [SelectStage]
