"""A table's values in the three forms that `prepare` reads, whatever types they arrived in.

A column may be integers in one batch and text in the next. Its numbers, texts and vectors do not
depend on that, so nothing that is decided from them depends on the batches.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from okmflow.cluster.inputs import LARGEST
from okmflow.cluster.results import FloatArray, IntArray
from okmflow.tables import (
    INDEX_LEVEL,
    ROW_LABELS,
    find_column,
    leaf_columns,
    to_numbers,
    to_vectors,
)
from okmflow.tables.constants import arrow_of
from okmflow.tables.numbers import as_floats

Form = Literal["numbers", "texts", "vectors"]
FORMS: dict[Form, pa.DataType] = {
    "numbers": pa.float64(),
    "texts": pa.large_string(),
    "vectors": pa.large_list(pa.float64()),
}
LONGEST_SPARSE_VECTOR = 2048
"""A sparse vector can claim any length, and is held in full."""

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__")
_TICKS_IN_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Cells:
    """Some rows of a batch. Each form of a column is made once, for all parts of the batch.

    A prepared model takes this in place of a table, which saves time when many share one batch.

    Args:
        batch: The rows.
        hidden: Columns that no model should take up.

    Examples:
        >>> import pyarrow as pa
        >>> cells = Cells(pa.record_batch({"site": ["a", "b", "a"], "x": [1, 2, 3]}), ["site"])
        >>> cells.names, len(cells[1:])
        (['x'], 2)
    """

    def __init__(self, batch: pa.RecordBatch, hidden: Sequence[str] = ()) -> None:
        self._whole = _Converted(batch, hidden)
        self.places: IntArray = np.arange(batch.num_rows)
        """Where its rows stand in the batch."""

    @classmethod
    def of(cls, rows: Any) -> Self:
        """From a pandas, Polars or Arrow table, or a dictionary of columns."""
        if isinstance(rows, cls):
            return rows
        if not (isinstance(rows, dict) or hasattr(rows, "__arrow_c_stream__")):
            raise ValueError(
                "this model prepares raw columns, so it needs a pandas, Polars or Arrow table, "
                f"and not {type(rows).__name__}"
            )
        table = pa.table(rows)
        columns = [column.combine_chunks() for column in table.columns]
        return cls(pa.RecordBatch.from_arrays(columns, schema=table.schema))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        part = object.__new__(type(self))
        part._whole, part.places = self._whole, self.places[rows]
        return part

    @property
    def names(self) -> list[str]:
        """Every column, but for pandas' index."""
        return self._whole.names

    def spelling_of(self, name: str) -> str | None:
        """What the batch calls this column, if it has it."""
        return found[0].name if (found := self._whole.find(name)) else None

    def read(self, wanted: Iterable[tuple[Form, str]]) -> dict[str, pa.Array]:
        """The wanted forms of columns, under `FORM:NAME`. Those without a value may be left out."""
        found = {f"{form}:{name}": self._whole.get(form, name) for form, name in wanted}
        arrays = {key: array for key, array in found.items() if array is not None}
        if len(self) and (np.diff(self.places) == 1).all():
            return {key: array.slice(self.places[0], len(self)) for key, array in arrays.items()}
        places = arrow_of(self.places)
        return {key: array.take(places) for key, array in arrays.items()}


class _Converted:
    def __init__(self, batch: pa.RecordBatch, hidden: Sequence[str]) -> None:
        self._batch, self._hidden = batch, hidden
        self._found: dict[str, tuple[pa.Field, pa.Array] | None] = {}
        self._made: dict[tuple[Form, str], pa.Array | None] = {}

    @cached_property
    def names(self) -> list[str]:
        fields = (field for field, _ in leaf_columns(self._batch))
        hidden = {found[0].name for found in map(self.find, self._hidden) if found}
        names = dict.fromkeys(field.name for field in fields if not _is_index(field))
        return [name for name in names if name not in hidden]

    def find(self, name: str) -> tuple[pa.Field, pa.Array] | None:
        if name not in self._found:
            self._found[name] = find_column(self._batch, name)
        return self._found[name]

    def get(self, form: Form, name: str) -> pa.Array | None:
        if (form, name) not in self._made:
            found = self.find(name)
            has_values = found and found[1].null_count < len(found[1])
            self._made[form, name] = _CONVERTERS[form](*found) if found and has_values else None
        return self._made[form, name]


def _is_index(field: pa.Field) -> bool:
    marks = (field.metadata or {}).keys() & {INDEX_LEVEL, *ROW_LABELS}
    return bool(marks or _INDEX_NAME.fullmatch(field.name))


def _is_period(field: pa.Field) -> bool:
    """pandas' periods are dates, which arrive as integers where pandas is not loaded."""
    stated = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return bool(getattr(field.type, "extension_name", stated) == "pandas.period")


def _numbers(field: pa.Field, column: pa.Array) -> pa.Array | None:
    if pa.types.is_duration(column.type):
        ticks = as_floats(column.cast(pa.int64()).cast(pa.float64(), safe=False))
        return arrow_of(ticks / _TICKS_IN_SECOND[column.type.unit])
    if _is_period(field):
        return None
    return column if column.type == pa.float64() else to_numbers(column, field)


def _texts(field: pa.Field, column: pa.Array) -> pa.Array | None:
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if _is_period(field):
        column = column.cast(pa.timestamp("s"))  # any date will do, to be told for one
    try:
        return column.cast(pa.large_string())
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError):  # lists and the like
        return None
    except pa.ArrowInvalid:  # bytes that are not UTF-8
        values = column.cast(pa.large_binary()).to_pylist()
        texts = [value and value.decode(errors="backslashreplace") for value in values]
        return pa.array(texts, pa.large_string())


def _vectors(field: pa.Field, column: pa.Array) -> pa.Array | None:
    if (held := to_vectors(column)) is None or not held.lengths.any():
        return None
    lengths, values = held.lengths, held.values
    if held.positions is not None:
        lengths = np.where(lengths > LONGEST_SPARSE_VECTOR, 0, lengths)
        starts, values = np.cumsum(lengths) - lengths, np.empty(lengths.sum())
        for length in np.unique(lengths[lengths > 0]).tolist():
            rows = lengths == length
            values[starts[rows, None] + np.arange(length)] = held.matrix(length)[rows]
    offsets = arrow_of(np.concatenate([[0], np.cumsum(lengths)]))
    return pa.LargeListArray.from_arrays(offsets, arrow_of(values.astype(np.float64, copy=False)))


_CONVERTERS = {"numbers": _numbers, "texts": _texts, "vectors": _vectors}


def finite(numbers: FloatArray) -> FloatArray:
    """With NaN, a hole, for what is too large to cluster. A signalling NaN becomes a quiet one."""
    return np.where(np.abs(numbers) <= LARGEST, numbers, np.nan)
