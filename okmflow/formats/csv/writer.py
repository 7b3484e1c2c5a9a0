"""Rows as CSV, with a guard for cells that a spreadsheet would run as formulas."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from okmflow.formats.arrow.arrays import (
    STAND_IN_COLUMN,
    is_number,
    joined,
    map_values,
    mended,
    named_columns,
    slices,
    unique_names,
)
from okmflow.formats.arrow.values import text_of
from okmflow.formats.contract import Encoder, Output
from okmflow.formats.text.arrays import concatenated
from okmflow.tables import array_of, printable, scalar_of

_FORMULA = r"^[\t\r]|^\s*[-+=@＝＋－＠]"
_SIGNED_NUMBER = r"^ *[-+]([0-9.,]*([eE][-+]?[0-9]+)?%?|Infinity) *$"
# Spreadsheets also split at semicolons and tabs, and many readers trim or skip the rest.
_NEEDS_QUOTES = r'[,";\t\r\n]|^$|^[ #]| $'
_REWRITE_BYTES = 1 << 20


class CsvEncoder(Encoder):
    """When a column is added, a stream gets a new header, and a file is written anew at the end."""

    def __init__(self, output: Output, separator: str = ",") -> None:
        super().__init__(output)
        self._separator = separator
        self._columns: list[str] = []
        self._first_header = b""
        self._written: Counter[int] = Counter()
        """How many bytes of rows have each number of cells, in the order of the rows."""

    def write(self, batch: pa.RecordBatch) -> None:
        known = set(self._columns)
        added = [name for name in unique_names(batch.schema.names) if name not in known]
        self._columns += added if known or added else [STAND_IN_COLUMN]
        header = b""
        if not known:
            header = self._first_header = self._header()
        elif added and not self.output.restart:
            self.output.warn(
                f"column {added[0]!r} appeared after the CSV header was printed, so a blank "
                "line and a new header follow. Fix the set with `columns`, or use jsonl."
            )
            header = b"\n" + self._header()
        for rows in slices(batch):
            columns, absent = named_columns(rows), pa.nulls(rows.num_rows)
            lines = self._lines(columns.get(name, absent) for name in self._columns)
            self.output.write(header + lines)
            header = b""
            self._written[len(self._columns)] += len(lines)

    def finish(self) -> None:
        if len(self._written) > 1 and self.output.restart:
            with self.output.restart() as earlier:
                earlier.seek(len(self._first_header))
                self.output.write(self._header())
                for cells, size in self._written.items():
                    padding = self._separator.encode() * (len(self._columns) - cells)
                    for lines in _padded(earlier, size, padding):
                        self.output.write(lines)

    def _header(self) -> bytes:
        return self._lines(array_of([name]) for name in self._columns)

    def _lines(self, columns: Iterable[pa.Array]) -> bytes:
        cells = [self._cells(column) for column in columns]
        blank = scalar_of('""' if len(cells) == 1 else "")  # readers skip an empty line
        cells = [pc.coalesce(texts, blank) if texts.null_count else texts for texts in cells]
        cells[-1] = joined(cells[-1], "\n")
        return concatenated(joined(*cells, separator=self._separator))

    def _cells(self, column: pa.Array) -> pa.Array:
        texts = text_of(column)
        if is_number(column.type):
            return texts
        if self.output.is_terminal:
            texts = map_values(printable, texts)
        if self.output.guard_formulas:
            texts = mended(texts, pc.match_substring_regex(texts, _FORMULA), self._defused)
        return mended(texts, pc.match_substring_regex(texts, _NEEDS_QUOTES), _quoted)

    def _defused(self, texts: pa.Array) -> pa.Array:
        formulas = pc.invert(pc.match_substring_regex(texts, _SIGNED_NUMBER))
        if formulas.true_count:
            self.output.warn(
                "CSV cells that a spreadsheet would run as formulas were given a leading '. "
                "JSON Lines and Parquet keep them as they are, and so does `guard_formulas: false`."
            )
        return mended(texts, formulas, partial(joined, "'"))


def _padded(file: BinaryIO, size: int, padding: bytes) -> Iterator[bytes]:
    """The next `size` bytes of rows, each with more cells. A row ends where its quotes are even."""
    ending, quotes, lines = padding + b"\n", 0, bytearray()
    while size and (line := file.readline()):
        size -= len(line)
        quotes += line.count(b'"')
        lines += line if quotes % 2 else line[:-1] + ending
        if len(lines) >= _REWRITE_BYTES or not size:
            yield bytes(lines)
            lines.clear()


def _quoted(texts: pa.Array) -> pa.Array:
    return joined('"', pc.replace_substring(texts, '"', '""'), '"')
