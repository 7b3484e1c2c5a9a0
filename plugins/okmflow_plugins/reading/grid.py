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

from okmflow_plugins.reading.arrays import Indices, Mask, bitmap, from_mask, to_mask
from okmflow_plugins.reading.dialect import Dialect, dialect_of
from okmflow_plugins.reading.layout import Layout
from okmflow_plugins.reading.limits import CSV_COLUMNS, RECORD_BYTES, size
from okmflow_plugins.reading.quotes import are_regular
from okmflow_plugins.reading.records import Records

_QUOTE, _SPACE, _CR, _LF = b'" \r\n'
_BOM = "\ufeff".encode()
_END_OF_FILE = b"\x1a"  # DOS programs end a file with Ctrl-Z
_UNCLOSED = (
    f"a quote is not closed in a way that makes a whole record of up to {size(RECORD_BYTES)}"
)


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


def read_grid(records: Records, layout: Layout) -> Grid:
    dialect = dialect_of(layout.delimiter, layout.newline)
    grid = _read_regular(records, layout, dialect) or _read_irregular(records, layout, dialect)
    if all(column.null_count for column in grid.columns):
        grid = grid.without(np.all([to_mask(column.is_null()) for column in grid.columns], axis=0))
    return grid


def _read_regular(records: Records, layout: Layout, dialect: Dialect) -> Grid | None:
    text, names = records.text, len(layout.names)
    # Arrow would drop a byte-order mark, which here is inside the input.
    if records.faults or text.startswith(_BOM) or _END_OF_FILE in text:
        return None
    quoted = b'"' in text
    if quoted and not _has_regular_quotes(text, dialect):
        return None
    if dialect.spaced:
        text = _single_spaced(text)
    first = dialect.cells(records[int(np.argmax(np.diff(records.bounds)[:8]))]) or []
    if not names - layout.spare <= len(first) <= names + 1:
        return None
    try:
        columns = _split(text, layout.delimiter, len(first), quoted)
    except pa.ArrowInvalid:
        return None
    if len(columns[0]) != len(records):  # Arrow also ends a row at a stray CR
        return None
    if not quoted and not dialect.spaced:
        columns = _trimmed(columns, text, dialect)
    if any(column.null_count < len(records) for column in columns[names:]):
        return None
    columns += [pa.nulls(len(records), pa.string())] * (names - len(columns))
    return Grid(columns[:names], np.arange(len(records)), [])


def _read_irregular(records: Records, layout: Layout, dialect: Dialect) -> Grid:
    names = len(layout.names)
    least = names - layout.spare
    lines, good, bad = [], [], []
    for index, record in enumerate(records):
        cells = dialect.cells(record)
        if index in records.faults or cells is None:
            bad.append((index, records.faults.get(index, _UNCLOSED)))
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
    return Grid(_split(b"".join(lines), ",", names, quoted=True), np.array(good), bad)


def _split(text: bytes, delimiter: str, count: int, quoted: bool) -> list[pa.Array]:
    names, as_text = _text_columns(count)
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            quote_char='"' if quoted else False,
            ignore_empty_lines=False,
            newlines_in_values=quoted,
        ),
        as_text,
    )
    return [c.chunk(0) if c.num_chunks == 1 else pa.concat_arrays(c.chunks) for c in table.columns]


@lru_cache(maxsize=8)
def _text_columns(count: int) -> tuple[list[str], pyarrow.csv.ConvertOptions]:
    names = [str(index) for index in range(count)]
    return names, pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.string()),
        null_values=[""],
        strings_can_be_null=True,
        check_utf8=False,
    )


def _has_regular_quotes(text: bytes, dialect: Dialect) -> bool:
    """Also that no bare cell needs trimming, since Arrow does not say which cells were quoted."""
    characters = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(characters == _QUOTE)
    if not are_regular(text, quotes, dialect):
        return False
    is_edge = np.zeros(256, np.bool_)
    is_edge[[dialect.delimiter[0], _CR, _LF]] = True
    for blank in dialect.padding.translate(None, b"\r\n"):
        if blank in text:
            places = np.flatnonzero(characters == blank)
            places = places[is_edge[characters[places - 1]] | is_edge[characters[places + 1]]]
            if (np.searchsorted(quotes, places) % 2 == 0).any():
                return False
    return True


def _single_spaced(text: bytes) -> bytes:
    """With each run of blanks between two cells made one space, and all other blanks dropped."""
    characters = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    # First the blanks that follow another or start a line, then those that end one.
    for side in (1, -1):
        neighbour = np.roll(characters, side)
        needless = (neighbour == _SPACE) | (neighbour == _CR) | (neighbour == _LF)
        characters = characters[~(needless & (characters == _SPACE))]
    return characters.tobytes()


def _trimmed(columns: list[pa.Array], text: bytes, dialect: Dialect) -> list[pa.Array]:
    blanks = dialect.padding.translate(None, b"\r\n")
    if not any(blank in text for blank in blanks):
        return columns
    return [_trim(column, blanks.decode()) for column in columns]


def _trim(cells: pa.Array, blanks: str) -> pa.Array:
    trimmed = pc.ascii_trim(cells, blanks)
    filled = to_mask(pc.binary_length(trimmed).cast(pa.bool_()))
    return pa.Array.from_buffers(
        pa.string(), len(trimmed), [bitmap(filled), *trimmed.buffers()[1:]]
    )
