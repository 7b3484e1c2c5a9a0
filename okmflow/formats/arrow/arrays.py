"""Small operations on Arrow arrays that the formats have in common."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.tables.constants import BYTES_TYPES, TEXT_TYPES, array_of, null_unless, scalar_of

STAND_IN_COLUMN = "column_1"
"""Holds the nulls of rows that are all `{}`, as Parquet and CSV have no rows without a column."""

_SLICE_BYTES = 1 << 20


def unique_names(names: Sequence[str], *, name_blanks: bool = False) -> list[str]:
    """The names, with a repeated `a` called `a_2`, `a_3` and so on, and a blank one `column_N`."""
    taken, seen, result = set(names), defaultdict[str, int](int), []
    for place, name in enumerate(names, 1):
        if (is_blank := name_blanks and not name) or seen[name]:
            name = stem = f"column_{place}" if is_blank else name
            while name in taken:
                seen[stem] = max(seen[stem], 1) + 1
                name = f"{stem}_{seen[stem]}"
            taken.add(name)
        seen[name] += 1
        result.append(name)
    return result


def named_columns(batch: pa.RecordBatch) -> dict[str, pa.Array]:
    """Every column, under a name of its own."""
    return dict(zip(unique_names(batch.schema.names), batch.columns, strict=True))


def slices(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """The batch in pieces of about a megabyte, since its text takes several times the memory."""
    rows = max(1, batch.num_rows * _SLICE_BYTES // max(batch.nbytes, _SLICE_BYTES))
    return (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def decode(array: pa.Array) -> pa.Array:
    """The values behind a dictionary, a run-length encoding or an extension type."""
    if pa.types.is_dictionary(array.type):
        return decode(array.dictionary_decode())
    if pa.types.is_run_end_encoded(array.type):
        return decode(pc.run_end_decode(array))
    if isinstance(array.type, pa.UuidType):
        return map_values(str, array)
    if isinstance(array, pa.ExtensionArray):
        return decode(array.storage)
    return array


def is_text(data_type: pa.DataType) -> bool:
    return data_type in TEXT_TYPES


def is_bytes(data_type: pa.DataType) -> bool:
    return data_type in BYTES_TYPES or bool(pa.types.is_fixed_size_binary(data_type))


def is_number(data_type: pa.DataType) -> bool:
    types = pa.types
    return any(test(data_type) for test in (types.is_integer, types.is_floating, types.is_decimal))


def is_list(data_type: pa.DataType) -> bool:
    """True for a map too, which is a list of entries."""
    return pa.types.is_map(data_type) or hasattr(data_type, "value_field")


def list_parts(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The offsets, from zero, and the items of any kind of list. A null list has no items."""
    if pa.types.is_map(array.type):
        entry = pa.struct([array.type.key_field.with_name("key"), ("value", array.type.item_type)])
        array = array.view(pa.list_(entry))
    zero = array_of([0]).cast(pa.int32())
    lengths = pc.coalesce(pc.list_value_length(array).cast(pa.int32()), zero[0])
    return pc.cumulative_sum(pa.concat_arrays([zero, lengths])), array.flatten()


def joined(*parts: pa.Array | str, separator: str = "") -> pa.Array:
    """The parts end to end, row by row. A null part makes the row null."""
    values = [scalar_of(part) if isinstance(part, str) else part for part in (*parts, separator)]
    return pc.binary_join_element_wise(*values)


def map_values(function: Callable[[Any], str], array: pa.Array) -> pa.Array:
    """Text made in Python, one value at a time, for what Arrow has no kernel for."""
    if not len(array):
        return pa.nulls(0, pa.string())
    texts = array_of(["" if value is None else function(value) for value in array.to_pylist()])
    return null_unless(array.is_valid(), texts)


def mended(texts: pa.Array, where: pa.Array, mend: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The texts, with those marked by `where` put through `mend`. Costs little if they are few."""
    if not where.true_count:
        return texts
    where = pc.coalesce(where, scalar_of(False))
    return pc.replace_with_mask(texts, where, mend(texts.filter(where)))
