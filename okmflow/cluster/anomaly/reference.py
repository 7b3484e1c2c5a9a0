"""What rows are scored against: a frozen, smaller copy of the summary, in units of its own."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .. import solving, units
from ..inputs import LARGEST
from ..native import calls
from ..native.layout import LANES, LEAST_VARIANCE, Scoring, round_up
from ..native.state import ModelState
from ..parameters import Hyperparameters
from ..results import BoolArray, FloatArray
from .blend import SAYS, TYPICAL, AnyBlend, Blend, GeometricBlend

_FEWEST_CENTERS, _MOST_CENTERS = 96, 512
_LEAST_FLOOR, _FARTHEST = 1e-6, 1e15  # squares must fit float32
_ROUNDING = 1e-6  # of a constant, which float32 may have left in it
_TAIL, _MARGIN = 0.025, 0.5
_USUAL_TAIL = 0.05
_EVEN_ROWS = 256


class Comparison(NamedTuple):
    """How rows differ from their neighbors, by row and feature. The last three are in units."""

    parts: FloatArray
    """Of the squared distance to them."""
    means: FloatArray
    side_means: FloatArray
    """Of those on the side where most are, since a row may lie between two groups."""
    side_deviations: FloatArray


class Reference(NamedTuple):
    origin: FloatArray
    metric: FloatArray
    limit: FloatArray
    """The most units that each feature can be off by."""
    usual: FloatArray
    """The lower and the upper ends of each feature's usual range, in the model's terms."""
    flags: FloatArray
    """1 for each feature that is only ever 0 or 1."""
    centers: FloatArray
    """In units from the origin, the heaviest first."""
    variances: FloatArray
    shares: FloatArray
    floor: float
    """Added to every squared distance, since the summary cannot tell smaller ones apart."""
    rows: float
    """How many the summary holds, after fading."""
    blend: AnyBlend

    @classmethod
    def of(
        cls,
        state: ModelState,
        parameters: Hyperparameters,
        sample: FloatArray,
        weights: FloatArray,
        constant: BoolArray | None = None,
    ) -> Self:
        """If the `constant` features are given, the others keep the model's own units."""
        tails = [_TAIL, 1 - _TAIL, _USUAL_TAIL, 1 - _USUAL_TAIL]
        low, high, *usual = _quantiles(sample, weights, tails)
        held = state.used("summary.weight") > 0
        names = ("summary.mean", "summary.error", "summary.weight")
        arrays = {name: state.used(name)[held] for name in names}
        metric = state.used("summary.metric")
        if constant is None:
            variance = _robust_variance(low, high, *arrays.values())
            constant = units.only_rounding(state) | (metric == 0) | (variance < LEAST_VARIANCE)
            metric = 1 / np.sqrt(np.maximum(variance, LEAST_VARIANCE))
        metric = np.where(constant, 0, metric)
        size = min(max(_FEWEST_CENTERS, 2 * parameters.k), _MOST_CENTERS)
        smaller = solving.condensed(parameters, arrays, metric, size)
        order = np.argsort(-smaller.used("summary.weight"), kind="stable")
        means, errors, sizes = (smaller.used(name)[order] for name in names)

        rows, shares = max(sizes.sum() / state.header.mean_weight, 1), sizes / sizes.sum()
        with np.errstate(over="ignore"):
            centers = ((means - means[0]) * metric).clip(-_FARTHEST, _FARTHEST)
            variances = np.minimum(errors / sizes[:, None] * metric * metric, _FARTHEST)
        floor = _quantiles(variances.sum(axis=1, keepdims=True), shares, [0.5]).item()
        # Beside n equal values, any other lies about √n deviations away.
        metric = np.where(constant, 1 / np.maximum(_ROUNDING * np.abs(means[0]), 1e-150), metric)
        limit = np.where(constant, np.sqrt(rows), _FARTHEST)
        padded = np.minimum(np.arange(round_up(len(shares), 4)), len(shares) - 1)
        shares = np.append(shares, np.zeros(len(padded) - len(shares)))
        of_centers = centers[padded], variances[padded], shares
        flags = ((sample == 0) | (sample == 1) | np.isnan(sample)).all(axis=0).astype(np.float64)
        of_features = means[0], metric, limit, np.array(usual), flags
        unscaled = cls(*of_features, *of_centers, floor, float(rows), Blend(1, 1))
        return unscaled._scaled_to(sample, weights)

    def _scaled_to(self, sample: FloatArray, weights: FloatArray) -> Self:
        distances = self._run(sample, np.full(len(sample), 1 / self.rows), self.blend)[0]
        # Few rows, or equal ones, can have a typical distance of nothing.
        typical = _quantiles(distances.T, weights, TYPICAL).diagonal() + 1 / self.rows
        return self._replace(blend=Blend(*typical.tolist()))

    def squares(self, rows: FloatArray, own: FloatArray | None = None) -> FloatArray:
        """The squared scores of rows, which may have NaN for holes.

        `own` is each one's share of the summary, if it is to be left out.
        """
        return self.blend.squares(*self._run(rows, own, self.blend)[0])

    def compare(self, rows: FloatArray, own: FloatArray | None = None) -> Comparison:
        # The very nearest rows may be anomalies too, and would not show what is usual.
        blend = GeometricBlend()
        distances, tiles = self._run(rows, own, blend, explains=True)
        squares = blend.squares(*distances)
        found = tiles.transpose(2, 0, 3, 1).reshape(4, -1, len(self.origin))[:, : len(rows)]
        return Comparison(np.fmax(found[0], 0) * squares[:, None], *found[1:])

    def _run(
        self, rows: FloatArray, own: FloatArray | None, blend: AnyBlend, *, explains: bool = False
    ) -> tuple[FloatArray, NDArray[Any]]:
        """The near and the wide distances, and the tiles of the comparisons."""
        rows = np.require(rows, np.float64, "A")
        count, features = self.centers.shape
        padded, floor = round_up(len(rows), LANES), self.floor + _LEAST_FLOOR
        neighborhoods = blend.neighborhoods(self.rows)
        enough = neighborhoods[-1] + (0 if own is None else 1.5 / self.rows)
        means = np.empty((2, padded), np.float32)
        compared = np.empty((padded // LANES * explains, features, 4, LANES), np.float32)
        calls.run(
            "score",
            Scoring,
            count=count,
            n_heavy=min(int(self.shares.cumsum().searchsorted(enough)) + 1, count),
            features=features,
            origin=self.origin,
            metric=self.metric,
            limit=self.limit,
            centers=self.centers.astype(np.float32),
            variances=self.variances.astype(np.float32) if explains else None,
            shares=self.shares.astype(np.float32),
            floor=floor,
            neighborhoods=neighborhoods,
            says=SAYS,
            rows=rows,
            n_rows=len(rows),
            padded_rows=padded,
            row_stride=rows.strides[0] // 8,
            feature_stride=rows.strides[1] // 8,
            is_held_out=own is not None,
            own=own,
            explains=explains,
            means=means,
            compared=compared,
            columns=np.zeros((features, LANES), np.float32),
            distances=np.empty((count, LANES), np.float32),
            pulls=np.empty((count, LANES), np.float32),
            reaches=np.empty(LANES, np.float32),
            own_shares=np.zeros(LANES, np.float32),
            own_distances=np.zeros(LANES, np.float32),
        )
        return np.maximum(means[:, : len(rows)], floor, dtype=np.float64), compared


def _quantiles(rows: FloatArray, weights: FloatArray, shares: list[float]) -> FloatArray:
    """Of each column, without its NaNs."""
    totals = weights.cumsum()
    even = totals[:-1].searchsorted((np.arange(_EVEN_ROWS) + 0.5) / _EVEN_ROWS * totals[-1])
    ordered = np.sort(rows[even], axis=0)
    places = np.outer(shares, (~np.isnan(ordered)).sum(axis=0)).astype(np.int64)
    return np.take_along_axis(ordered, places, axis=0)


def _robust_variance(
    low: FloatArray, high: FloatArray, means: FloatArray, errors: FloatArray, weights: FloatArray
) -> FloatArray:
    """With wild values clipped, or one of them would hide all later ones in its feature."""
    margin = np.where(high > low, _MARGIN * (high - low), np.inf)
    deviations = np.minimum(np.sqrt(errors / weights[:, None]), LARGEST)  # errors can overflow
    # Two points stand for each center's rows, and have their mean and variance.
    points = np.stack([means - deviations, means + deviations]).clip(low - margin, high + margin)
    points -= points[0, weights.argmax()].copy()
    shares = weights[:, None] / (2 * weights.sum())
    mean = (points * shares).sum(axis=(0, 1))
    return np.asarray((np.square(points - mean) * shares).sum(axis=(0, 1)))
