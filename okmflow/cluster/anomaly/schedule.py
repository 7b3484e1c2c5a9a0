"""At which rows the reference is renewed. It knows only p-values and row counts.

A renewal waits for a burst of flagged rows to end, since the first of them would hide the rest. It
comes early once they have ended, or if they go on, since they may be usual from now on.
"""

from dataclasses import dataclass

import numpy as np

from ..results import FloatArray

_FLAGGED = 0.01
_ROWS_PER_FLAG = 50  # flags count as a burst by how far they exceed one in so many rows
_YOUNG = 16  # or one in the rows so far over this, since a young model has yet to meet small groups
_CALM = 2
_SHORTEST_BURST, _LONGEST_BURST = 128, 8192
_LONGEST_WAIT = 256
_PAUSE = 32  # rows without a flag, which end a burst
_BRIEF = 16  # a burst that has ended brings a renewal if it is one in so many of the longest
_FIRST_PERIOD, _LEAST_PERIOD, _USUAL_PERIOD, _MOST_AT_ONCE = 8, 16, 128, 1 << 16


@dataclass
class Schedule:
    seen: int = 0
    renewed_at: int = 0
    period: int = _FIRST_PERIOD
    longest_burst: int = _SHORTEST_BURST
    excess: int = 0
    """Page's cumulative sum of the flags, in rows."""
    flagged_at: int = 0

    @property
    def rows_ahead(self) -> int:
        """How many are worth scoring in one go."""
        return min(max(self.renewed_at + self.period - self.seen, _USUAL_PERIOD), _MOST_AT_ONCE)

    def advance(self, p: FloatArray) -> tuple[int, bool]:
        """Count rows until a renewal is due. Returns how many, and whether one is."""
        if not len(p):
            return 0, False
        per_flag = min(max(self.renewed_at // _YOUNG, 4), _ROWS_PER_FLAG)
        is_flagged, numbers = p < _FLAGGED, self.seen + 1 + np.arange(len(p))
        flagged_at = np.maximum.accumulate(np.where(is_flagged, numbers, self.flagged_at))
        sums = self.excess + np.cumsum(is_flagged * per_flag - 1)
        excess = sums - np.minimum(np.minimum.accumulate(sums), 0)
        longest = self.longest_burst * per_flag
        is_due = excess >= np.where(numbers - flagged_at < _PAUSE, longest, longest // _BRIEF)
        first = self.renewed_at + self.period - self.seen - 1
        is_due[max(first, 0) :] |= excess[max(first, 0) :] <= _CALM * per_flag
        is_due[first + _LONGEST_WAIT :] = True
        last = int(is_due.argmax()) if is_due.any() else len(p) - 1
        self.seen, self.excess = self.seen + last + 1, int(excess[last])
        self.flagged_at = int(flagged_at[last])
        return last + 1, bool(is_due[last])

    def restart(self, rows: float, half_life: float | None) -> None:
        """After a renewal, at which the sample stood for so many rows."""
        usual = max(min(_USUAL_PERIOD, (half_life or np.inf) / 4), _LEAST_PERIOD)
        # After an early renewal the data is changing, so the next ones come soon too.
        longest = min(rows / 8, 1.25 * (self.seen - self.renewed_at))
        self.period = int(max(min(7 * self.seen, usual), longest, 1))
        self.longest_burst = int(min(max(rows / 512, _SHORTEST_BURST), _LONGEST_BURST))
        self.renewed_at, self.excess = self.seen, 0
