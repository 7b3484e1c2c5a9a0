"""The keys of `by`: which model a row belongs to, and how a user names one.

A key is its values as text, so it stays the same when its column widens from whole numbers to
decimals or to text. It is stored as a JSON list, with null for a missing value.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import compress, repeat
from json.encoder import encode_basestring_ascii
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from okmflow.cluster import Assignment
from okmflow.plugin import RunError
from okmflow.tables import find_column

from .arrays import Floats, Integers, Mask, decoded, reordered, take_rows, to_arrow, to_integers

ONLY_KEY = "[]"
"""The key of a stage without `by`."""
MANY_KEYS = 500
"""From here on, models do not stay in the cache, and each visit to one counts."""

_TRUTHS = {"True", "False", "TRUE", "FALSE"}
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0+")
_FRACTION_OF_SECOND = re.compile(r"\.?0*(?=$|Z|[+-]\d{4}$)")


class Groups(NamedTuple):
    """A batch's usable rows, those of each key together and in order."""

    keys: list[str]
    rows: Any
    """A matrix, or `Cells` for a prepared model."""
    bounds: Integers
    """Key i has the rows from `bounds[i]` to `bounds[i + 1]`."""
    places: Integers | None
    """Where each row stands in the batch; None when that is where it stands here."""
    weights: Floats | None = None


NO_GROUPS = Groups([], np.empty((0, 0)), np.zeros(1, np.int64), None)


def group_rows(
    rows: Floats,
    usable: Mask,
    keys: Sequence[str] = (),
    codes: Integers | None = None,
    weights: Floats | None = None,
) -> Groups:
    """The usable rows by key, where `codes` gives each row's place among `keys`, if any."""
    if codes is None:
        places = None if usable.all() else np.flatnonzero(usable)
        rows = rows if places is None else take_rows(rows, places)
        weights = None if weights is None else weights[usable]
        bounds = np.array([0, len(rows)])
        return Groups([ONLY_KEY] if len(rows) else [], rows, bounds, places, weights)
    if usable.all():
        places = _stable_order(codes, len(keys))
    else:
        places = np.flatnonzero(usable)
        codes = codes[places]
        places = places[_stable_order(codes, len(keys))]
    sizes = np.bincount(codes)
    bounds = np.concatenate([[0], np.cumsum(sizes[sizes > 0])])
    rows, weights = reordered(rows, places), None if weights is None else weights[places]
    return Groups(list(compress(keys, sizes.tolist())), rows, bounds, places, weights)


def _stable_order(codes: Integers, count: int) -> Integers:
    """NumPy's stable sort is a radix sort only for integers of up to 16 bits."""
    if count <= 1 << 16:
        return np.argsort(codes.astype(np.min_scalar_type(count - 1)), kind="stable")
    return np.sort(codes << 32 | np.arange(len(codes))) & 0xFFFFFFFF


def only_rows(groups: Groups, result: Assignment, wanted: Mask) -> tuple[Groups, Assignment]:
    """Some of the rows, and their results."""
    if wanted.all():
        return groups, result
    kept = np.flatnonzero(wanted)
    bounds = kept.searchsorted(groups.bounds)
    keys = [key for key, size in zip(groups.keys, np.diff(bounds), strict=True) if size]
    places = kept if groups.places is None else groups.places[kept]
    weights = None if groups.weights is None else groups.weights[kept]
    groups = Groups(keys, groups.rows[kept], np.unique(bounds), places, weights)
    return groups, type(result)._make(values[kept] for values in result)


def texts(column: pa.Array) -> list[str | None]:
    """Each value as text, in one spelling whatever the width or unit of its type."""
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return [_trim_fraction(text) for text in column.cast(pa.string()).to_pylist()]
    if pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind):
        column = column.cast(pa.string())
    elif pa.types.is_float32(kind):  # through text, or 0.1 would widen to 0.10000000149
        column = column.cast(pa.string()).cast(pa.float64())
    values: list[Any] = column.to_pylist()
    return values if column.type == pa.string() else list(map(_text, values))


def _trim_fraction(time: str | None) -> str | None:
    if time is None or "." not in time:
        return time
    return _FRACTION_OF_SECOND.sub("", time, count=1)


def _text(value: object) -> str | None:
    if value is None or value != value:  # NaN is how pandas writes a missing id
        return None
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e19 else repr(value)
    if isinstance(value, Decimal):
        digits = f"{value:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def _spelled(text: str | None) -> str:
    """A key's value as JSON. `7.0` and `True` are what they were before their column was text."""
    if text is None:
        return "null"
    if "." in text and (whole := _WHOLE_WITH_POINT.fullmatch(text)):
        text = whole[1]
    return encode_basestring_ascii(text.lower() if text in _TRUTHS else text)


@lru_cache(1 << 17)  # each batch may bring every key again
def _key(*values: str | None) -> str:
    return f"[{', '.join(map(_spelled, values))}]"


def shown(key: str) -> str:
    """What `--key` takes for this key: the bare values, unless they would be misread."""
    bare = ",".join("null" if value is None else value for value in json.loads(key))
    return bare if bare and typed(bare, len(json.loads(key))) == key else key


def typed(text: str, n_columns: int) -> str:
    """The key that a user means by `a`, by `a,b`, by `null`, or by a JSON list of values."""
    try:
        values = json.loads(text) if text.startswith("[") else None
    except ValueError:
        values = None
    if not isinstance(values, list):
        parts = text.split(",") if n_columns > 1 else [text]
        values = [None if part == "null" else part for part in parts]
    return _key(*map(_text, values))


def keys_of(
    batch: pa.RecordBatch, by: Sequence[str], warn: Callable[[str], None]
) -> tuple[list[str], Integers]:
    """The distinct keys in a batch, and each row's place in that list."""
    values, codes = zip(*(_encode(batch, name, warn) for name in by), strict=True)
    places = codes[0]
    if len(by) > 1:
        for more_values, more_codes in zip(values[1:], codes[1:], strict=True):
            pairs = to_arrow(places * len(more_values) + more_codes)
            places = to_integers(pairs.dictionary_encode().indices)
        example_rows = np.empty(places.max() + 1, np.int64)
        example_rows[places] = np.arange(len(places))
        values = tuple(
            [distinct[code] for code in coded[example_rows].tolist()]
            for distinct, coded in zip(values, codes, strict=True)
        )
    keys = list(map(_key, *values))
    if len(set(keys)) == len(keys):
        return keys, places
    merged: dict[str, int] = {}  # such as `7` and `7.0`, or null and NaN
    moved = np.array([merged.setdefault(key, len(merged)) for key in keys])
    return list(merged), moved[places]


def in_order(
    keys: list[str], codes: Integers, places: Mapping[str, int]
) -> tuple[list[str], Integers]:
    """What `keys_of` gave, with the keys by their `places`, and new ones last as they were."""
    found = np.fromiter(map(places.get, keys, repeat(len(places))), np.int64, len(keys))
    order = np.argsort(found, kind="stable")
    found[order] = np.arange(len(keys))
    return [keys[at] for at in order.tolist()], found[codes]


def _encode(
    batch: pa.RecordBatch, name: str, warn: Callable[[str], None]
) -> tuple[list[str | None], Integers]:
    """One column's distinct values as text, and each row's place among them."""
    if (found := find_column(batch, name)) is None:
        warn(f"some rows have no column {name!r}, so their key is null")
    elif pa.types.is_nested(found[1].type):
        raise RunError(f"`by` needs plain values, but {name!r} holds lists or objects")
    column = decoded(found[1]) if found else pa.nulls(batch.num_rows)
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    if pa.types.is_null(column.type):
        return [None], np.zeros(len(column), np.int64)
    encoded = column.dictionary_encode(null_encoding="encode")
    return texts(encoded.dictionary), to_integers(encoded.indices)
