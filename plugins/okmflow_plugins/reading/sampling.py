"""A CSV's first rows, as split by the delimiter that explains them best."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from okmflow_plugins.reading.dialect import Scanned, dialect_of
from okmflow_plugins.reading.header import Shape, shape
from okmflow_plugins.reading.options import ReadOptions

_DELIMITERS = "\t;|, "  # on a tie the first wins, being the least likely to occur in a value
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 50_000
_FOREIGN = re.compile(r'[\t;|,"]')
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
    text: bytes

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_number(self) -> bool:
        return any(shape(cell) is Shape.NUMBER for cell in self.cells)

    @property
    def has_value(self) -> bool:
        """Whether a cell is a number, a date or a time, as a name seldom is."""
        return any(shape(cell) in (Shape.NUMBER, Shape.TIME) for cell in self.cells)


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


def rows_of(head: Head, delimiter: str, first_line: int) -> Iterator[Row]:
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
            yield Row([cell.decode() for cell in cells], line, after, is_comment, text[start:stop])
        start, line = stop, after


def take(rows: Iterator[Row], most: int) -> list[Row]:
    taken, cells = [], 0
    for row in islice(rows, most):
        taken.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(taken) > 4:
            break
    return taken


def sample(head: Head, delimiter: str, first_line: int) -> Table:
    comments: list[Row] = []
    source = rows_of(head, delimiter, first_line)
    rows = []
    for row in source:
        if not row.is_comment:
            rows = [row, *take(source, _SAMPLE_ROWS)]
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
    if delimiter == " " and len(rows) > 1 and not rows[0].has_number:
        rows[0] = _aligned(rows[0], width)
    return Table(delimiter, comments, rows, width)


def _aligned(header: Row, width: int) -> Row:
    """In `Time (s)   Temp (C)`, only the wider gaps part the names."""
    names = re.split(r"\s{2,}", header.text.decode().strip())
    return header._replace(cells=names) if len(names) == width < len(header.cells) else header


def best_sample(head: Head, first_line: int, options: ReadOptions) -> Table:
    present = [d for d in _DELIMITERS if d.encode() in head.text]
    if options.decimal == "," and b'"' not in head.text:
        present = [d for d in present if d != ","]
    tables = [sample(head, delimiter, first_line) for delimiter in present]
    # Runs of spaces take in tabs, and would make a header of a title's words.
    if any(t.delimiter == "\t" and _score(t) and not t.regular[0].has_value for t in tables):
        tables = [t for t in tables if t.delimiter != " "]
    best = max(tables, key=_score, default=None)
    if best and _score(best):
        return best
    single = sample(head, ";" if options.decimal == "," else ",", first_line)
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
        # One column of `12 Main St` or `May 2024`, under a name of another length.
        first = table.rows[0]
        is_phrases = first is not regular[0] and max(numeric) < 2 and regular[0].has_number
        if is_phrases and not first.text.startswith(b'"'):
            return 0
    elif not is_steady and len(table.rows[0].cells) == 1 and len(table.rows) > 2:
        return 0
    clean = sum(not _FOREIGN.search(cell) or shape(cell) is Shape.NUMBER for cell in cells)
    share = (len(regular) + len(several)) / len(table.rows)
    if table.delimiter == " ":
        # Lines of notes above another table have spaces too, and a number here and there.
        share *= 0.9 if 3 * sum(numeric) >= table.width * len(regular) else 0.4
    return share * (0.25 + clean / len(cells))
