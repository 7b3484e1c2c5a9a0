"""NumPy arrays as Arrow arrays and back, without a copy and without pyarrow importing pandas."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Columns = TypeVar("_Columns", bound=tuple[Any, ...])

_BLOCK_VALUES = 1 << 15


def decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def to_arrow(values: NDArray[Any], valid: pa.Buffer | None = None) -> pa.Array:
    """`valid` is Arrow's bitmap of the values that are not null."""
    buffers = [valid, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_matrix(columns: list[pa.Array]) -> Floats:
    """Float64 columns side by side, with NaN for null. Column-major, the cheaper to fill."""
    batch = pa.RecordBatch.from_arrays(columns, names=[""] * len(columns))
    pool = pa.system_memory_pool()  # NumPy's too, so that one's free pages serve the other
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False, memory_pool=pool))


def joined(parts: Sequence[_Columns]) -> _Columns:
    """Named tuples of columns, end to end."""
    columns = map(np.concatenate, zip(*parts, strict=True))
    return parts[0] if len(parts) == 1 else type(parts[0])(*columns)


def take_rows(matrix: Floats, places: Integers) -> Floats:
    if not isinstance(matrix, np.ndarray):  # the cells of a prepared model
        return matrix[places]
    if matrix.flags.f_contiguous:
        return matrix.T.take(places, axis=1).T
    return matrix.take(places, axis=0)


def reordered(matrix: Floats, places: Integers) -> Floats:
    """`take_rows` for distinct places in no order, which miss the cache once and not by column."""
    if not isinstance(matrix, np.ndarray) or matrix.flags.c_contiguous:
        return take_rows(matrix, places)
    targets = np.full(len(matrix), len(places))  # a spare row takes those that are left out
    targets[places] = np.arange(len(places))
    result = np.empty((len(places) + 1, matrix.shape[1]), matrix.dtype)
    row, step = np.dtype((np.void, result.strides[0])), _BLOCK_VALUES // matrix.shape[1] + 1
    for start in range(0, len(matrix), step):
        block = np.ascontiguousarray(matrix[start : start + step])
        result.view(row)[:, 0][targets[start : start + step]] = block.view(row)[:, 0]
    return result[:-1]


def to_integers(column: pa.Array) -> Integers:
    """A column of integers that has no nulls."""
    return np.asarray(np.from_dlpack(column), np.int64)
