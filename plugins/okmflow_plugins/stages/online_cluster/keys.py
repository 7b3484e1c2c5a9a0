"""The keys of `by`: which model a row belongs to, and how a user names one.

A key is its values as text, so it stays the same when its column widens from whole numbers to
decimals or to text. It is stored as a JSON list, with null for a missing value.
"""

import json
import re
from collections.abc import Sequence
from decimal import Decimal
from json.encoder import encode_basestring_ascii
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .arrays import Floats, Integers, to_arrow, to_integers

ONLY_KEY = "[]"
"""The key of a stage without `by`."""

_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0+")
_FRACTION_OF_SECOND = re.compile(r"\.?0*(?=$|Z|[+-]\d{4}$)")


class Groups(NamedTuple):
    """A batch's usable rows, those of each key together and in order."""

    keys: list[str]
    rows: Floats
    bounds: Integers
    """Key i has the rows from `bounds[i]` to `bounds[i + 1]`."""
    places: Integers | None
    """Where each row stands in the batch; None when that is where it stands here."""


def texts(column: pa.Array) -> list[str | None]:
    """Each value in the one spelling that it has in a column of any type."""
    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return [_trim_fraction(text) for text in column.cast(pa.string()).to_pylist()]
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        column = column.cast(pa.string())
    return [_text(value) for value in column.to_pylist()]


def _trim_fraction(time: str | None) -> str | None:
    if time is None or "." not in time:
        return time
    return _FRACTION_OF_SECOND.sub("", time, count=1)


def _text(value: object) -> str | None:
    if value is None or value != value:  # NaN is how pandas writes a missing id
        return None
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, Decimal):
        digits = f"{value:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = str(value)
    if text in ("True", "False", "TRUE", "FALSE"):
        return text.lower()
    return whole[1] if (whole := _WHOLE_WITH_POINT.fullmatch(text)) else text


def stored(values: Sequence[str | None]) -> str:
    return json.dumps(list(values))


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
    return stored([_text(value) for value in values])


def group(columns: Sequence[pa.Array]) -> tuple[list[str], Integers]:
    """The distinct keys in these columns, and each row's place in that list."""
    spellings, codes = zip(*map(_encode, columns), strict=True)
    if len(columns) == 1:
        return [f"[{text}]" for text in spellings[0]], codes[0]
    places = codes[0]
    for more_spellings, more_codes in zip(spellings[1:], codes[1:], strict=True):
        pairs = to_arrow(places * len(more_spellings) + more_codes)
        places = to_integers(pairs.dictionary_encode().indices)
    example_rows = np.empty(places.max() + 1, np.int64)
    example_rows[places] = np.arange(len(places))
    parts = [
        [spelled[code] for code in coded[example_rows].tolist()]
        for spelled, coded in zip(spellings, codes, strict=True)
    ]
    return [f"[{', '.join(values)}]" for values in zip(*parts, strict=True)], places


def _encode(column: pa.Array) -> tuple[list[str], Integers]:
    """One column's distinct values as JSON, and each row's place among them."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_null(column.type):
        return ["null"], np.zeros(len(column), np.int64)
    encoded = column.dictionary_encode(null_encoding="encode")
    places: dict[str | None, int] = {}
    merged = [places.setdefault(text, len(places)) for text in texts(encoded.dictionary)]
    spellings = ["null" if text is None else encode_basestring_ascii(text) for text in places]
    return spellings, np.array(merged, np.int64)[to_integers(encoded.indices)]
