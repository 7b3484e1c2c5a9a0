"""A caller's table as Arrow, and results as the same kind of table. Each kind is a class here.

pandas and Polars are looked up among the loaded modules, and never imported.
"""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from okmflow.errors import PipelineError
from okmflow.formats.arrow.arrays import unique_names
from okmflow.tables.constants import arrow_of


class ArrowFrame:
    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self.rows = table.rename_columns(unique_names(table.column_names))
        """What the pipeline reads."""
        self.categories: list[str] = []
        """Columns that the caller has typed as categories, though their levels are no text."""

    def with_columns(self, added: pa.Table) -> Any:
        table = self.table
        for field, column in zip(added.schema, added.columns, strict=True):
            table = table.append_column(field, column)
        return table

    def of_same_kind(self, table: pa.Table) -> Any:
        return table


class PolarsFrame(ArrowFrame):
    def __init__(self, frame: Any) -> None:
        self._polars = polars = sys.modules["polars"]
        self._is_lazy = isinstance(frame, polars.LazyFrame)
        self._frame = frame.collect() if self._is_lazy else frame
        # Arrow has no type for Python objects, and pyarrow none for the widest integers.
        wide = [getattr(polars, name) for name in ("Int128", "UInt128") if hasattr(polars, name)]
        plain = self._frame.cast(dict.fromkeys(wide, polars.Float64))
        columns = [
            _of_objects(each.to_list()) if each.dtype == polars.Object else each.to_arrow()
            for each in plain.get_columns()
        ]
        super().__init__(pa.table(columns, plain.columns))

    def with_columns(self, added: pa.Table) -> Any:
        frame = self._frame.hstack(self.of_same_kind(added))
        return frame.lazy() if self._is_lazy else frame

    def of_same_kind(self, table: pa.Table) -> Any:
        return self._polars.from_arrow(table)


class PandasFrame(ArrowFrame):
    def __init__(self, frame: Any) -> None:
        self._pandas, self._frame = sys.modules["pandas"], frame
        columns = [self._column(series) for _, series in frame.items()]
        super().__init__(pa.table(columns, list(map(str, frame.columns))))
        self.categories = [
            name
            for name, dtype in zip(self.rows.column_names, frame.dtypes, strict=True)
            if dtype == "category" and dtype.categories.dtype.kind in "iuf"
        ]

    def _column(self, series: Any) -> pa.Array:
        if isinstance(series.dtype, self._pandas.SparseDtype):
            series = series.sparse.to_dense()
        if series.dtype == "category" and series.cat.categories.inferred_type == "interval":
            series = series.cat.rename_categories(str)  # as from `pd.cut`
        with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
            return pa.array(series)
        return _of_objects(series.astype(object).where(series.notna(), None).tolist())

    def with_columns(self, added: pa.Table) -> Any:
        frame = self._frame.copy()
        for name, column in zip(added.column_names, added.columns, strict=True):
            nullable = {pa.int64(): self._pandas.Int64Dtype()} if column.null_count else {}
            frame[name] = column.to_pandas(types_mapper=nullable.get).array
        return frame

    def of_same_kind(self, table: pa.Table) -> Any:
        return table.to_pandas()


def frame_of(data: Any) -> ArrowFrame:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.Series | pandas.DataFrame):
        return PandasFrame(data.to_frame() if isinstance(data, pandas.Series) else data)
    if polars and isinstance(data, polars.Series | polars.DataFrame | polars.LazyFrame):
        return PolarsFrame(data.to_frame() if isinstance(data, polars.Series) else data)
    if isinstance(data, np.ndarray):
        return ArrowFrame(_of_matrix(data))
    if isinstance(data, dict) or hasattr(data, "__arrow_c_stream__"):
        if not isinstance(data, dict | pa.Table):  # `pa.table` would import pandas
            data = pa.RecordBatchReader.from_stream(data).read_all()
        return ArrowFrame(pa.table(data) if isinstance(data, dict) else data)
    raise PipelineError(
        "`explore` takes a pandas, Polars, DuckDB or Arrow table, a NumPy matrix, a path or a list "
        f"of paths, and not this {type(data).__name__}."
    )


def _of_objects(values: list[Any]) -> pa.Array:
    """Values of mixed types become text, from which the model reads numbers as from a CSV file."""
    return pa.array([None if each is None else str(each) for each in values], pa.large_string())


def _of_matrix(matrix: Any) -> pa.Table:
    if matrix.ndim not in (1, 2):
        raise PipelineError(f"`explore` takes a matrix of rows and columns, not {matrix.shape}.")
    if names := matrix.dtype.names:
        columns = [matrix[name] for name in names]
    else:
        columns = list(np.atleast_2d(matrix.A.T if isinstance(matrix, np.matrix) else matrix.T))
        names = [f"column_{number}" for number in range(1, len(columns) + 1)]
    return pa.Table.from_arrays(list(map(_of_values, columns)), list(names))


def _of_values(values: Any) -> pa.Array:
    if type(values) is np.ndarray and values.dtype.kind in "iuf" and values.dtype.isnative:
        return arrow_of(values)
    with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        return pa.array(values)
    return _of_objects(values.tolist())
