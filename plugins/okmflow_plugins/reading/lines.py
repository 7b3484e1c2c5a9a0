"""Cutting bytes into lines, and holding no more than one record's worth meanwhile."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from okmflow_plugins.reading.arrays import Indices
from okmflow_plugins.reading.encoding import decode, unit_size, units
from okmflow_plugins.reading.layout import Layout, Position
from okmflow_plugins.reading.limits import OVERSIZED_BYTES, RECORD_BYTES, size
from okmflow_plugins.reading.records import CUT_OFF, Records

_REMAINDER = "it is the rest of a line that an earlier run read before it was complete"


class LineSplitter:
    """Makes a record of each line, or of those that `join` puts together.

    `join(lines, final)` may leave out the last lines, when they are inside an open quote.
    """

    def __init__(
        self,
        layout: Layout,
        start: Position,
        limit: int = RECORD_BYTES,
        join: Callable[[Records, bool], Records] | None = None,
    ) -> None:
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

    def split(self, data: bytes, *, final: bool = False) -> Iterator[Records]:
        if b'"' in data:
            self._awaited = self._newline
        if not final and self._is_uneventful(data):
            self._pending += data
            return
        raw = b"".join((self._pending, data)) if self._pending else data
        while raw or (final and self._oversized):
            ends = np.flatnonzero(units(raw, self._layout.encoding) == self._newline[0])
            ends += 1
            ends *= self._unit
            step = self._skip if self._oversized else self._take
            records, used, more = step(raw, ends, final)
            raw = raw[used:]
            if records:
                self._at = records.position(len(records))
                yield records
            if not more:
                break
        self._pending = bytearray(raw)
        in_quote = self._join is not None and self._newline in raw and self._unit == 1
        closing = b'"' in raw[raw.rfind(self._newline) + 1 :]
        self._awaited = b'"' if in_quote and not closing else self._newline

    def abandon(self) -> Iterator[Records]:
        for records in self.split(b"", final=True):
            last = len(records) - 1
            is_cut = records.mid_line and records[last].strip()
            yield replace(records, faults={last: CUT_OFF, **records.faults}) if is_cut else records

    def _is_uneventful(self, data: bytes) -> bool:
        """Whether `data` can end no record, so that what is pending need not be searched again."""
        if self._oversized or len(self._pending) + len(data) > self._limit:
            return False
        # A wide newline may have begun in the bytes before.
        return self._awaited not in data and (
            self._unit == 1 or self._awaited not in self._pending[-self._unit :]
        )

    def _take(self, raw: bytes, ends: Indices, final: bool) -> tuple[Records | None, int, bool]:
        """Records from the start of `raw`, the bytes that they used, and whether to go on."""
        bounds = np.concatenate(([0], ends))
        unterminated = bounds[-1] < len(raw)
        count = len(ends) + int(unterminated and final)
        if unterminated:
            bounds = np.append(bounds, len(raw))
        stop = self._first_oversized(bounds, len(ends))
        if stop == 0:
            self._oversized = raw[: min(OVERSIZED_BYTES, self._limit + 1)]
            return None, 0, True
        if self._at.mid_line:
            stop = 1 if count else None
        count = count if stop is None else stop
        if not count:
            return None, 0, False
        records = self._lines(raw[: bounds[count]], bounds[: count + 1], count > len(ends))
        if self._at.mid_line and records.text.strip():
            warning = f"line {self._at.line} was only half written when an earlier run read it"
            records = replace(records, faults={0: _REMAINDER}, warnings=(warning,))
        elif self._join:
            records = self._join(records, final or stop is not None)
        return records, int(records.offsets[-1]) - self._at.offset, stop is not None

    def _first_oversized(self, bounds: Indices, terminated: int) -> int | None:
        if bounds[-1] <= self._limit:
            return None
        lengths = np.diff(bounds)
        lengths[:terminated] -= self._unit
        lengths -= lengths % self._unit
        first = int(np.argmax(lengths > self._limit))
        return first if lengths[first] > self._limit else None

    def _skip(self, raw: bytes, ends: Indices, final: bool) -> tuple[Records | None, int, bool]:
        """Like `_take`, inside a line that is over the limit."""
        if not len(ends) and not final:
            used = len(raw) - len(raw) % self._unit
            self._dropped += used
            return None, used, False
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
        return records, used, True

    def _lines(self, raw: bytes, bounds: Indices, unterminated: bool) -> Records:
        # The rest of a half-read line has the number that was already counted for it.
        lines = np.arange(len(bounds)) - self._at.mid_line
        records = decode(raw, bounds, lines, self._at, self._layout)
        if not unterminated:
            return records
        bounds = np.append(records.bounds[:-1], len(records.text) + 1)
        return replace(records, text=records.text + self._newline, bounds=bounds, mid_line=True)
