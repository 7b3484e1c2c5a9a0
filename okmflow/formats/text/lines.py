"""Cutting bytes into lines, and holding no more than one record's worth meanwhile."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from okmflow.formats.text.arrays import Indices
from okmflow.formats.text.encoding import decode, unit_size, units
from okmflow.formats.text.layout import Layout, Position
from okmflow.formats.text.limits import OVERSIZED_BYTES, RECORD_BYTES, size
from okmflow.formats.text.padding import Gaps, trimmed
from okmflow.formats.text.records import CUT_OFF, Records
from okmflow.spelling import counted

REMAINDER = "it is the rest of a line that an earlier run read before it was complete"
_BEFORE_GAP = "a run of NUL bytes cuts it short"

_Taken = tuple[list[Records], int, bool]
"""Records from the start of some bytes, how many bytes they used, and whether to go on."""


class LineSplitter:
    """Makes a record of each line, or of those that `join` puts together.

    `join(lines, final)` may leave out the last lines, as when they are inside an open quote.
    """

    def __init__(
        self,
        layout: Layout,
        start: Position,
        limit: int = RECORD_BYTES,
        join: Callable[[Records, bool], Iterable[Records]] | None = None,
        *,
        trims: bool = True,
    ) -> None:
        """With `trims`, even a short run of NULs at the start or end of a line is dropped."""
        self._trims = trims
        self._layout = layout
        self._limit = limit
        self._join = join
        self._unit = unit_size(layout.encoding)
        self._newline = layout.newline.encode()
        self._at = start
        self._pending = bytearray()
        # Of a line over the limit, only its beginning and its length are kept.
        self._oversized = b""
        self._dropped = 0
        self._awaited = self._newline
        self._gaps = Gaps(layout.encoding)

    def split(self, data: bytes, *, final: bool = False) -> Iterator[Records]:
        return self._split_at_gaps(data, final, "")

    def abandon(self) -> Iterator[Records]:
        return self._split_at_gaps(b"", True, CUT_OFF)

    def _split_at_gaps(self, data: bytes, final: bool, fault: str) -> Iterator[Records]:
        for gap, text in self._gaps.split(data, final):
            if gap:
                follows = units(text[:4], self._layout.encoding)[:1].tolist()
                is_cut = follows not in ([], [ord("\r")], [ord("\n")])
                yield from self._pass_gap(gap, _BEFORE_GAP if is_cut else fault, not text)
            yield from self._split(text, False, "")
        if final:
            yield from self._split(b"", True, fault)

    def _pass_gap(self, gap: int, fault: str, is_last: bool) -> Iterator[Records]:
        """What precedes a gap ends there. What follows it starts a record, on the same line."""
        before = list(self._split(b"", True, fault))
        at, end = self._at, self._at.offset + len(self._pending) + gap
        blank = Records(self._newline, np.arange(2), np.full(2, at.offset), np.full(2, at.line))
        last = before.pop() if before else replace(blank, header=at.header)
        last = replace(
            last,
            offsets=np.append(last.offsets[:-1], end),
            lines=np.append(last.lines[:-1], at.line - (at.mid_line and not is_last)),
            mid_line=at.mid_line and is_last,
            warnings=(
                *last.warnings,
                f"skipped {counted(gap, 'NUL byte')} on line {at.line + (not at.mid_line)}",
            ),
        )
        self._at, self._pending = last.position(len(last)), bytearray()
        yield from (*before, last)

    def _split(self, data: bytes, final: bool, fault: str) -> Iterator[Records]:
        """`fault` is that of a last line without its newline."""
        if self._awaited in data:
            self._awaited = self._newline
        if not final and self._is_uneventful(data):
            self._pending += data
            return
        raw = b"".join((self._pending, data)) if self._pending else data
        while raw or (final and self._oversized):
            ends = np.flatnonzero(units(raw, self._layout.encoding) == self._newline[0])
            ends += 1
            ends *= self._unit
            taken, used, more = (
                self._skip(raw, ends, final)
                if self._oversized
                else self._take(raw, ends, final, fault)
            )
            raw = raw[used:]
            for records in taken:
                self._at = records.position(len(records))
                yield records
            if not more:
                break
        self._pending = bytearray(raw)
        self._awaited = self._quote_awaited(raw) or self._newline

    def _quote_awaited(self, held: bytes) -> bytes:
        """The quote, if the lines that are held begin inside one that nothing else can close."""
        dialect = self._layout.dialect
        if self._unit > 1 or dialect.escape or self._newline not in held or not self._join:
            return b""
        end = held.rfind(self._newline) + 1
        is_open = dialect.scan(held, 0, end).is_open
        return dialect.quote if is_open and dialect.quote not in held[end:] else b""

    def _is_uneventful(self, data: bytes) -> bool:
        """Whether `data` can end no record, so that what is pending need not be searched again."""
        if self._oversized or len(self._pending) + len(data) > self._limit:
            return False
        # A wide newline may have begun in the bytes before.
        return self._awaited not in data and (
            self._unit == 1 or self._awaited not in self._pending[-self._unit :]
        )

    def _take(self, raw: bytes, ends: Indices, final: bool, fault: str) -> _Taken:
        bounds = np.concatenate(([0], ends))
        unterminated = bounds[-1] < len(raw)
        count = len(ends) + int(unterminated and final)
        if unterminated:
            bounds = np.append(bounds, len(raw))
        stop = self._first_oversized(bounds, len(ends))
        if stop == 0:
            self._oversized = raw[: min(OVERSIZED_BYTES, self._limit + 1)]
            return [], 0, True
        if self._at.mid_line:
            stop = 1 if count else None
        count = count if stop is None else stop
        if not count:
            return [], 0, False
        records = self._lines(raw[: bounds[count]], bounds[: count + 1], count > len(ends))
        if fault and records.mid_line and records[count - 1].strip():
            records = replace(records, faults={count - 1: fault, **records.faults})
        taken = [records]
        if self._at.mid_line and records.text.strip():
            warning = f"line {self._at.line} was only half written when an earlier run read it"
            taken = [records := replace(records, faults={0: REMAINDER}, warnings=(warning,))]
        # The rest of a line may be the header of a writer that has started again.
        if self._join and not (self._at.mid_line and records.mid_line):
            taken = list(self._join(records, final or stop is not None))
        used = int(taken[-1].offsets[-1]) - self._at.offset if taken else 0
        return taken, used, stop is not None

    def _first_oversized(self, bounds: Indices, terminated: int) -> int | None:
        if bounds[-1] <= self._limit:
            return None
        lengths = np.diff(bounds)
        lengths[:terminated] -= self._unit
        lengths -= lengths % self._unit
        first = int(np.argmax(lengths > self._limit))
        return first if lengths[first] > self._limit else None

    def _skip(self, raw: bytes, ends: Indices, final: bool) -> _Taken:
        """Like `_take`, inside a line that is over the limit."""
        if not len(ends) and not final:
            used = len(raw) - len(raw) % self._unit
            self._dropped += used
            return [], used, False
        used = int(ends[0]) if len(ends) else len(raw)
        stub = self._lines(self._oversized, np.array([0, len(self._oversized)]), unterminated=True)
        records = replace(
            stub,
            offsets=np.array([0, self._dropped + used]) + self._at.offset,
            faults={
                0: f"it is longer than the limit of {size(self._limit)}, and is cut short here"
            },
            mid_line=not len(ends),
            warnings=(),
        )
        self._oversized, self._dropped = b"", 0
        return [records], used, True

    def _lines(self, raw: bytes, bounds: Indices, unterminated: bool) -> Records:
        # The rest of a half-read line has the number that was already counted for it.
        lines = np.arange(len(bounds)) - self._at.mid_line
        records = decode(raw, bounds, lines, self._at, self._layout)
        if unterminated:
            bounds = np.append(records.bounds[:-1], len(records.text) + 1)
            text = records.text + self._newline
            records = replace(records, text=text, bounds=bounds, mid_line=True)
        return trimmed(records) if self._trims else records
