"""Text between bytes, NumPy and Arrow, without work per row.

These go through buffers because `pa.array` and `to_numpy` import pandas where it is installed.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from okmflow.tables import is_missing
from okmflow.tables.constants import arrow_of

Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# Names such as `pixel_783` come by the thousand, and Arrow compiles its pattern for each call.
_NUMBERED = re.compile(r"[^#]*\d[^#]*")


def strings(text: bytes | memoryview, bounds: Indices) -> pa.Array:
    """The parts of `text` between neighbouring `bounds`, as a column."""
    buffers = [None, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.string(), len(bounds) - 1, buffers)


def whole(text: bytes | memoryview) -> pa.Array:
    """All of `text` as a column's only cell."""
    return strings(text, np.array([0, len(text)]))


def matches(text: bytes | memoryview, pattern: str) -> bool:
    """Whether RE2 finds the pattern, which it does in one pass and without Python's lock."""
    return bool(pc.match_substring_regex(whole(text), pattern).true_count)


def matching(text: bytes, bounds: Indices, places: Indices, pattern: str) -> Indices:
    """Those of `places` at which RE2 finds the pattern, among the parts of `text`."""
    if not len(places):
        return places
    parts = strings(text, bounds)
    if len(places) < len(parts):
        parts = parts.take(arrow_of(places))
    return places[to_mask(pc.match_substring_regex(parts, pattern))]


def joined(parts: Sequence[bytes]) -> tuple[bytes, Indices]:
    """The parts as one text, and their bounds in it."""
    return b"".join(parts), np.cumsum([0, *map(len, parts)])


def characters(cells: pa.Array) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """A text column's bytes, and the bounds of its cells among them."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return np.frombuffer(data or b"", np.uint8), bounds


def concatenated(cells: pa.Array) -> bytes:
    """The cells of a text column end to end."""
    data, bounds = characters(cells)
    return data[bounds[0] : bounds[-1]].tobytes()


def values(numbers: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """A column of 8-byte numbers, with anything in place of its nulls."""
    return np.frombuffer(numbers.buffers()[1] or b"", dtype, len(numbers), 8 * numbers.offset)


def among(text: NDArray[Any], wanted: Iterable[int]) -> Mask:
    """`np.isin` for a few characters, in a fraction of its time and memory."""
    found = np.zeros(len(text), np.bool_)
    for character in wanted:
        found |= text == character
    return found


def to_mask(flags: pa.Array) -> Mask:
    """A boolean column, with False for null."""
    valid, bits = (
        np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little").view(np.bool_)[
            flags.offset : flags.offset + len(flags)
        ]
        if buffer
        else np.ones(len(flags), np.bool_)
        for buffer in flags.buffers()
    )
    return valid & bits


def bitmap(mask: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def from_mask(mask: Mask) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(mask), [None, bitmap(mask)])


def spells_missing(cell: str) -> bool:
    """Whether one cell is a usual spelling of a missing number."""
    return len(cell) <= 32 and not _NUMBERED.fullmatch(cell) and _spells_missing(cell)


@lru_cache(maxsize=1024)
def _spells_missing(cell: str) -> bool:
    return bool(is_missing(whole(cell.encode())).true_count)
