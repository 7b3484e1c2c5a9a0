"""Choosing a CSV's delimiter and quoting, by how consistent they make the whole sample."""

import re
from collections import Counter
from itertools import chain, product
from math import inf

from okmflow.formats.csv.dialect import Dialect, dialect_of
from okmflow.formats.csv.sampling import Head, Row, rows_of, sample_size, take
from okmflow.formats.csv.shapes import NUMBER, WORD, is_value, shapes_of
from okmflow.formats.csv.table import Table, find_table
from okmflow.formats.text.options import ReadOptions

_DELIMITERS = "\t;|, "  # on a tie the first wins, being the least likely to occur in a value
_LEFT_OVER = re.compile(r"[\t;|]|,(?! )")
_GOOD, _MOST_FOR_SPACES, _FLAWLESS = 1.1, 1.45 * 1.5, 1.499 * 1.5
_QUOTING_ROWS = 100
_NO_QUOTE_OR_NEWLINE = bytes(set(range(256)) - set(b'"\r\n'))
_BACKSLASH = re.compile(rb"\\")
_MARKED = re.compile(rb"""["'\\](?<!\w')""")
_ESCAPED_QUOTE = re.compile(r'("?)(?:[^"\\]|\\[^"])*+\\"(?:[^"\\]|\\.)*+\1', re.DOTALL)
# Not in a path such as `C:\temp` or `data\train`.
_ESCAPED_BLANK = re.compile(r'(?!\S*\\[a-z]{4}\S*$|.*:\\)[^"\\]++(?:\\[tnr][^"\\]*+)++')
_DOUBLED = re.compile(r'[^"\\]++(?:\\[^\\][^"\\]*+)*+\\\\[^"]*+')


def best_table(
    head: Head, first_line: int, delimiter: str | None, options: ReadOptions
) -> Table | None:
    """None if there is no row. Where no delimiter explains the rows, they are a single column."""
    size, text = sample_size(head, first_line), head.text

    def table(delimiter: str, width: int | None = None) -> Table | None:
        dialect = _best_quoting(head, first_line, size, delimiter, options)
        return find_table(dialect, take(rows_of(head, dialect, first_line), size), options, width)

    if delimiter:
        return table(delimiter)
    taken = [options.quote, options.escape, options.decimal if b'"' not in text else None]
    best, most = None, 0.0
    present = {
        d: count for d in _DELIMITERS if d not in taken and (count := text.count(d.encode()))
    }
    # The likeliest goes first, since nothing need be tried after a flawless one.
    for each in sorted(present, key=lambda each: (each == " ", -present[each])):
        is_rare = best and most > _GOOD and best.line < 2 and _is_rare(each, best.rows)
        is_beaten = most > (_MOST_FOR_SPACES if each == " " else _FLAWLESS)
        if not (is_beaten or is_rare) and (found := table(each)) and found.width > 1:
            score = _score(found) * (1 - _DELIMITERS.index(each) / 1e6)
            best, most = (found, score) if score > most else (best, most)
    if most > _GOOD:  # no single column would do better, as its cells hold delimiters
        return best
    single = table(";" if options.decimal == "," else ",", 1)
    return best if best and (not single or most > _score(single)) else single


def _is_rare(delimiter: str, rows: list[Row]) -> bool:
    """Whether it could part fewer than half of the rows. Spaces part only what has a number."""
    sign = rb"[ \t][-+.]?\d|\d[ \t]" if delimiter == " " else re.escape(delimiter.encode())
    return 2 * len(list(filter(re.compile(sign).search, (row.text for row in rows)))) < len(rows)


def _score(table: Table) -> float:
    """The rows' mean credit, more for a header that fits, and a little less for each title."""
    body = [row for row in table.body if not row.is_comment] or table.rows[-1:]
    widths = Counter(len(row.cells) for row in body)
    steady = {table.width, *(width for width, n in widths.items() if n > 2 and table.width > 1)}
    spread = body[:: len(body) // 20 + 1]
    credit = sum(_credit(row, table) for row in spread if len(row.cells) in steady) / len(spread)
    above = [row for row in table.rows if row.line < table.line and row is not table.header]
    if table.delimiter == " " and above and not table.header and len(above[-1].cells) == 1:
        # One column of `12 Main St` or `May 2024`, under its name.
        credit *= any(row.shapes.count(NUMBER) > 1 for row in spread)
    if table.header and abs(len(table.header.cells) - table.width) <= (table.delimiter in " \t"):
        credit *= 1.5 if table.numeric else 1.2
        above = above[: 30 * len(body)] if table.numeric else above
    credit *= 0.8 if above and not (table.header and table.numeric) else 1
    return credit * len(body) / (len(body) + 0.03 * len(above))


def _credit(row: Row, table: Table) -> float:
    """For a row of a usual width: more if it has a value, and less for each flawed cell."""
    if table.width > 1 and len(row.cells) == 1:
        return 0
    words = [cell for cell, shape in zip(row.cells, row.shapes, strict=True) if shape == WORD]
    flaws = sum(_flaw(word[:500].replace(table.delimiter, " ")) for word in words)
    if table.dialect.spaced:  # words have spaces between them too, so these must part numbers
        flaws += 0.5 * (b"\t" in row.text)
        return max(0.45 + row.values / len(row.cells) - flaws, 0) * (NUMBER in row.shapes)
    if table.width == 1:
        return max(0.6 + row.values - flaws, 0)
    return max(1 + 0.5 * bool(row.values) - flaws, 0.1)


def _flaw(cell: str) -> float:
    """How much the delimiters that are left in a cell speak against a reading."""
    if cell.startswith(("[", "(", "{")) and cell.endswith(("]", ")", "}")) and "\t" not in cell:
        return 0  # a vector
    if len(parts := _LEFT_OVER.split(cell)) == 1:
        return 0.05 * ("," in cell) + 0.8 * (cell.count("[") != cell.count("]"))
    # A list has items of one shape, and is more often put between commas than made with them.
    shapes = set(shapes_of(part.strip() for part in parts if part))
    flaw = 0.02 if shapes == {NUMBER} else 0.2 if len(shapes) == 1 else 0.6
    return 0.8 if "\t" in cell else flaw + 0.05 * ("," in cell)


def _best_quoting(
    head: Head, first_line: int, size: int, delimiter: str, options: ReadOptions
) -> Dialect:
    """RFC 4180's, unless another leaves fewer flaws by more than its handicap."""
    is_tsv, text = delimiter == "\t", head.text
    quotes = {'"': 0.0, "": 0.25 if is_tsv else 3, "'": 0.5}
    if delimiter == "'" or not re.search(rb"'(?<![^\s%s]')" % re.escape(delimiter.encode()), text):
        del quotes["'"]
    if (
        not is_tsv
        and len(quotes) == 2
        and b"\\" not in text
        and not _has_lone_quote(text, delimiter)
    ):
        del quotes[""]  # it could leave no fewer flaws
    escapes = {"": 0.0, "\\": 0.1} if b"\\" in text and delimiter != "\\" else {"": 0.0}
    quotes = quotes if options.quote is None else {options.quote: 0}
    escapes = escapes if options.escape is None else {options.escape: 0}
    handicaps: dict[Dialect, float] = {}
    for quote, escape in product(quotes, escapes):
        # Between tabs, escapes come from a database, which has no quotes unless it is asked to.
        handicap = quotes[quote] + escapes[escape] + 0.3 * bool(is_tsv and escape and quote)
        doubles = escape == quote
        handicaps[dialect_of(delimiter, head.newline, quote, "" if doubles else escape)] = handicap
    best, *others = sorted(handicaps, key=handicaps.__getitem__)
    if not others or not any(mark in text for mark in b"\"'\\"):
        return best
    least = inf
    for dialect in (best, *others):
        if handicaps[dialect] < least:
            flaws = handicaps[dialect] + _flaws(head, first_line, size, dialect)
            best, least = (dialect, flaws) if flaws < least else (best, least)
    return best


def _has_lone_quote(text: bytes, delimiter: str) -> bool:
    """One without a partner on its line, or one that is a whole cell, as a ditto mark is."""
    inner = rb"[^\s%s]" % re.escape(delimiter.encode())
    is_odd = b'"' in text.translate(None, _NO_QUOTE_OR_NEWLINE).replace(b'""', b"")
    return is_odd or bool(re.search(rb'"(?<!%s")(?!%s)' % (inner, inner), text))


def _flaws(head: Head, first_line: int, size: int, dialect: Dialect) -> float:
    """Over the rows with a quote or a backslash, since all ways of quoting agree on the others."""
    rows = take(rows_of(head, dialect, first_line), size if size > _QUOTING_ROWS else 40)
    first = [row for row in rows if not row.is_comment][-40:]  # past any long preamble
    widths = Counter(len(row.cells) for row in first)
    # On a tie, as in a header and one row, the first width is the usual one.
    usual = {width for width, n in widths.items() if n > 4 and 4 * n > len(first)}
    usual.add(max(widths, key=lambda width: widths[width] / (3 if width == 1 else 1), default=1))
    # The few rows with a backslash must not be crowded out by those with plain quotes.
    signs = [_MARKED, _BACKSLASH][: 1 + (b"\\" in head.text)]
    found = (take(rows_of(head, dialect, first_line, sign), _QUOTING_ROWS) for sign in signs)
    marked = {row.line: row for row in chain(*found)}.values()
    flaws = sum(_row_flaws(row, dialect, usual) for row in marked if not row.is_comment)
    flaws += 2 * bool(first and len(first[0].cells) not in usual)
    # A word here and there may be in single quotes for its own sake.
    enclosed = sum(any(_is_enclosed(cell, "'") for cell in row.cells) for row in first)
    return flaws + enclosed * (2 * enclosed >= len(first) > 1)


def _row_flaws(row: Row, dialect: Dialect, widths: set[int]) -> float:
    if row.is_open or len(row.cells) not in widths:
        return 2
    quote, is_tsv, cells = dialect.quote.decode(), dialect.delimiter == b"\t", row.cells
    flaws = 0.0
    if row.next_line > row.line + 1:  # lines that would each do as a row
        lines = [dialect.split(line + b"\n") for line in row.text.split(dialect.newline)[:-1]]
        kinds = {tuple(is_value(c.decode().strip(quote)) for c in line) for line in lines}
        is_alike = any(map(all, zip(*kinds, strict=False))) or not any(map(any, kinds))
        flaws += 2 * (is_alike and set(map(len, kinds)) == {len(cells)})
    is_escaped = dialect.has_escape(row.text)
    if quote != '"':
        flaws += any(_is_enclosed(cell, '"') for cell in cells) and not is_escaped
    if quote and dialect.quote * 2 not in row.text.replace(b"\\" + dialect.quote, b"\\"):
        # A writer that quotes would have doubled or escaped these.
        is_stray = any(quote in cell if is_tsv else cell.startswith(quote) for cell in cells)
        flaws += 0.3 * (is_stray and not is_escaped)
    if is_escaped:  # `C:\data` has no escape in it, though R leaves it so inside quotes
        bare = re.sub(rb'"(?:[^"\\]|\\.)*+"', b"", row.text) if quote else row.text
        found = set(re.findall(b"(?s)%s." % re.escape(dialect.escape), bare))
        flaws += not found <= {*dialect.escapes, dialect.null}
        flaws += b'\\"' in found and bare.count(b'"') > bare.count(b'\\"')  # as in JSON
    elif b"\\" in row.text:
        flaws += 0.5 * (any(map(_ESCAPED_QUOTE.fullmatch, cells)) or (is_tsv and r"\N" in cells))
        # One such cell may be text, so it takes two to show a database's dump.
        flaws += (
            0.2 * is_tsv * sum(any(map(s.fullmatch, cells)) for s in (_ESCAPED_BLANK, _DOUBLED))
        )
    return flaws


def _is_enclosed(cell: str, quote: str) -> bool:
    return len(cell) > 1 and cell[0] == cell[-1] == quote
