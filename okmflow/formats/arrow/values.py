"""The one written form of each value, as text and as strict JSON (docs/reference/output.md).

Common types are formatted a column at a time by Arrow, with no Python work per value.
"""

import base64
import json
import re
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.formats.arrow.arrays import (
    decode,
    is_bytes,
    is_list,
    is_text,
    joined,
    list_parts,
    map_values,
    mended,
    unique_names,
)
from okmflow.tables import scalar_of
from okmflow.tables.constants import null_unless

# Beyond what JSON demands, these include whatever could drive a terminal or pass for a line end.
_CONTROLS = "\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069"
_SHORT_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_DIGITS_AFTER_SECONDS = {"s": 0, "ms": 3, "us": 6, "ns": 9}


def text_of(array: pa.Array) -> pa.Array:
    """Each value as text, and null as null. Nested values are written as JSON."""
    array = decode(array)
    data_type, types = array.type, pa.types
    if is_text(data_type):
        return _valid_text(array.cast(pa.string()))
    if types.is_floating(data_type):
        return _float_text(array)
    if types.is_decimal(data_type):
        texts = array.cast(pa.string())
        return mended(texts, pc.match_substring(texts, "E"), partial(map_values, _without_exponent))
    if types.is_duration(data_type):
        digits = _DIGITS_AFTER_SECONDS[data_type.unit]
        return map_values(partial(_duration_text, digits), array.view(pa.int64()))
    if types.is_timestamp(data_type) or types.is_time(data_type):
        return _time_text(array)
    if is_bytes(data_type):
        return map_values(lambda value: base64.b64encode(value).decode(), array)
    if types.is_struct(data_type) or is_list(data_type):
        return _nested_text(array)
    if types.is_union(data_type) or types.is_interval(data_type):
        return map_values(str, array)
    return array.cast(pa.string())


def json_of(array: pa.Array) -> pa.Array:
    """Each value as JSON, null included."""
    array = decode(array)
    data_type, types = array.type, pa.types
    texts = text_of(array)
    if types.is_floating(data_type):
        texts = mended(texts, pc.is_inf(_wide_enough(array)), lambda few: joined('"', few, '"'))
        texts = mended(
            texts, pc.is_nan(_wide_enough(array)), lambda few: pa.nulls(len(few), few.type)
        )
    elif not (
        types.is_integer(data_type)
        or types.is_boolean(data_type)
        or types.is_struct(data_type)
        or is_list(data_type)
    ):
        texts = joined('"', _escaped(texts), '"')
    return pc.coalesce(texts, scalar_of("null")) if texts.null_count else texts


def json_objects(columns: dict[str, pa.Array], rows: int, end: str = "") -> pa.Array:
    """One JSON object for each row, followed by `end`."""
    if not columns:
        return pa.repeat(scalar_of("{}" + end), rows)
    parts: list[pa.Array | str] = []
    for name, column in columns.items():
        key = _escape_controls(json.dumps(name, ensure_ascii=False))
        parts += [f"{',' if parts else '{'}{key}:", json_of(column)]
    return joined(*parts, "}" + end)


def _valid_text(texts: pa.Array) -> pa.Array:
    """Parquet files can hold text that is not UTF-8, which no text format may pass on."""
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        return map_values(
            lambda raw: raw.decode(errors="backslashreplace"), texts.cast(pa.binary())
        )
    return texts


def _wide_enough(floats: pa.Array) -> pa.Array:
    return floats.cast(pa.float32()) if pa.types.is_float16(floats.type) else floats


def _float_text(array: pa.Array) -> pa.Array:
    texts, array = array.cast(pa.string()), _wide_enough(array)
    whole = pc.equal(pc.floor(array), array)
    if whole.true_count:  # 1.0 keeps its point, so that a reader sees one type in the column
        bare = pc.ascii_is_decimal(pc.ascii_ltrim(texts, "-"))
        texts = pc.if_else(bare, joined(texts, ".0"), texts)
    return mended(texts, pc.invert(pc.is_finite(array)), _spelt_out)


def _spelt_out(texts: pa.Array) -> pa.Array:
    return pc.replace_substring(pc.replace_substring(texts, "nan", "NaN"), "inf", "Infinity")


def _without_exponent(number: str) -> str:
    return format(Decimal(number), "f")


def _duration_text(digits: int, ticks: int) -> str:
    seconds = format(Decimal(abs(ticks)).scaleb(-digits).normalize(), "f")
    return f"{'-' if ticks < 0 else ''}PT{seconds}S"


def _time_text(array: pa.Array) -> pa.Array:
    zoned = getattr(array.type, "tz", None)
    texts = (array.view(pa.timestamp(array.type.unit)) if zoned else array).cast(pa.string())
    texts = pc.replace_substring(texts, " ", "T")
    if digits := _DIGITS_AFTER_SECONDS[array.type.unit]:
        texts = pc.replace_substring(texts, "." + "0" * digits, "")
    return joined(texts, "Z") if zoned else texts


def _nested_text(array: pa.Array) -> pa.Array:
    if pa.types.is_struct(array.type):
        children = dict(zip(unique_names(array.type.names), array.flatten(), strict=True))
        texts = json_objects(children, len(array))
    else:
        offsets, items = list_parts(array)
        lists = pa.ListArray.from_arrays(offsets, json_of(items))
        texts = joined("[", pc.binary_join(lists, scalar_of(",")), "]")
    return null_unless(array.is_valid(), texts)


def _escaped(texts: pa.Array) -> pa.Array:
    return mended(texts, pc.match_substring_regex(texts, f'[{_CONTROLS}"\\\\]'), _escape_all)


def _escape_all(texts: pa.Array) -> pa.Array:
    for character, escape in _SHORT_ESCAPES.items():
        texts = pc.replace_substring(texts, character, escape)
    rare = pc.match_substring_regex(texts, f"[{_CONTROLS}]")
    return mended(texts, rare, partial(map_values, _escape_controls))


def _escape_controls(text: str) -> str:
    return re.sub(f"[{_CONTROLS}]", lambda match: f"\\u{ord(match[0]):04x}", text)
