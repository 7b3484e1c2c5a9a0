"""Vectors that were saved as text, in the forms that the usual tools print.

[0.1, 0.2]   (0.1, 0.2)   {0.1,0.2}   [0.1 0.2]   0.1 0.2    JSON, Python, PostgreSQL, NumPy
array([0.1, 0.2], dtype=float32)   [np.float32(0.1), ...]    NumPy's, PyTorch's and R's reprs
(5,[0,3],[0.1,0.2])   {1:0.1,4:0.2}/5                        sparse, from Spark and pgvector
"""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.tables.constants import null_unless

_CONSTRUCTOR = (
    r"(?i)\b(?:(?:np\.|numpy\.)?(?:array|(?:float|u?int)\d+)|tensor|densevector|decimal|list|c)"
    r"([(\[])"
)
_KEYWORDS = r"(?s),\s*(?:dtype|shape|device|grad_fn|requires_grad)=.*\)\s*$"

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ITEM = rf"""[\s\[({{'"]*(?:{_NUMBER}|(?i:[-+]?inf(?:inity)?|nan|none|null|na))[\s\])}}'"]*"""
# Without brackets, only fractions tell a vector from a phone number or from 1,234.5.
_FRACTION = r"\s*[-+]?(?:\d+\.\d*(?:[eE][-+]?\d+)?|\d[eE][-+]\d+)\s*"
# One separator throughout, so that the decimal commas in [0,1; 0,2] are not taken for more.
_SEPARATORS = (",", r"\s", ";", r"\|")
_BRACKETED = "|".join(rf"{_ITEM}(?:{mark}{_ITEM})*" for mark in _SEPARATORS)
_BARE = "|".join(rf"{_FRACTION}(?:{mark}{_FRACTION})+" for mark in _SEPARATORS)
_DENSE = rf"^(?:\s*[\[({{](?:{_BRACKETED}),?\s*[\])}}]\s*|{_BARE})$"

_SPARK = r"^\s*\((?P<size>\d+),\s*\[(?P<indices>[\d\s,]*)\],\s*\[(?P<values>[^\]]*)\]\)\s*$"
_PGVECTOR = r"^\s*\{(?P<pairs>(?:\s*\d+:[^,:}]+,?)*)\}/(?P<size>\d+)\s*$"
_ABBREVIATED = r"^\s*(?:\w+\()?\[[-+\d.eE\s,\[\]]+\s\.\.\.[\s,]"

_PUNCTUATION = b"[](){},;|'\""
_AS_SPACES = bytes.maketrans(_PUNCTUATION, b" " * len(_PUNCTUATION))


class Parts(NamedTuple):
    """A vector in each row, still as text. A dense one has no size and no indices."""

    values: pa.Array
    sizes: pa.Array | None = None
    indices: pa.Array | None = None
    first_indices: pa.Array | None = None
    """True where indices count from 1."""


def split(cells: pa.Array) -> Parts:
    """Lists of the numbers in each cell, with null for a cell that holds no vector."""
    cells = cells.cast(pa.large_string())
    dense = _dense(cells)
    if not (_any_match(cells, _SPARK) or _any_match(cells, _PGVECTOR)):
        return Parts(_items(dense))
    size, pairs = _groups(cells, _PGVECTOR, "size", "pairs")
    values, indices = (pc.replace_substring_regex(pairs, p, "") for p in (r"\d+:", ":[^,]+"))
    spark = _groups(cells, _SPARK, "values", "size", "indices")
    values, sizes, indices = map(pc.coalesce, (values, size, indices), spark)
    return Parts(_items(pc.coalesce(values, dense)), sizes, _items(indices), pairs.is_valid())


def is_abbreviated(cells: pa.Array) -> bool:
    """Whether any is printed as `[0.1 0.2 ... 0.9]`, as NumPy does past 1,000 numbers."""
    return _any_match(cells.cast(pa.large_string()), _ABBREVIATED)


def _dense(cells: pa.Array) -> pa.Array:
    if _any_match(cells, r"\w[(\[]"):
        cells = pc.replace_substring_regex(cells, _KEYWORDS, ")")
        cells = pc.replace_substring_regex(cells, _CONSTRUCTOR, r"\1")
    return _only(cells, pc.match_substring_regex(cells, _DENSE))


def _items(cells: pa.Array) -> pa.Array:
    valid, offsets, data = cells.buffers()
    spaced = pa.py_buffer(bytes(data or b"").translate(_AS_SPACES))
    cells = pa.Array.from_buffers(
        cells.type, len(cells), [valid, offsets, spaced], -1, cells.offset
    )
    cells = pc.ascii_trim_whitespace(cells)
    return pc.ascii_split_whitespace(_only(cells, pc.binary_length(cells).cast(pa.bool_())))


def _groups(cells: pa.Array, pattern: str, *names: str) -> list[pa.Array]:
    found = pc.extract_regex(cells, pattern)
    return [pc.struct_field(found, name) for name in names]


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.match_substring_regex(cells, pattern).true_count)


def _only(cells: pa.Array, rows: pa.Array) -> pa.Array:
    return null_unless(rows, cells) if rows.false_count else cells
