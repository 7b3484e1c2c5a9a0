"""Telling a CSV's delimiter, where its table starts and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from okmflow_plugins.reading.dialect import Scanned, dialect_of
from okmflow_plugins.reading.header import Shape, Verdict, judge_header, name_columns, shape
from okmflow_plugins.reading.layout import Layout, Position
from okmflow_plugins.reading.limits import CSV_COLUMNS, Unreadable
from okmflow_plugins.reading.marks import detect_decimal
from okmflow_plugins.reading.options import ReadOptions

_DELIMITERS = "\t;|, "  # on a tie the first wins, being the least likely to occur in a value
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 50_000
_FOREIGN = re.compile(r'[\t;|,"]')
_SEP_LINE = re.compile(rb'"?sep=([^"\r\n\x00\x80-\xff])"?[ \t,;]*[\r\n]', re.IGNORECASE)
_COMMENT = (b"#", b"//", b"% ", b"%%")


class Head(NamedTuple):
    """The first whole lines of an input, as UTF-8."""

    name: str
    text: bytes
    newline: str
    ended: bool
    """Nothing follows them."""
    cut_off: bool
    """More follows, but no more will be shown."""


class Row(NamedTuple):
    cells: list[str]
    line: int
    """The number of lines before it."""
    next_line: int
    is_comment: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_number(self) -> bool:
        return any(shape(cell) is Shape.NUMBER for cell in self.cells)


@dataclass(frozen=True)
class Table:
    """The first rows as one delimiter splits them."""

    delimiter: str
    comments: list[Row]
    rows: list[Row]
    width: int

    @property
    def regular(self) -> list[Row]:
        return [row for row in self.rows if len(row.cells) == self.width]


def sniff(head: Head, options: ReadOptions) -> Layout | None:
    """The layout, with only the line of its `start` set, or None if there is no row yet."""
    first_line, delimiter = 0, options.delimiter
    if declared := _SEP_LINE.match(head.text):
        first_line, delimiter = 1, delimiter or declared[1].decode()
    if type(options.header) is int:
        first_line = options.header - 1
    table = _sample(head, delimiter, first_line) if delimiter else _best(head, first_line, options)
    if not table.rows:
        return None
    header, line, doubt = _find_start(table, options)
    body = [row for row in table.comments + table.rows if row.line >= line]
    if not head.cut_off and not _is_settled(table, header, body, head, options):
        return None
    if not options.delimiter and not header and not isinstance(options.header, list):
        _refuse_decimal_column(head.name, table, line)
    names, spare = _columns(table, header, body, options)
    if len(names) - spare > CSV_COLUMNS:
        raise Unreadable(f"{head.name} has more columns than the limit of {CSV_COLUMNS:,}.")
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
    )


def _rows(head: Head, delimiter: str, first_line: int) -> Iterator[Row]:
    """The rows that are not blank. A line that leaves a quote open is split as if it had none."""
    dialect, text = dialect_of(delimiter, head.newline), head.text
    blank = re.compile(rb"[\s%s]*+" % re.escape(dialect.delimiter))
    start = line = 0
    while start < len(text):
        if line >= first_line:
            stop = text.rfind(dialect.newline, start, blank.match(text, start).end()) + 1  # type: ignore[union-attr]
            if stop:
                start, line = stop, line + text.count(dialect.newline, start, stop)
                continue
        stop = text.index(dialect.newline, start) + 1
        if line < first_line:
            start, line = stop, line + 1
            continue
        is_comment = text.startswith(_COMMENT, start)
        cells = dialect.cells(text[start:stop])
        if cells is None and not is_comment:
            scanned = dialect.scan(text, start, len(text))
            if isinstance(scanned, Scanned) and scanned.end > 0:
                cells, stop = scanned
        cells = cells or dialect.cells(text[start:stop].replace(b'"', b"")) or []
        after = line + text.count(dialect.newline, start, stop)
        if any(cells):
            yield Row([cell.decode() for cell in cells], line, after, is_comment)
        start, line = stop, after


def _take(rows: Iterator[Row], most: int) -> list[Row]:
    taken, cells = [], 0
    for row in islice(rows, most):
        taken.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(taken) > 4:
            break
    return taken


def _sample(head: Head, delimiter: str, first_line: int) -> Table:
    comments: list[Row] = []
    source = _rows(head, delimiter, first_line)
    rows = []
    for row in source:
        if not row.is_comment:
            rows = [row, *_take(source, _SAMPLE_ROWS)]
            break
        comments = [*comments, row] if len(comments) < _SAMPLE_ROWS else [*comments[:-1], row]
    # A line such as `#ff0000,3` is data, and `#id,size` is a header.
    tight = [row for row in comments if re.match(r"#[^\s#]", row.cells[0]) and len(row.cells) > 1]
    if not rows and tight == comments:
        comments, rows = [], comments
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    width = max(widths, key=widths.__getitem__, default=1)
    while comments and comments[-1] in tight and len(comments[-1].cells) == width:
        rows.insert(0, comments.pop())
    return Table(delimiter, comments, rows, width)


def _best(head: Head, first_line: int, options: ReadOptions) -> Table:
    present = [d for d in _DELIMITERS if d.encode() in head.text]
    if options.decimal == "," and b'"' not in head.text:
        present = [d for d in present if d != ","]
    tables = [_sample(head, delimiter, first_line) for delimiter in present]
    best = max(tables, key=_score, default=None)
    if best and _score(best):
        return best
    single = _sample(head, ";" if options.decimal == "," else ",", first_line)
    return Table(single.delimiter, single.comments, single.rows, 1)


def _score(table: Table) -> float:
    """How well a delimiter explains the rows, or zero if they are rather a single column."""
    regular = table.regular
    if table.width == 1:
        return 0
    several = [row for row in table.rows if len(row.cells) > 1]
    since = [row for row in table.rows if row.line >= regular[0].line]
    cells = [cell for row in regular[:20] for cell in row.cells[:50]]
    is_steady = 2 * len(several) > len(table.rows) or len(regular) >= max(2, 0.8 * len(since))
    if table.delimiter == " ":
        # Words have spaces between them too, so these must part numbers.
        numeric = [sum(shape(cell) is Shape.NUMBER for cell in row.cells) for row in regular]
        if not (is_steady and 2 * sum(map(bool, numeric)) >= len(regular)):
            return 0
        if len(table.rows[0].cells) == 1 and max(numeric) < 2 and regular[0].has_number:
            return 0
    elif not is_steady and len(table.rows[0].cells) == 1 and len(table.rows) > 2:
        return 0
    clean = sum(not _FOREIGN.search(cell) or shape(cell) is Shape.NUMBER for cell in cells)
    share = (len(regular) + len(several)) / len(table.rows)
    return share * (0.25 + clean / len(cells)) * (0.9 if table.delimiter == " " else 1)


def _find_start(table: Table, options: ReadOptions) -> tuple[Row | None, int, bool]:
    """The header if there is one, the number of lines before the data, and whether it is close."""
    if type(options.header) is int:
        first = min(table.comments + table.rows, key=lambda row: row.line)
        return first, first.next_line, False
    top = _first_of_table(table)
    above, row, below = table.rows[:top], table.rows[top], table.rows[top + 1 :]
    verdict = judge_header(
        row.cells, [r.cells for r in below if len(r.cells) >= len(row.cells) - 1]
    )
    if options.header is False or (isinstance(options.header, list) and not verdict.is_header):
        return None, _first_data(above, row, table).line, False
    is_weak = not verdict.is_header or verdict is Verdict.ONLY_WORDS
    if is_weak and (other := _other_header(table, above, row, commented=not verdict.is_header)):
        return other, other.next_line, False
    if verdict.is_header or options.header:
        return row, row.next_line, verdict.is_doubtful and not options.header
    return None, _first_data(above, row, table).line, verdict.is_doubtful


def _first_of_table(table: Table) -> int:
    """The index of the first row that is no title: it has the table's width, and fills it."""
    regular = table.regular or table.rows
    usual = sorted(row.filled for row in regular)[len(regular) // 2]
    for index, row in enumerate(table.rows):
        cells = len(row.cells)
        # A trailing separator may be on the header only, or on the rows only.
        shorter = cells == table.width - 1 > 1 and not any(r.cells[-1] for r in regular)
        longer = cells > table.width > 1 and not any(row.cells[table.width :])
        is_padded_title = (
            bool(row.cells[0]) and row.filled <= max(1, usual / 2) and row.filled < usual
        )
        if (cells == table.width or shorter or longer) and not is_padded_title:
            return index
    return 0


def _other_header(table: Table, above: list[Row], first: Row, commented: bool) -> Row | None:
    """A header that the rows do not fit, which is no reason to skip it; or one in a comment."""
    for row in reversed(above):
        near = table.delimiter != " " or abs(len(row.cells) - table.width) <= 1
        if row.filled > 1 and near and not row.has_number and not row.is_comment:
            return row
    if above or not table.comments or not commented:
        return None
    last = table.comments[-1]
    name = last.cells[0].lstrip("#%/ ")
    cells = [name] * (bool(name) or table.delimiter != " ") + last.cells[1:]
    fits = len(cells) == table.width > 1 and last.next_line == first.line and not last.has_number
    return last._replace(cells=cells) if fits else None


def _first_data(above: list[Row], first: Row, table: Table) -> Row:
    """Without a header, an odd row at the top is rather a bad row than a title."""
    for row in above:
        numbers = sum(shape(cell) is Shape.NUMBER for cell in row.cells)
        if numbers and (table.delimiter != " " or 2 * numbers > row.filled):
            return row
    return first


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
    rows = [row for row in _take(_rows(head, delimiter, line), 2_000) if len(row.cells) >= width]
    cells, lines = [row.cells[:width] for row in rows], [row.line + 1 for row in rows]
    return detect_decimal(
        head.name, cells, lines, delimiter, can_refuse=head.ended or len(rows) > 9
    )
