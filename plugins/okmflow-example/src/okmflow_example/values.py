"""Arrow values as SQLite's five kinds: null, integer, real, text and blob."""

import base64
import json
import math
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

_LARGEST_INTEGER = 2**63 - 1
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def sqlite_values(array: pa.Array) -> list[Any]:
    """What SQLite would round becomes text, and what it has no kind for becomes JSON."""
    values = _plain(array)
    if types.is_floating(array.type) or types.is_signed_integer(array.type):
        return values
    return [_storable(value) for value in values]


def _plain(array: pa.Array) -> list[Any]:
    """Numbers, text, bytes, lists and dictionaries. Python's own times would lose nanoseconds."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(array.storage)
    if types.is_dictionary(kind):
        words = _plain(array.dictionary)
        return [None if index is None else words[index] for index in array.indices.to_pylist()]
    if types.is_run_end_encoded(kind):
        return _plain(pc.run_end_decode(array))
    if types.is_union(kind):
        return [_plain(pa.repeat(each.value, 1))[0] if each.is_valid else None for each in array]
    if types.is_struct(kind):
        fields = dict(zip(kind.names, map(_plain, array.flatten()), strict=True))
        return [
            {name: values[row] for name, values in fields.items()} if valid else None
            for row, valid in enumerate(array.is_valid().to_pylist())
        ]
    if types.is_map(kind):
        return _plain(array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
    if types.is_nested(kind):  # one of the five kinds of list
        items, lengths = iter(_plain(array.flatten())), pc.list_value_length(array).to_pylist()
        return [None if length is None else list(islice(items, length)) for length in lengths]
    return _scalars(array)


def _scalars(array: pa.Array) -> list[Any]:
    kind = array.type
    if types.is_interval(kind):
        return [None if each is None else list(each) for each in array.to_pylist()]
    if types.is_decimal(kind):
        return [None if each is None else format(each, "f") for each in array.to_pylist()]
    if types.is_duration(kind):
        ticks = array.cast(pa.int64()).to_pylist()
        return [None if each is None else each / _PER_SECOND[kind.unit] for each in ticks]
    if types.is_timestamp(kind) and kind.tz:
        in_utc = _scalars(array.cast(pa.timestamp(kind.unit)))
        return [None if each is None else f"{each}Z" for each in in_utc]
    if types.is_temporal(kind):
        array = array.cast(pa.string())
    return list(array.to_pylist())


def _storable(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(_for_json(value), ensure_ascii=False, separators=(",", ":"))
    return str(value) if isinstance(value, int) and value > _LARGEST_INTEGER else value


def _for_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_for_json(each) for each in value]
    if isinstance(value, dict):
        return {name: _for_json(each) for name, each in value.items()}
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)  # "Infinity", as text
    return value
