"""CSV records to columns of text.

Arrow splits regular records. Others are first rewritten as regular ones, a row at a time.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from okmflow.formats.csv.dialect import Dialect
from okmflow.formats.csv.multiline import are_regular, has_escapes
from okmflow.formats.text import patterns
from okmflow.formats.text.arrays import (
    Indices,
    Mask,
    bitmap,
    concatenated,
    from_mask,
    strings,
    to_mask,
)
from okmflow.formats.text.layout import Layout
from okmflow.formats.text.limits import CSV_COLUMNS, RECORD_BYTES, size
from okmflow.formats.text.records import SKIPPED, Records
from okmflow.plugin import spell_option
from okmflow.tables.constants import arrow_of

_SPACE, _CR, _LF = b" \r\n"
_BOM = "\ufeff".encode()
_END_OF_FILE = b"\x1a"  # DOS programs end a file with Ctrl-Z
_WORTH_SORTING = 64  # fewer records are split in Python sooner than a pattern is compiled


@dataclass
class Grid:
    """One text column for each of the layout's names, with null for an empty cell."""

    columns: list[pa.Array]
    good: Indices
    bad: list[tuple[int, str]]

    def without(self, rows: Mask, reason: str | None = None) -> Self:
        """With these rows dropped, or rejected if there is a reason."""
        if not rows.any():
            return self
        keep = from_mask(~rows)
        bad = [(index, reason) for index in self.good[rows].tolist()] if reason else []
        columns = [column.filter(keep) for column in self.columns]
        return type(self)(columns, self.good[~rows], sorted(self.bad + bad))

    def merged(self, other: Self) -> Self:
        """The rows of both, in the order of their records."""
        good, columns = np.concatenate((self.good, other.good)), self.columns
        if len(other.good):
            order = np.argsort(good, kind="stable")
            pairs = zip(columns, other.columns, strict=True)
            good, columns = good[order], [pa.concat_arrays(p).take(arrow_of(order)) for p in pairs]
        return type(self)(columns, good, sorted(self.bad + other.bad))


def read_grid(records: Records, layout: Layout) -> Grid:
    dialect = layout.dialect
    first = dialect.cells(records[int(np.argmax(np.diff(records.bounds)[:8]))]) or []
    every = np.arange(len(records))
    grid = None if records.faults else _read_regular(records.text, every, len(first), layout)
    grid = grid or _read_mixed(records, layout) or _read_irregular(records, every, layout)
    if all(column.null_count for column in grid.columns):
        grid = grid.without(np.all([to_mask(column.is_null()) for column in grid.columns], axis=0))
    return grid


def _read_mixed(records: Records, layout: Layout) -> Grid | None:
    """Pick out the regular records, so that a few odd ones do not slow down all the others."""
    if len(records) < _WORTH_SORTING:
        return None
    lines, names = strings(records.text, records.bounds), len(layout.names)
    quoted = layout.dialect.has_quote(records.text)
    for count in dict.fromkeys((names, names + 1, names - layout.spare)):
        if not (pattern := patterns.regular_record(count, layout, quoted)):
            continue
        is_regular = to_mask(pc.match_substring_regex(lines, pattern))
        is_regular[list(records.faults)] = False
        if 4 * is_regular.sum() < len(records):
            continue
        text = concatenated(lines.filter(from_mask(is_regular)))
        if regular := _read_regular(text, np.flatnonzero(is_regular), count, layout):
            return regular.merged(_read_irregular(records, np.flatnonzero(~is_regular), layout))
    return None


def _read_regular(text: bytes, indices: Indices, count: int, layout: Layout) -> Grid | None:
    """The records in `text`, if each has `count` cells and Arrow splits them as `Dialect` would."""
    dialect, names = layout.dialect, len(layout.names)
    # Arrow would drop a byte-order mark, which here is inside the input.
    if text.startswith(_BOM) or _END_OF_FILE in text or has_escapes(text, dialect):
        return None
    quoted = dialect.has_quote(text)
    if not names - layout.spare <= count <= names + 1:
        return None
    if quoted and not _has_regular_quotes(text, dialect):
        return None
    try:
        single = _single_spaced(text) if dialect.spaced else text
        columns = _split(single, layout.delimiter, count, layout.quote * quoted, dialect.null)
    except pa.ArrowInvalid:
        return None
    if len(columns[0]) != len(indices):  # Arrow also ends a row at a stray CR
        return None
    blanks = dialect.padding.translate(None, b"\r\n")
    if not quoted and not dialect.spaced and any(blank in text for blank in blanks):
        columns = [_trim(column, blanks.decode()) for column in columns]
    if any(column.null_count < len(indices) for column in columns[names:]):
        return None
    columns += [pa.nulls(len(indices), pa.string())] * (names - len(columns))
    return Grid(columns[:names], indices, [])


def _read_irregular(records: Records, indices: Indices, layout: Layout) -> Grid:
    dialect, names = layout.dialect, len(layout.names)
    least = names - layout.spare
    lines, good, bad = [], [], []
    for index in indices.tolist():
        if records.faults.get(index) == SKIPPED:
            continue
        record = records[index]
        cells = dialect.cells(record)
        if index in records.faults or cells is None:
            bad.append((index, records.faults.get(index) or _unclosed()))
        elif len(cells) > CSV_COLUMNS + 1:
            bad.append((index, f"it has more cells than the limit of {CSV_COLUMNS:,}"))
        elif not any(cells) or cells == [_END_OF_FILE]:
            continue
        elif len(cells) < least or any(cells[names:]):
            count = f"{len(cells)} cell{'s' * (len(cells) != 1)}"
            bad.append((index, f"it has {count}, where {least} are expected"))
        else:
            if b'"' in record:
                cells = [cell.replace(b'"', b'""') for cell in cells]
            cells += [b""] * (names - len(cells))
            lines.append(b'"%s"\n' % b'","'.join(cells[:names]))
            good.append(index)
    if not lines:
        return Grid([pa.nulls(0, pa.string())] * names, np.arange(0), bad)
    return Grid(_split(b"".join(lines), ",", names, '"'), np.array(good), bad)


def _split(
    text: bytes, delimiter: str, count: int, quote: str, null: bytes = b""
) -> list[pa.Array]:
    names, as_text = _text_columns(count, null.decode())
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            quote_char=quote or False,
            ignore_empty_lines=False,
            newlines_in_values=bool(quote),
        ),
        as_text,
    )
    return [c.chunk(0) if c.num_chunks == 1 else pa.concat_arrays(c.chunks) for c in table.columns]


@lru_cache(maxsize=8)
def _text_columns(count: int, null: str) -> tuple[list[str], pyarrow.csv.ConvertOptions]:
    names = [str(index) for index in range(count)]
    return names, pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()),
        null_values=["", null],
        strings_can_be_null=True,
        check_utf8=False,
    )


def _has_regular_quotes(text: bytes, dialect: Dialect) -> bool:
    """Also that no bare cell needs trimming, since Arrow does not say which cells were quoted."""
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == dialect.quote[0])
    if not are_regular(text, quotes, dialect):
        return False
    is_edge = np.zeros(256, np.bool_)
    is_edge[[dialect.delimiter[0], _CR, _LF]] = True
    for blank in dialect.padding.translate(None, b"\r\n"):
        if blank in text:
            places = np.flatnonzero(data == blank)
            places = places[is_edge[data[places - 1]] | is_edge[data[places + 1]]]
            if (np.searchsorted(quotes, places) % 2 == 0).any():
                return False
    return True


def _single_spaced(text: bytes) -> bytes:
    """With each run of blanks between two cells made one space, and all other blanks dropped."""
    data = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    # First the blanks that follow another or start a line, then those that end one.
    for side in (1, -1):
        neighbour = np.roll(data, side)
        needless = (neighbour == _SPACE) | (neighbour == _CR) | (neighbour == _LF)
        data = data[~(needless & (data == _SPACE))]
    return data.tobytes()


def _trim(cells: pa.Array, blanks: str) -> pa.Array:
    trimmed = pc.ascii_trim(cells, blanks)
    filled = to_mask(pc.binary_length(trimmed).cast(pa.bool_()))
    return pa.Array.from_buffers(
        pa.string(), len(trimmed), [bitmap(filled), *trimmed.buffers()[1:]]
    )


def _unclosed() -> str:
    return (
        f"a quote is not closed in a way that makes a whole record of up to {size(RECORD_BYTES)}; "
        f"{spell_option('quote')} and {spell_option('escape')} set how cells are quoted"
    )
