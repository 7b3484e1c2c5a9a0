"""A CSV column of text to a typed one, without changing a value.

`plain_numbers` is the fast path. It accepts only cells that `TextCells` would read the same way.
"""

from datetime import UTC, date, datetime
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from okmflow.formats.text.arrays import (
    Mask,
    bitmap,
    characters,
    from_mask,
    spells_missing,
    to_mask,
    values,
)
from okmflow.formats.text.types import BARE_EXPONENTS, EXACT, Kind, arrow_type, join
from okmflow.tables import is_missing, to_numbers
from okmflow.tables.constants import null_unless

_KINDS = ("empty", "gaps", "bool", "int", "long", "power", "code", "float", "text")
_ZERO, _PLUS, _MINUS, _POINT, _COMMA = b"0+-.,"
_BOOL = "^(?:true|True|TRUE|false|False|FALSE)$"
# What has a number in it but says more: a padded code, a phone number, an amount with its unit,
# or a private network's address, whose points would pass for those between thousands.
_CODE = (
    r"^[\s\p{Zs}]*(?:[-+−]?0\d|\+[\d\s]{7,}$|(?:\d{3} \d{3} \d{3}|\(\d+\)|\d+-)\s*$)"
    r"|^\s*(?:10\.[12]\d\d|192\.168)(?:\.[12]\d\d){2}\s*$"
    r"|[\p{Sc}%０-９．，－＋]"
)
_FRACTION = {".": "[.eEiI]", ",": "[,eEiI]", ".,": "[.,eEiI]"}


def text_field(name: str, decimal: str) -> pa.Field:
    """A text column that tells `to_numbers` how its numbers are spelled."""
    return pa.field(name, pa.string(), metadata={"okmflow.decimal": decimal})


def plain_numbers(cells: pa.Array, kind: str, decimal: str) -> pa.Array | None:
    """The cells as numbers of `kind`, if each is plainly one of those or is missing."""
    data, bounds = characters(cells)
    if bounds[0] == bounds[-1]:
        return pa.nulls(len(cells), arrow_type(kind))
    places, lengths = bounds.astype(np.intp), np.diff(bounds)
    filled = lengths > 0
    numeric = filled & (data.take(places[1:] - 1, mode="clip") - _ZERO <= 9)
    if (others := filled & ~numeric).any():
        spellings = cells.filter(from_mask(others)).unique()
        if len(spellings) > 16 or not all(map(spells_missing, spellings.to_pylist())):
            return None
    first, second = (data[i % len(data) :].take(places[:-1], mode="clip") for i in (0, 1))
    signed = np.flatnonzero((first == _MINUS) & (second == _ZERO) & (lengths > 2))
    is_padded = (first == _ZERO) & (second >= _ZERO) & (lengths > 1)
    if (first == _PLUS).any() or is_padded.any() or (data[places[signed] + 2] >= _ZERO).any():
        return None
    if decimal != "." and kind == "float":
        if decimal == "," and (data == _POINT).any():
            return None
        data = np.where(data == _COMMA, np.uint8(_POINT), data)
    buffers = [None if numeric.all() else bitmap(numeric), pa.py_buffer(bounds), pa.py_buffer(data)]
    try:
        numbers = pa.Array.from_buffers(pa.string(), len(cells), buffers).cast(arrow_type(kind))
    except pa.ArrowInvalid:
        return None
    found = values(numbers, np.float64 if kind == "float" else np.int64)
    found = found[numeric] if numbers.null_count else found
    if kind == "long" or -EXACT < found.min(initial=0) <= found.max(initial=0) < EXACT:
        return numbers
    # 1.5e20 is a float, but twenty digits are an id.
    is_float = kind == "float" and np.isfinite(found).all()
    return numbers if is_float and not _matches(cells, r"^-?\d{16,}$").true_count else None


class TextCells:
    """Cells of text, and what each could be.

    They may be several columns end to end, since every pattern is compiled anew for each array.
    """

    def __init__(self, cells: pa.Array, decimal: str) -> None:
        self._cells = cells
        self._decimal = decimal

    def widenings(self, kind: Kind, start: int, stop: int) -> list[tuple[int, Kind]]:
        """Each row, counted from `start`, at which a column of `kind` must widen, and to what."""
        if kind == "text" or self._cells.null_count == len(self._cells):
            return []
        if (kind == "gaps" and self._are_gaps) or (kind == "bool" and self._are_bools):
            return []
        steps: list[tuple[int, Kind]] = []
        codes, rows = np.unique(self._codes[start:stop], return_index=True)
        for row, code in sorted(zip(rows.tolist(), codes.tolist(), strict=True)):
            if (wider := join(kind, _KINDS[code])) != kind:
                steps.append((row, kind := wider))
        return steps

    def read(self, kind: Kind, start: int, stop: int) -> pa.Array:
        """These rows as values of `kind`, with null for any cell that is not one."""
        cells = self._cells.slice(start, stop - start)
        if kind in ("text", "gaps", "code"):
            return cells
        if kind in ("float", "power"):
            return self._numbers.slice(start, stop - start)
        if kind in ("int", "long"):
            return self._whole_numbers.slice(start, stop - start)
        if kind == "bool":
            if not self._are_bools:
                cells = null_unless(_matches(cells, "(?i)^(?:true|false|0|1)$"), cells)
            return cells.cast(pa.bool_())
        if kind in ("date", "timestamp"):
            return read_times(cells, str(kind))
        return pa.nulls(len(cells), arrow_type(kind))

    def misfits(self, typed: pa.Array) -> Mask:
        """The cells that hold something, for which `typed` has null."""
        if typed.null_count == self._cells.null_count:
            return np.zeros(len(typed), np.bool_)
        return to_mask(typed.is_null()) & ~self._missing

    @cached_property
    def _are_bools(self) -> bool:
        return not _matches(self._cells.unique(), _BOOL).false_count

    @cached_property
    def _are_gaps(self) -> bool:
        return not is_missing(self._cells.unique()).false_count

    @cached_property
    def _missing(self) -> Mask:
        return to_mask(is_missing(self._cells))

    @cached_property
    def _numbers(self) -> pa.Array:
        return to_numbers(self._cells, text_field("", self._decimal))

    @cached_property
    def _is_whole(self) -> Mask:
        """Whether a cell is a number, and written without a fraction or an exponent."""
        fractional = to_mask(_matches(self._cells, _FRACTION[self._decimal]))
        return to_mask(self._numbers.is_valid()) & ~fractional

    @cached_property
    def _whole_numbers(self) -> pa.Array:
        floats = values(self._numbers, np.float64)
        small = to_mask(self._numbers.is_valid()) & (np.abs(floats) < EXACT)
        found = np.where(small, floats, 0).astype(np.int64)
        valid = small & (found == floats)
        if (large := self._is_whole & ~small).any():
            # Floats have rounded these, so go back to their digits.
            digits = pc.replace_substring_regex(self._cells.filter(from_mask(large)), r"\D", "")
            for row, cell in zip(np.flatnonzero(large), digits.to_pylist(), strict=True):
                number = int(cell.lstrip("0")[:20]) * (-1 if floats[row] < 0 else 1)
                if -(2**63) <= number < 2**63:
                    found[row], valid[row] = number, True
        return pa.Array.from_buffers(pa.int64(), len(found), [bitmap(valid), pa.py_buffer(found)])

    @cached_property
    def _codes(self) -> NDArray[np.int64]:
        """For each cell, the index in `_KINDS` of the narrowest kind that holds it."""
        cells, floats = self._cells, values(self._numbers, np.float64)
        number = to_mask(self._numbers.is_valid()) & ~to_mask(_matches(cells, _CODE))
        if (infinite := number & np.isinf(floats)).any():
            number &= ~infinite | to_mask(_matches(cells, "[iI]"))  # 1e999 is not infinity
        whole = number & self._is_whole
        holds = {
            "empty": to_mask(cells.is_null()),
            "gaps": self._missing,
            "bool": to_mask(_matches(cells, _BOOL)),
            "int": whole & (np.abs(floats) < EXACT),
            "long": whole & to_mask(self._whole_numbers.is_valid()),
            **{
                kind: number & to_mask(_matches(cells, rf"^\s*{pattern}\s*$"))
                for kind, pattern in BARE_EXPONENTS.items()
            },
            "float": number & ~whole,
        }
        return np.select(list(holds.values()), list(map(_KINDS.index, holds)), _KINDS.index("text"))


def read_time(text: str, kind: str) -> date | None:
    """An ISO 8601 date or timestamp. A timestamp without a zone is taken as UTC."""
    try:
        if kind == "date":
            return date.fromisoformat(text)
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None


def read_times(cells: pa.Array, kind: str) -> pa.Array:
    """`read_time` of each cell."""
    target = arrow_type(kind)
    if not _matches(cells, "^(?:000[01]|9999)").true_count:  # Arrow and Python differ at the ends
        for route in ([target], [pa.timestamp("us"), target])[: 1 + (kind == "timestamp")]:
            try:
                return reduce(lambda array, step: array.cast(step), route, cells)
            except pa.ArrowInvalid:
                continue
    return pa.array([cell and read_time(cell, kind) for cell in cells.to_pylist()], target)


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern)
