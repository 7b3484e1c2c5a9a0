"""Runs of NUL bytes, which a power cut leaves in a log, as does emptying it under its writer.

A run may be of any length, so it is counted and never held.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from okmflow.formats.text.encoding import unit_size, units
from okmflow.formats.text.records import Records

LONG_RUN = 16
"""So many NUL characters are a gap in the input. Fewer, inside a line, are part of its text."""

_KEPT_BYTES = 4 * (LONG_RUN + 2)  # still a long run in UTF-32, beside its neighbours' zero bytes
_ZEROS = re.compile(rb"\0*+")
_AT_EDGES = r"^\x00+|\x00+([\r\n]+)$"
_TRIMMED = "NUL bytes at the start or end of a line were skipped"


class Gaps:
    """Parts an input into its text and the long runs between, wherever its bytes are cut."""

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding
        self._unit = unit_size(encoding)
        self._zeros = 0
        self._part_of_unit = b""

    def split(self, data: bytes, final: bool) -> Iterator[tuple[int, bytes]]:
        """The bytes in a gap, or 0, and the text after it. A run at the very end is a gap too."""
        unit, long_run = self._unit, bytes(LONG_RUN * self._unit)
        data = self._part_of_unit + data
        whole = len(data) if final else len(data) - len(data) % unit
        data, self._part_of_unit = data[:whole], data[whole:]
        has_zeros = b"\0" in data and not units(data, self._encoding).all()
        start, end = 0, len(data)
        if has_zeros:
            end = min(-(-len(data.rstrip(b"\0")) // unit) * unit, end)
        while start < end:
            run = _ZEROS.match(data, start).end() - start  # type: ignore[union-attr]
            run -= run % unit
            gap, self._zeros, start = self._zeros + run, 0, start + run
            stop = data.find(long_run, start, end) if has_zeros else -1
            while stop >= 0 and stop % unit:
                stop = data.find(long_run, stop + 1, end)
            stop = end if stop < 0 else stop
            text, start = data[start:stop], stop
            yield (gap, text) if gap >= len(long_run) else (0, bytes(gap) + text)
        self._zeros += len(data) - end
        if final and self._zeros:
            gap, self._zeros = self._zeros, 0
            yield gap, b""


def trimmed(lines: Records) -> Records:
    """Without the NULs that begin or end a line."""
    cut = lines.rewritten([(_AT_EDGES, r"\1")]) if b"\0" in lines.text else lines
    return lines if cut is lines else replace(cut, warnings=(*lines.warnings, _TRIMMED))


class Squeezed:
    """The first bytes of an input in any encoding, with each long run cut down to a few."""

    def __init__(self) -> None:
        self.data = bytearray()
        self._removed: dict[int, int] = {}

    def add(self, more: bytes) -> None:
        start = max(len(self.data) - _KEPT_BYTES - 3, 0)
        self.data += more
        while b"\0" in more and (start := self.data.find(bytes(_KEPT_BYTES + 4), start)) >= 0:
            run = _ZEROS.match(self.data, start).end() - start  # type: ignore[union-attr]
            # In fours, so that wide characters stay aligned, and from the middle of the run.
            count, start = (run - _KEPT_BYTES) // 4 * 4, start + _KEPT_BYTES // 2
            del self.data[start : start + count]
            self._removed[start] = self._removed.get(start, 0) + count

    def offset(self, place: int) -> int:
        """Where a place in `data` is in the input."""
        return place + sum(count for at, count in self._removed.items() if at < place)

    def restored(self) -> Iterator[bytes]:
        """The input as it was, in chunks."""
        start = 0
        for at, count in self._removed.items():
            yield bytes(self.data[start:at])
            yield from (bytes(min(count - done, 2**20)) for done in range(0, count, 2**20))
            start = at
        yield bytes(self.data[start:])
