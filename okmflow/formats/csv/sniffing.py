"""Putting a CSV's layout together from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from okmflow.formats.csv.cells import text_field
from okmflow.formats.csv.names import name_columns, trailing_empty
from okmflow.formats.csv.sampling import Head, Row, rows_of, take
from okmflow.formats.csv.scoring import best_table
from okmflow.formats.csv.shapes import COMMENT, WORD, shapes_of, title_word
from okmflow.formats.csv.table import Table, units_of
from okmflow.formats.text.arrays import to_mask, values
from okmflow.formats.text.layout import ROW_NAMES, Layout, Position
from okmflow.formats.text.limits import CSV_COLUMNS, Unreadable
from okmflow.formats.text.options import ReadOptions
from okmflow.plugin import spell_option
from okmflow.tables import array_of, is_missing, to_numbers

_SEP_LINE = re.compile(rb'"?sep=([^"\r\n\x00\x80-\xff])"?[ \t,;]*[\r\n]', re.IGNORECASE)
_WITH_MARKS = rb"""(?:[^A-Za-z",\n]*\d(?:,|\.\d{3}\.)\d|,\d+["'])"""
"""After a quote, a number that may have a decimal comma."""


def sniff(head: Head, options: ReadOptions) -> Layout | None:
    """The layout, with only the line of its `start` set, or None if there is no row yet."""
    first_line, delimiter = 0, options.delimiter
    if declared := _SEP_LINE.match(head.text):
        first_line, delimiter = 1, delimiter or declared[1].decode()
    if type(options.header) is int:
        first_line = options.header - 1
    if (table := best_table(head, first_line, delimiter, options)) is None:
        return None
    header, line = table.header, table.line
    if not head.cut_off and not _is_settled(table, head, options):
        return None
    if not options.delimiter and not header and not isinstance(options.header, list):
        _refuse_decimal_column(head.name, table, line)
    row_names = header is not None and _has_row_names(table, header)
    if header and row_names:
        header = replace(header, cells=["", *header.cells])
    names, spare = _columns(table, header, options)
    if len(names) - spare > CSV_COLUMNS:
        raise Unreadable(f"{head.name} has more columns than the limit of {CSV_COLUMNS:,}.")
    width, is_above = len(names) - spare, header is not None and header.line < line
    units = units_of(table, width) if is_above and options.header is None else []
    written = tuple(header.cells[: -trailing_empty(header.cells) or None]) if header else ()
    remark = f"the names are those on line {header.line + 1}" if header and not is_above else ""
    top = header.line if header and is_above else line
    titles = (text.decode() for text in head.text.split(head.newline.encode(), top)[:top])
    return Layout(
        "csv",
        Position(line=line),
        newline=head.newline,
        delimiter=table.delimiter,
        quote=table.dialect.quote.decode(),
        escape=table.dialect.escape.decode(),
        decimal=options.decimal or _detect_decimal(head, table, width),
        header=is_above,
        doubt=table.doubt,
        names=names,
        spare=spare,
        subheader=units[-1].next_line if units else 0,
        written=written if written != names[:width] else (),
        numeric=tuple(place for place in table.numeric if place < width),
        titles=tuple(
            sorted({title_word(t) for t in titles if t.strip() and not t.startswith(COMMENT)})
        ),
        units=tuple(" ".join(row.cells) for row in units),
        remark=ROW_NAMES if row_names else remark,
    )


def _is_settled(table: Table, head: Head, options: ReadOptions) -> bool:
    """Whether there is a row, and more lines could not show these to be a title."""
    body = table.body
    if not body or head.ended or len(table.rows) >= 10 or options.header is not None:
        return bool(body)
    numbers = sum(row.values for row in body)
    if table.delimiter == " " and not table.header:
        return 2 * numbers > len(body[0].cells) or len(body) > 1
    return numbers > 0 or (
        table.width > 1 and sum(len(r.cells) == table.width for r in table.rows) > 1
    )


def _refuse_decimal_column(name: str, table: Table, line: int) -> None:
    titled = any(len(row.cells) == 1 and row.next_line == line for row in table.rows)
    rows = [",".join(row.cells) for row in table.rows if row.line >= line]
    if table.delimiter == "," and titled and all(re.fullmatch(r"-?\d+(,\d+)?", r) for r in rows):
        raise Unreadable(
            f"{name}: line {line + 1}, {rows[0]}, could be two cells or one with a decimal comma. "
            f"Set {spell_option('delimiter', ',')} or {spell_option('decimal', ',')}."
        )


def _has_row_names(table: Table, header: Row) -> bool:
    """R's `write.table` starts each row with a name of its own, and gives those no heading."""
    # Bare names between commas are not R's, and the extra cell may come from a decimal comma.
    if table.delimiter not in " \t" and not header.text.startswith(b'"'):
        return False
    body = [row for row in table.body if row.cells != header.cells]
    rows = [row for row in body if len(row.cells) == len(header.cells) + 1]
    if not rows or 10 * len(rows) < 9 * len(body) or not all(row.cells[-1] for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    are_names = (
        all(row.text.startswith(b'"') for row in rows)
        or labels == [str(place) for place, _ in enumerate(rows, 1)]
        or set(shapes_of(labels)) == {WORD}
    )
    return are_names and (len(set(labels)) == len(labels) or len(body) < len(table.body))


def _columns(table: Table, header: Row | None, options: ReadOptions) -> tuple[tuple[str, ...], int]:
    """The columns' names, and how many of the last may be only a trailing separator."""
    if isinstance(options.header, list):
        return tuple(options.header), 0
    cells: Sequence[str] = header.cells if header else [""] * table.width
    rows = [] if cells[-1] else table.body
    fitting = [cells, *(row.cells for row in rows if len(row.cells) <= len(cells))]
    used = max(len(row) - trailing_empty(row) for row in fitting)
    return name_columns(cells), len(cells) - max(used, 1)


def _detect_decimal(head: Head, table: Table, width: int) -> str:
    """The decimal mark that the numeric columns show, or ".," where either may yet come.

    `1.5` and `1,5` each show one. `1.234` and `1,234` are numbers under both, so if they are all
    there is, custom decides where it is clear, and otherwise the user must.
    """
    delimiter, quote = table.delimiter, table.dialect.quote
    undecided = ".," if delimiter == ";" else "."
    is_bare = delimiter == "," and not table.dialect.escape
    if is_bare and not (quote and re.search(re.escape(quote) + _WITH_MARKS, head.text)):
        return "."
    if b"," not in head.text and b"." not in head.text:
        return undecided
    sample = take(rows_of(head, table.dialect, table.line), 2_000)
    if not (rows := [row for row in sample if len(row.cells) >= width]):
        return undecided
    cells, grid = array_of([cell for row in rows for cell in row.cells[:width]]), (len(rows), width)
    as_point, as_comma = (to_numbers(cells, text_field("", mark)) for mark in ".,")
    point, comma = (to_mask(read.is_valid()).reshape(grid) for read in (as_point, as_comma))
    filled = ~to_mask(is_missing(cells)).reshape(grid)
    # Dates, addresses and versions have points too, but are not numbers all the way down.
    numeric = (point | comma).sum(axis=0) >= 0.6 * filled.sum(axis=0)
    differ = (values(as_point, np.float64) != values(as_comma, np.float64)).reshape(grid)
    points, commas = np.sum(point & ~comma & numeric), np.sum(comma & ~point & numeric)
    unclear = np.argwhere(point & comma & differ & numeric)
    if points and commas and delimiter == ";" and min(points, commas) > 0.1 * (points + commas):
        return ".,"
    if points or commas:
        return "." if points >= commas else ","
    if not len(unclear):
        return undecided

    row, column = unclear[0]
    example = rows[row].cells[column]
    if delimiter == "," or ("." in example and delimiter != ";"):
        return "."
    has_smaller = (point & ~differ)[:, column].any()  # as 987 beside 1,234
    can_refuse = head.ended or len(rows) > 9
    if delimiter == ";" and (not can_refuse or ("," in example and not has_smaller)):
        return "," if "," in example else undecided
    raise Unreadable(
        f"{head.name}: {example} on line {rows[row].line + 1} could be a fraction or a number of "
        f"thousands, and no other value tells. Set {spell_option('decimal')} to '.' or ','."
    )
