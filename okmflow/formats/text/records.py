"""What passes between the steps: splitters make `Records`, and parsers make `Rows` of those."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from okmflow.formats.text.arrays import Indices, characters, strings
from okmflow.formats.text.layout import Position
from okmflow.formats.text.limits import RAW_CHARACTERS
from okmflow.formats.text.types import Types
from okmflow.plugin import Reject, spell_option

CUT_OFF = "the input was cut off before this record ended"
SKIPPED = "skipped"
"""The fault of a later header or the titles above it, which are neither rows nor rejects."""
_WORTH_A_THREAD = 2**19  # bytes

T = TypeVar("T")


@dataclass(frozen=True)
class Records:
    """Whole records that follow one another in the input, blank ones included.

    The three arrays have an entry for the start of each record, and one for the end of the last.
    """

    text: bytes
    """Always valid UTF-8, whatever the input was."""
    bounds: Indices
    offsets: Indices
    lines: Indices
    faults: Mapping[int, str] = field(default_factory=dict)
    """Why a record, by its index, is already known to be unreadable."""
    mid_line: bool = False
    warnings: tuple[str, ...] = ()
    wrapped: bool = False
    """Whether every record ends inside the array of a JSON object that wraps the rows."""
    header: tuple[str, ...] = ()
    """As in a `Position`. It is the same for all of them."""

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, index: int) -> bytes:
        return self.text[self.bounds[index] : self.bounds[index + 1]]

    def __iter__(self) -> Iterator[bytes]:
        bounds = self.bounds.tolist()
        return map(self.text.__getitem__, map(slice, bounds, bounds[1:]))

    def position(self, index: int) -> Position:
        """Where the input stands before this record."""
        mid_line = self.wrapped or (self.mid_line and index == len(self))
        return Position(int(self.offsets[index]), int(self.lines[index]), mid_line, self.header)

    def cut(self, start: int, stop: int) -> Self:
        """The records from `start` up to `stop`."""
        if start == 0 and stop >= len(self):
            return self
        return self.regroup(np.arange(start, min(stop, len(self)) + 1))

    def regroup(self, edges: Indices) -> Self:
        """The records that result from keeping only the boundaries with these indices."""
        first, last = int(edges[0]), int(edges[-1])
        # A slice spares a copy of each array, which would take a tenth of a parse.
        kept = slice(first, last + 1) if len(edges) > last - first else edges
        indices = self.faults if len(self.faults) < last - first else range(first, last)
        inside = [index for index in indices if first <= index < last and index in self.faults]
        groups = (np.searchsorted(edges, inside, "right") - 1).tolist() if inside else []
        return replace(
            self,
            text=self.text[self.bounds[first] : self.bounds[last]],
            bounds=self.bounds[kept] - self.bounds[first],
            offsets=self.offsets[kept],
            lines=self.lines[kept],
            faults={group: self.faults[index] for group, index in zip(groups, inside, strict=True)},
            mid_line=self.mid_line and last == len(self),
        )

    def rewritten(self, substitutions: Iterable[tuple[str, str]]) -> Self:
        """With each RE2 pattern replaced in each record. They are the same object if none is."""
        cells = strings(self.text, self.bounds)
        for pattern, replacement in substitutions:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
        data, bounds = characters(cells)
        text = data[: bounds[-1]].tobytes()
        return (
            self if text == self.text else replace(self, text=text, bounds=bounds.astype(np.int64))
        )

    def in_parts(self, work: Callable[[memoryview], T]) -> list[T]:
        """The results of `work` on consecutive parts of the text, each of whole records."""
        text, bounds = memoryview(self.text), self.bounds
        return self.in_ranges(lambda start, stop: work(text[bounds[start] : bounds[stop]]))

    def in_ranges(self, work: Callable[[int, int], T]) -> list[T]:
        """The same for ranges of records. Arrow releases Python's lock, so threads share them."""
        count = min(pa.cpu_count(), len(self.text) // _WORTH_A_THREAD, len(self))
        if count < 2:
            return [work(0, len(self))]
        first, *others = pairwise(part * len(self) // count for part in range(count + 1))
        with ThreadPoolExecutor(len(others), "okmflow-reading") as pool:
            results = [pool.submit(work, *each) for each in others]
            return [work(*first), *(result.result() for result in results)]

    def reject(self, origin: str, index: int, reason: str) -> Reject:
        raw = self[index]
        # An element of a JSON array begins with the line breaks that came before it.
        blank = raw[: len(raw) - len(raw.lstrip())] if raw.strip() else b""
        line = int(self.lines[index]) + 1 + blank.count(b"\n")
        text = raw[blank.rfind(b"\n") + 1 :][: 4 * RAW_CHARACTERS + 8].decode(errors="ignore")
        text = text.rstrip("\r\n")
        if len(text) > RAW_CHARACTERS:
            text, reason = text[:RAW_CHARACTERS], f"{reason} (its text is cut short here)"
        return Reject(origin, line, reason, text)


@dataclass(frozen=True)
class Rows:
    """What a parser made of the records up to `stop`, all under one set of types."""

    stop: int
    types: Types
    good: Indices
    """For each row, the index of its record. Records neither here nor in `bad` were blank."""
    bad: list[tuple[int, str]]
    batch: Callable[[], pa.RecordBatch]
    """Built on demand, since the survey and the judgement have no use for it."""


class Splitter(Protocol):
    def split(self, data: bytes, *, final: bool = False) -> Iterator[Records]:
        """The records that these next bytes complete. With `final`, there are no more bytes."""

    def abandon(self) -> Iterator[Records]:
        """The rest of an input that was cut off, in which an unfinished record is a bad one."""


class Parser(Protocol):
    def parse(self, records: Records, types: Types) -> Iterator[Rows]:
        """Account for every record, in order, widening `types` from the row that needs it."""

    def pattern(self, types: Types) -> str | None:
        """An RE2 pattern that matches a record only if it would leave `types` as they are."""


def subheader_fault() -> str:
    return (
        f"it looks like a second line of the header, such as units; with {spell_option('header')} "
        "set it is a row"
    )
