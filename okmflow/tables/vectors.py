"""The vectors in a column, whether it holds lists, tensors, Spark's structs or text."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from okmflow.tables import vector_text
from okmflow.tables.constants import TEXT_TYPES
from okmflow.tables.numbers import as_floats, to_numbers

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)
_SPARSE_FIELDS = {"size", "indices", "values"}


class Vectors(NamedTuple):
    lengths: Integers
    """Of each row's vector; 0 where there is none."""
    counts: Integers
    """How many of `values` each row has: fewer than its length, if it is sparse."""
    values: Floats
    positions: Floats | None = None
    """Where each value stands in its vector, if any is sparse."""

    def matrix(self, length: int) -> Floats:
        """A row for each row, all NaN unless it has a vector of this length."""
        fits = self.lengths == length
        if self.positions is None and fits.all():
            return self.values.reshape(len(fits), length)
        matrix = np.full((len(fits), length), np.nan)
        wanted = np.repeat(fits, self.counts)
        if self.positions is None:
            matrix[fits] = self.values[wanted].reshape(-1, length)
            return matrix
        rows = np.repeat(np.arange(len(fits)), self.counts)
        inside = (self.positions >= 0) & (self.positions < length)
        wanted &= inside
        matrix[fits] = 0
        matrix[rows[wanted], self.positions[wanted].astype(np.int64)] = self.values[wanted]
        matrix[rows[~inside]] = np.nan
        return matrix


def to_vectors(column: pa.Array) -> Vectors | None:
    """The vectors in a column, or None if its type cannot hold any.

    Args:
        column: Lists, tensors, Spark's structs, or text such as `[0.1, 0.2]`.

    Returns:
        An object with each row's `lengths`, and `matrix(length)` for the rows of that length.

    Examples:
        >>> to_vectors(array_of(["[1, 2]", "none"])).matrix(2).tolist()
        [[1.0, 2.0], [nan, nan]]
    """
    column = _stored(column)
    if _is_list(column.type):
        return _dense(column)
    if _is_spark_vector(column.type):
        size, indices, values = (pc.struct_field(column, n) for n in ("size", "indices", "values"))
        return _sparse(values, size, indices)
    if column.type not in TEXT_TYPES:
        return None
    parts = vector_text.split(column)
    return _dense(parts.values) if parts.sizes is None else _sparse(*parts)


def is_vector_type(kind: pa.DataType) -> bool:
    """Whether a type is made for vectors, as text and lists of lists are not.

    Args:
        kind: A column's type.

    Examples:
        >>> import pyarrow as pa
        >>> is_vector_type(pa.list_(pa.float32()))
        True
    """
    kind = getattr(kind, "storage_type", kind)
    return _is_spark_vector(kind) or (_is_list(kind) and not _is_list(kind.value_type))


def _is_spark_vector(kind: pa.DataType) -> bool:
    """Whether it is how Spark ML stores a vector, dense or sparse."""
    return (
        pa.types.is_struct(kind)
        and sorted(name for name in kind.names if name != "type") == sorted(_SPARSE_FIELDS)
        and _is_list(kind["values"].type)
        and (_is_list(kind["indices"].type) or pa.types.is_null(kind["indices"].type))
    )


def leaf_columns(batch: pa.RecordBatch) -> Iterator[tuple[pa.Field, pa.Array]]:
    """Every column that is not a struct of other columns, under its dotted name.

    Args:
        batch: The rows. A struct that is a vector of Spark's stays whole.

    Examples:
        >>> import pyarrow as pa
        >>> [field.name for field, _ in leaf_columns(pa.record_batch({"a": [{"b": 1, "c": 2}]}))]
        ['a.b', 'a.c']
    """
    return _leaves(batch.schema, batch.columns, "")


def _leaves(
    fields: Iterable[pa.Field], columns: Iterable[pa.Array], parent: str
) -> Iterator[tuple[pa.Field, pa.Array]]:
    for field, column in zip(fields, columns, strict=True):
        if pa.types.is_struct(field.type) and not _is_spark_vector(field.type):
            yield from _leaves(field.type, column.flatten(), f"{parent}{field.name}.")
        else:
            yield field.with_name(parent + field.name), column


def is_abbreviated(column: pa.Array) -> bool:
    """Whether vectors were saved as text that leaves numbers out, as NumPy prints long ones.

    Args:
        column: The column, of any type.

    Examples:
        >>> is_abbreviated(array_of(["[0.1 0.2 ... 0.9]"]))
        True
    """
    column = _stored(column)
    return column.type in TEXT_TYPES and vector_text.is_abbreviated(column)


def _stored(column: pa.Array) -> pa.Array:
    if isinstance(column, pa.ExtensionArray):
        return column.storage
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and not pa.types.is_map(kind)


def _dense(lists: pa.Array) -> Vectors:
    """Lists of lists, such as a matrix of one row, are read row after row."""
    if not _is_list(lists.type):  # a field that is null throughout
        lists = pa.nulls(len(lists), pa.list_(pa.float64()))
    counts = np.nan_to_num(_floats(pc.list_value_length(lists))).astype(np.int64)
    items = lists.flatten()
    if not _is_list(items.type):
        return Vectors(counts, counts, _floats(items))
    inner = _dense(items)
    ends = np.concatenate([[0], np.cumsum(inner.counts)])[np.cumsum(counts)]
    counts = np.diff(ends, prepend=0)
    return Vectors(counts, counts, inner.values)


def _sparse(
    values: pa.Array, sizes: pa.Array, indices: pa.Array, first_indices: pa.Array | None = None
) -> Vectors:
    """A row without a size is dense."""
    _, counts, numbers, _ = _dense(values)
    given, size = _dense(indices), _floats(sizes)
    is_sparse = (size > 0) & (size < 2**62)
    is_whole = is_sparse & (given.counts == counts)
    positions = np.arange(len(numbers), dtype=float) - np.repeat(np.cumsum(counts) - counts, counts)
    stated = given.values[np.repeat(is_whole, given.counts)]
    positions[np.repeat(is_whole, counts)] = stated
    if first_indices is not None:
        positions -= np.repeat(_floats(first_indices), counts)
    lengths = np.select([is_whole, is_sparse], [size, 0], counts).astype(np.int64)
    return Vectors(lengths, counts, numbers, positions)


def _floats(column: pa.Array) -> Floats:
    if column.type == pa.large_string():
        with suppress(pa.ArrowInvalid):  # several times faster, where every item is a number
            column = column.cast(pa.float64())
    if not len(column):
        return np.empty(0)
    if column.type in (pa.float32(), pa.float64()) and not column.null_count:
        return cast(Floats, np.from_dlpack(column))  # embeddings reach the model without a copy
    return as_floats(to_numbers(column))
