"""Putting a CSV's layout together from its first lines."""

import re
from collections.abc import Sequence

from okmflow_plugins.reading.header import Shape, name_columns, shape
from okmflow_plugins.reading.layout import Layout, Position
from okmflow_plugins.reading.limits import CSV_COLUMNS, Unreadable
from okmflow_plugins.reading.marks import detect_decimal
from okmflow_plugins.reading.options import ReadOptions
from okmflow_plugins.reading.preamble import find_start, subheader_end
from okmflow_plugins.reading.sampling import Head, Row, Table, best_sample, rows_of, sample, take

_SEP_LINE = re.compile(rb'"?sep=([^"\r\n\x00\x80-\xff])"?[ \t,;]*[\r\n]', re.IGNORECASE)


def sniff(head: Head, options: ReadOptions) -> Layout | None:
    """The layout, with only the line of its `start` set, or None if there is no row yet."""
    first_line, delimiter = 0, options.delimiter
    if declared := _SEP_LINE.match(head.text):
        first_line, delimiter = 1, delimiter or declared[1].decode()
    if type(options.header) is int:
        first_line = options.header - 1
    table = (
        sample(head, delimiter, first_line) if delimiter else best_sample(head, first_line, options)
    )
    if not table.rows:
        return None
    header, line, doubt = find_start(table, options)
    body = [row for row in table.comments + table.rows if row.line >= line]
    if not head.cut_off and not _is_settled(table, header, body, head, options):
        return None
    if not options.delimiter and not header and not isinstance(options.header, list):
        _refuse_decimal_column(head.name, table, line)
    row_names = header is not None and _has_row_names(table, header, body)
    if header and row_names:
        header = header._replace(cells=["", *header.cells])
    names, spare = _columns(table, header, body, options)
    if len(names) - spare > CSV_COLUMNS:
        raise Unreadable(f"{head.name} has more columns than the limit of {CSV_COLUMNS:,}.")
    is_found_header = header is not None and options.header is None
    decimal = options.decimal or _decimal(head, table.delimiter, line, len(names) - spare)
    return Layout(
        "csv",
        Position(line=line),
        newline=head.newline,
        delimiter=table.delimiter,
        decimal=decimal,
        header=header is not None,
        doubt=doubt,
        names=names,
        spare=spare,
        subheader=subheader_end(body, len(names) - spare) if is_found_header else 0,
        remark="the first column holds row names" if row_names else "",
    )


def _is_settled(
    table: Table, header: Row | None, body: list[Row], head: Head, options: ReadOptions
) -> bool:
    """Whether there is a row, and more lines could not show these to be a title."""
    if not body or head.ended or len(table.rows) >= 10 or options.header is not None:
        return bool(body)
    cells = [cell for row in body for cell in row.cells]
    numbers = sum(shape(cell) is not Shape.WORD for cell in cells if cell)
    if table.delimiter == " " and not header:
        return 2 * numbers > len(cells) or len(body) > 1
    return numbers > 0 or (table.width > 1 and len(table.regular) > 1)


def _refuse_decimal_column(name: str, table: Table, line: int) -> None:
    titled = any(len(row.cells) == 1 and row.next_line == line for row in table.rows)
    rows = [",".join(row.cells) for row in table.rows if row.line >= line]
    if table.delimiter == "," and titled and all(re.fullmatch(r"-?\d+(,\d+)?", r) for r in rows):
        raise Unreadable(
            f"{name}: line {line + 1}, {rows[0]}, could be two cells or one with a decimal comma. "
            "Set `delimiter: ','` or `decimal: ','`."
        )


def _has_row_names(table: Table, header: Row, body: list[Row]) -> bool:
    """R's `write.table` starts each row with a name of its own, and gives those no heading."""
    # Bare names between commas are not R's, and the extra cell may come from a decimal comma.
    if table.delimiter not in " \t" and not header.text.startswith(b'"'):
        return False
    rows = [row for row in body if len(row.cells) == len(header.cells) + 1]
    if not rows or 10 * len(rows) < 9 * len(body) or not all(row.cells[-1] for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    are_names = (
        all(row.text.startswith(b'"') for row in rows)
        or labels == [str(place) for place, _ in enumerate(rows, 1)]
        or all(shape(label) is Shape.WORD for label in labels)
    )
    return are_names and len(set(labels)) == len(labels)


def _columns(
    table: Table, header: Row | None, body: list[Row], options: ReadOptions
) -> tuple[tuple[str, ...], int]:
    """The columns' names, and how many of the last may be only a trailing separator."""
    if isinstance(options.header, list):
        return tuple(options.header), 0
    cells: Sequence[str] = header.cells if header else [""] * table.width
    fitting = [cells, *(row.cells for row in body if len(row.cells) <= len(cells))]
    used = max(len(row) - _trailing_empty(row) for row in fitting)
    return name_columns(cells), len(cells) - max(used, 1)


def _trailing_empty(cells: Sequence[str]) -> int:
    return next((count for count, cell in enumerate(reversed(cells)) if cell), len(cells))


def _decimal(head: Head, delimiter: str, line: int, width: int) -> str:
    if delimiter == "," and b'"' not in head.text:
        return "."
    if b"," not in head.text and b"." not in head.text:
        return ".," if delimiter == ";" else "."
    rows = [row for row in take(rows_of(head, delimiter, line), 2_000) if len(row.cells) >= width]
    cells, lines = [row.cells[:width] for row in rows], [row.line + 1 for row in rows]
    return detect_decimal(
        head.name, cells, lines, delimiter, can_refuse=head.ended or len(rows) > 9
    )
