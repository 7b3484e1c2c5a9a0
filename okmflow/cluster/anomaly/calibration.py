"""From scores to p, by a weighted sample of earlier rows. It knows neither rows nor models.

The sample has every one of the strangest rows, and ever fewer of the others, each standing for
those around it. So p is about as exact at 0.0001 as at 0.1, and the size grows as a logarithm.
"""

from typing import NamedTuple, Self

import numpy as np

from ..native import calls
from ..native.layout import Ranking
from ..results import FloatArray, IntArray

_TAIL_DETAIL = 32  # a row of the sample stands for itself, and one in so many of those above it
_BULK_DETAIL = 128  # and for at most one in so many of all rows
_FITTED_TAIL = 16
_ROWS_PER_POWER = 64  # the first rows of a stream are often more alike than those to come
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Calibration(NamedTuple):
    scores: FloatArray
    """Rising."""
    shares: FloatArray
    """Of the rows that score at least that much. The last one is for a score above them all."""
    decay: float
    """Beyond the highest score, p falls as this power of the score."""

    @classmethod
    def of(cls, scores: FloatArray, weights: FloatArray, seen: int) -> Self:
        """The scores are falling, and are a sample of `seen` rows."""
        above = weights.cumsum()
        # The next row is as likely to fall in any of the n + 1 gaps, so half a row is added.
        shares = np.append(above[::-1] + 0.5, min(weights[0], 1) / 2 + 0.5) / (above[-1] + 0.5)
        tail = np.log(scores[: min(_FITTED_TAIL, len(scores) // 4) + 1])
        hill = float((tail - tail[-1]).sum()) / max(len(tail) - 1, 1)
        steepest = min(max(seen / _ROWS_PER_POWER, 1), 100)
        return cls(scores[::-1].copy(), shares, 1 / max(hill, 1 / steepest))

    def p(self, scores: FloatArray) -> FloatArray:
        marks, scores = (np.require(each, np.float64, ["A", "C"]) for each in (self.scores, scores))
        places = np.zeros(len(scores), np.int64)
        sizes = {"n_marks": len(marks), "n_values": len(scores)}
        calls.run("rank", Ranking, marks=marks, values=scores, ranks=places, **sizes)
        p: FloatArray = self.shares[places]
        if len(beyond := np.flatnonzero(places == len(self.scores))):
            p[beyond] *= (self.scores[-1] / scores[beyond]) ** self.decay
        return p


def draws(numbers: IntArray) -> FloatArray:
    """For each whole number, one in [0, 1). Those of any run of them are spread evenly."""
    return np.asarray(
        (numbers.view(np.uint64) * _GOLDEN >> np.uint64(11)).view(np.int64) * 2.0**-53
    )


def chances(p: FloatArray, n_rows: int) -> FloatArray:
    """With which each of so many new rows should join the sample. NaN gives 1."""
    return np.fmin(_TAIL_DETAIL / (_TAIL_DETAIL + p * n_rows) + _BULK_DETAIL / n_rows, 1)


def thinned(scores: FloatArray, weights: FloatArray, seed: int) -> tuple[IntArray, FloatArray]:
    """Which rows to keep, the strangest first, and their weights. No row's expected one changes."""
    order = np.argsort(-scores, kind="stable")
    totals = np.append(0, weights[order].cumsum())
    middles = (totals[1:] + totals[:-1]) / 2
    strata = _TAIL_DETAIL * np.log1p(middles / _TAIL_DETAIL) + _BULK_DETAIL * middles / totals[-1]
    edges = np.append(np.flatnonzero(np.diff(strata.astype(np.int64), prepend=-1)), len(order))
    sums = np.add.reduceat(weights[order], edges[:-1])
    drawn = totals[edges[:-1]] + sums * draws(seed + np.arange(len(sums)))
    chosen = (totals.searchsorted(drawn, "right") - 1).clip(edges[:-1], edges[1:] - 1)
    return order[chosen], sums
