"""The grammar of a CSV record, written plainly. The fast paths must agree with what is here.

- A quote is special only at the start of a cell, so `5" pipe` is an ordinary value.
- A cell that goes on after its closing quote, as `"Big" Joe` does, is kept as written.
- Spaces around a cell are dropped, and those inside its quotes are kept.
"""

import re
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from okmflow_plugins.reading.limits import CSV_COLUMNS

_INSIDE = rb'[^"]*+(?:""[^"]*+)*+'
_MOST_CELLS = CSV_COLUMNS + 2  # enough to tell that there are too many


class Quote(Enum):
    """Why a record has no end."""

    OPEN = auto()
    """More text might still close it."""
    BROKEN = auto()


class Scanned(NamedTuple):
    cells: list[bytes]
    end: int


class Dialect:
    """Splits the records of one delimiter and newline into cells."""

    def __init__(self, delimiter: str, newline: str) -> None:
        self.delimiter, self.newline = delimiter.encode(), newline.encode()
        self.spaced = delimiter == " "
        self.padding = b" \t\r\n".replace(self.newline, b"")
        separators = b" \t" if self.spaced else self.delimiter
        if not self.spaced:
            self.padding = self.padding.replace(self.delimiter, b"")

        pad, nl = rb"[%s]*+" % re.escape(self.padding), re.escape(self.newline)
        separator = rb"[ \t]" if self.spaced else pad + re.escape(self.delimiter)
        in_line = _INSIDE.replace(b'[^"]', b'[^"%s]' % nl)
        literal = rb'(?:(?!")|(?="%s"))[^%s%s]*+' % (in_line, re.escape(separators), nl)
        ending = rb"(?=%s%s|%s)" % (pad, nl, separator)
        self._cell = re.compile(
            rb'%s(?:"(%s)"%s|(%s))(?:%s(%s)|%s)'
            % (pad, _INSIDE, ending, literal, pad, nl, separator)
        )
        self._open = re.compile(rb'%s"%s\Z' % (pad, _INSIDE))
        cell = rb'%s(?>"%s"%s|%s)' % (pad, in_line, ending, literal)
        self._whole_lines = re.compile(
            rb'(?:[^"%s]*+%s|(?:%s%s)*+%s%s%s)*+' % (nl, nl, cell, separator, cell, pad, nl)
        )
        self._runs = re.compile(rb"[ \t][%s]*+" % re.escape(self.padding))

    def scan(self, text: bytes, start: int, stop: int, most: int = _MOST_CELLS) -> Scanned | Quote:
        """The record at `start`, which must end by `stop` and within `most` cells."""
        cells: list[bytes] = []
        while len(cells) < most:
            match = self._cell.match(text, start, stop)
            if match is None:
                return Quote.OPEN if self._open.match(text, start, stop) else Quote.BROKEN
            quoted, literal, newline = match.groups()
            cells.append(
                literal.rstrip(self.padding) if quoted is None else quoted.replace(b'""', b'"')
            )
            start = match.end()
            if newline:
                return Scanned(cells, start)
        return Scanned(cells, -1)

    def cells(self, record: bytes) -> list[bytes] | None:
        """The cells of one record that ends in its newline, or None if a quote stays open."""
        if b'"' in record:
            scanned = self.scan(record, 0, len(record))
            return scanned.cells if isinstance(scanned, Scanned) else None
        padding = self.padding
        line = record[:-1].strip(padding)
        if self.spaced:
            parts = self._runs.split(line, _MOST_CELLS - 1)
        else:
            parts = line.split(self.delimiter, _MOST_CELLS - 1)
        return [part.strip(padding) for part in parts]

    def skip_whole_lines(self, text: bytes, start: int) -> int:
        """The start of the first line from `start` on that leaves a quote open, or the end."""
        match = self._whole_lines.match(text, start)
        return match.end() if match else start


@lru_cache(maxsize=32)
def dialect_of(delimiter: str, newline: str) -> Dialect:
    return Dialect(delimiter, newline)
