"""Finding where a CSV's rows start, among titles, comments, the header and lines of units."""

import re
from typing import NamedTuple

from okmflow_plugins.reading.arrays import spells_missing
from okmflow_plugins.reading.header import Shape, Verdict, judge_header, shape, usual_shape
from okmflow_plugins.reading.options import ReadOptions
from okmflow_plugins.reading.sampling import Row, Table

_RULE = re.compile(r":?(?:-{3,}|={3,}):?")
_UNIT = re.compile(r"[%‰$€£¥]|°[CF]?|\[.+\]|\(\D+\)")
_MOST_SUBHEADERS = 3


class Start(NamedTuple):
    header: Row | None
    line: int
    """The number of lines before the data."""
    doubt: bool = False


def find_start(table: Table, options: ReadOptions) -> Start:
    if type(options.header) is int:
        first = min(table.comments + table.rows, key=lambda row: row.line)
        return Start(first, first.next_line)
    top = _first_of_table(table)
    if options.header is not False:
        top = _below_facts(table, top)
    above, row = table.rows[:top], table.rows[top]
    verdict = _verdict(table, top)
    if options.header is False or (isinstance(options.header, list) and not verdict.is_header):
        return Start(None, _first_data(above, row, table).line)
    is_weak = not verdict.is_header or verdict is Verdict.ONLY_WORDS
    if is_weak and (other := _other_header(table, above, row, commented=not verdict.is_header)):
        return Start(other, other.next_line)
    if verdict.is_header or options.header:
        return Start(row, row.next_line, verdict.is_doubtful and not options.header)
    return Start(None, _first_data(above, row, table).line, verdict.is_doubtful)


def subheader_end(body: list[Row], width: int) -> int:
    """The last of the lines under a header that hold units or a rule instead of values, or 0."""
    rows = [row for row in body if len(row.cells) >= width]
    count = next((index for index, row in enumerate(rows) if row.has_value), 0)
    if not 0 < count <= _MOST_SUBHEADERS:
        return 0
    first = [cell for cell in rows[0].cells if cell]
    if all(map(_RULE.fullmatch, first)):
        return rows[0].next_line
    words, has_text, lacks_time = [], False, False
    for place, cell in enumerate(rows[0].cells[:width]):
        column = [row.cells[place] for row in rows[count:] if row.cells[place]]
        usual = usual_shape(column)
        has_text |= usual is Shape.WORD and bool(cell)
        lacks_time |= usual is Shape.TIME
        if usual in (Shape.NUMBER, Shape.TIME) and not spells_missing(cell) and cell not in column:
            words.append(cell)
    # `Ann,absent,absent` is a row.
    is_units = len(words) > 1 and (len(set(words)) > 1 or lacks_time or not has_text)
    is_units |= any(map(_UNIT.fullmatch, words))
    return rows[count - 1].next_line if is_units else 0


def _verdict(table: Table, index: int) -> Verdict:
    cells = table.rows[index].cells
    below = [row.cells for row in table.rows[index + 1 :] if len(row.cells) >= len(cells) - 1]
    return judge_header(cells, below)


def _below_facts(table: Table, top: int) -> int:
    """The header's index, where what is above has the table's width but is no part of it."""
    for index, row in enumerate(table.rows[top + 1 : -1], top + 1):
        if row.has_value or len(row.cells) != table.width or table.width == 1:
            continue
        is_title = _are_padded(table.rows[top:index], row) or _are_facts(table, top, index)
        if is_title and _verdict(table, index) is Verdict.HEADER:
            return index
    return top


def _are_padded(above: list[Row], header: Row) -> bool:
    """A title, or the names of groups, that a spreadsheet has padded with separators."""
    # Only a first column may lack its name in a header, so `,a,b` above units is one.
    if header.filled > 2 and all(above[0].cells[1:]):
        return False
    return all(row.filled < header.filled and not row.has_value for row in above)


def _are_facts(table: Table, top: int, index: int) -> bool:
    """Lines such as `Device,A7` above a gap, or one such as `Sales 2026` or `Oslo, Norway`."""
    *above, header, first = table.rows[top : index + 2]
    if any(_is_like(row, first) for row in above):
        return False
    if above[-1].next_line < header.line and all(row.filled <= 2 for row in above):
        return True
    is_prose = table.delimiter == "," and b", " not in header.text + first.text
    is_prose = is_prose and all(b", " in row.text for row in above)
    return is_prose or (len(above) == 1 and _verdict(table, top) is Verdict.RATHER_DATA)


def _is_like(row: Row, other: Row) -> bool:
    return list(map(shape, row.cells)) == list(map(shape, other.cells))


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
