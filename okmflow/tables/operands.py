"""Brings the two sides of a comparison to one Arrow type, whatever types the data arrived in."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.errors import PipelineError
from okmflow.tables.constants import BYTES_TYPES, array_of, null_unless, scalar_of
from okmflow.tables.numbers import to_numbers

Kind = Literal["null", "boolean", "number", "text", "moment", "time of day", "other"]

_WHOLE = pa.decimal128(38, 0)
_NANOSECONDS_PER = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, slots=True)
class Operand:
    """Values to compare. `field` is None unless they are a column."""

    array: pa.Array
    field: pa.Field | None = None

    @property
    def kind(self) -> Kind:
        data_type, types = self.array.type, pa.types
        if types.is_null(data_type):
            return "null"
        if types.is_boolean(data_type):
            return "boolean"
        if _is_whole(data_type) or types.is_floating(data_type) or types.is_decimal(data_type):
            return "number"
        if types.is_string(data_type):
            return "text"
        if types.is_timestamp(data_type) or types.is_date(data_type):
            return "moment"
        return "time of day" if types.is_time(data_type) else "other"

    def __str__(self) -> str:
        if self.field is not None:
            return f"{self.field.name!r} ({self.field.type})"
        return "text" if self.kind == "text" else f"a {self.kind}"


def column_operand(field: pa.Field, array: pa.Array) -> Operand:
    """A column, freed of the encodings that say nothing about its values."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    elif pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    if array.type in (pa.large_string(), pa.string_view()):
        array = array.cast(pa.string())
    elif array.type in BYTES_TYPES:
        array = array.cast(pa.binary()).view(pa.string())  # older Parquet writers' text
    return Operand(array, field)


def literal_operand(values: Sequence[Any]) -> Operand:
    """Values of one Python type, as written in a condition."""
    if values[0] is None:
        return Operand(pa.nulls(len(values)))
    try:
        return Operand(array_of(values))
    except OverflowError:
        return Operand(_wholes(values))


def as_floats(operand: Operand) -> pa.Array:
    """Numbers as float64, with null for NaN and for text that is no number."""
    array = operand.array
    if operand.kind == "text":
        array = to_numbers(array, operand.field)
    elif operand.kind not in ("number", "boolean", "null"):
        raise PipelineError(f"{operand} is not a number")
    elif pa.types.is_decimal(array.type) or pa.types.is_float32(array.type):
        array = array.cast(pa.string())  # so that what prints as 0.1 equals 0.1
    array = array.cast(pa.float64(), safe=False)
    return null_unless(pc.invert(pc.is_nan(array)), array)


def as_booleans(operand: Operand) -> pa.Array:
    """Truth values: true and false in any letter case, or whether a number is other than zero."""
    if operand.kind == "boolean":
        return operand.array
    nonzero = pc.not_equal(as_floats(operand), scalar_of(0.0))
    if operand.kind != "text":
        return nonzero
    words = pc.ascii_lower(pc.ascii_trim_whitespace(operand.array))
    spelt = pc.index_in(words, value_set=array_of(["false", "true"]))
    return pc.coalesce(spelt.cast(pa.bool_()), nonzero)


def aligned(left: Operand, right: Operand) -> tuple[pa.Array, pa.Array]:
    """Both sides in one type, with null for each value that has no meaning in it."""
    kinds = {left.kind, right.kind}
    if "null" in kinds:
        return pa.nulls(len(left.array), pa.bool_()), pa.nulls(len(right.array), pa.bool_())
    if kinds == {"text"}:
        return left.array, right.array
    if kinds in ({"boolean"}, {"boolean", "text"}):
        return as_booleans(left), as_booleans(right)
    if kinds <= {"number", "boolean", "text"}:
        return aligned_numbers(left, right)
    if kinds in ({"moment"}, {"time of day"}):
        return _nanoseconds(left.array), _nanoseconds(right.array)
    if "other" not in kinds:
        if right.kind == "text" and right.field is None:
            return _against_written_times(left, right)
        if left.kind == "text" and left.field is None:
            return _against_written_times(right, left)[::-1]
    raise PipelineError(f"{left} cannot be compared with {right}")


def aligned_numbers(left: Operand, right: Operand) -> tuple[pa.Array, pa.Array]:
    """Whole numbers stay whole, because floats would confuse ids of more than 15 digits."""
    if left.array.type == right.array.type and _is_whole(left.array.type):
        return left.array, right.array
    if _is_whole(left.array.type) and _is_whole(right.array.type):
        return left.array.cast(_WHOLE), right.array.cast(_WHOLE)
    return as_floats(left), as_floats(right)


def long_ids(left: Operand, right: Operand) -> tuple[pa.Array, pa.Array] | None:
    """Both sides as whole numbers, if text holds some that are too long for a float.

    All other text is null here, and is left to the floats.
    """
    sides = (left, right)
    if {left.kind, right.kind} == {"text"} or (
        "text" in (left.kind, right.kind) and any(_is_whole(side.array.type) for side in sides)
    ):
        first, second = map(_long_digits, sides)
        if first.null_count < len(first) and second.null_count < len(second):
            return first.cast(_WHOLE), second.cast(_WHOLE)
    return None


def _long_digits(operand: Operand) -> pa.Array:
    if operand.kind != "text":
        return operand.array
    return null_unless(pc.match_substring_regex(operand.array, r"^[-+]?\d{16,38}$"), operand.array)


def _is_whole(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_integer(data_type) or data_type == _WHOLE)


def _wholes(values: Sequence[int]) -> pa.Array:
    return array_of([str(value) for value in values]).cast(_WHOLE)


def _nanoseconds(array: pa.Array) -> pa.Array:
    """As decimals, because 64 bits of nanoseconds end in the year 2262."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.date64()).view(pa.timestamp("ms"))
    ticks = array.view(pa.int64() if array.type.bit_width == 64 else pa.int32())
    factor = _wholes([_NANOSECONDS_PER[array.type.unit]]).cast(pa.decimal128(10, 0))[0]
    return pc.multiply(ticks.cast(pa.decimal128(19, 0)), factor).cast(_WHOLE)


def _against_written_times(column: Operand, written: Operand) -> tuple[pa.Array, pa.Array]:
    zone = getattr(column.array.type, "tz", None)
    texts = pc.unique(written.array)
    try:
        if column.kind == "moment":
            parsed = [_since_epoch(text, zone) for text in texts.to_pylist()]
        else:
            parsed = [_since_midnight(text) for text in texts.to_pylist()]
    except ValueError as error:
        example = "2026-01-31 or 2026-01-31T12:00:00Z" if column.kind == "moment" else "12:30:00"
        raise PipelineError(f"{column} needs text such as {example}. {error}") from None
    times = _wholes([span // timedelta(microseconds=1) * 1000 for span in parsed])
    return _nanoseconds(column.array), times.take(pc.index_in(written.array, value_set=texts))


def _since_epoch(text: str, zone: str | None) -> timedelta:
    """Text without an offset is in the column's zone. A column without a zone counts as UTC."""
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=pa.lib.string_to_tzinfo(zone) if zone else UTC)
    return moment - _EPOCH


def _since_midnight(text: str) -> timedelta:
    return datetime.combine(_EPOCH, time.fromisoformat(text), UTC) - _EPOCH
