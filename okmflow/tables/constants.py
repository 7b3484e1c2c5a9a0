"""Arrow values from Python ones, without `pa.array` and `pa.scalar`.

Those two import pandas wherever it is installed, which takes longer than a short run. So does
passing a plain Python value to a function of `pyarrow.compute`.
"""

from array import array
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
BYTES_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())


def array_of(values: Sequence[Any]) -> pa.Array:
    """An array, made without the import of pandas that `pa.array` causes.

    Args:
        values: All `str`, all `bool`, all `int` or all `float`.

    Examples:
        >>> array_of(["a", "b"]).type
        DataType(string)
    """
    if not values:
        return pa.nulls(0)
    if isinstance(values[0], str):
        encoded = [value.encode() for value in values]
        offsets = array("i", accumulate(map(len, encoded), initial=0))
        return _from_buffers(pa.string(), len(values), offsets, b"".join(encoded))
    if isinstance(values[0], bool):
        return _from_buffers(pa.uint8(), len(values), bytes(values)).cast(pa.bool_())
    if isinstance(values[0], int):
        return _from_buffers(pa.int64(), len(values), array("q", values))
    return _from_buffers(pa.float64(), len(values), array("d", values))


def scalar_of(value: str | bool | int | float) -> pa.Scalar:
    """A Python `value`, to pass to a function of `pyarrow.compute`.

    Examples:
        >>> import pyarrow.compute as pc
        >>> pc.add(array_of([1, 2]), scalar_of(10)).to_pylist()
        [11, 12]
    """
    return array_of([value])[0]


def arrow_of(values: NDArray[Any]) -> pa.Array:
    """The same of a NumPy array of numbers, without a copy."""
    return _from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), np.ascontiguousarray(values)
    )


def null_unless(keep: pa.Array, array: pa.Array) -> pa.Array:
    """The array, with nulls wherever `keep` is not true."""
    return pc.if_else(keep, array, pa.nulls(1, array.type)[0])


def _from_buffers(data_type: pa.DataType, length: int, *buffers: object) -> pa.Array:
    return pa.Array.from_buffers(data_type, length, [None, *map(pa.py_buffer, buffers)])
