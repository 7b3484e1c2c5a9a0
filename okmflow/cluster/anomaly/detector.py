"""Scores rows while a model learns them, and keeps the sample. Subclasses know what a row is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..inputs import part_of
from ..results import Assignment, FloatArray, IntArray, Weights, joined, scored
from .calibration import Calibration, chances, draws, thinned
from .reference import Reference
from .schedule import Schedule

if TYPE_CHECKING:
    from ..model import OnlineCluster

Rows = TypeVar("Rows")

_FEWEST_ROWS = 64  # for a p
_ESTIMATE_LASTS = 512
_EXPLAINED = 0.05
_MOST_PIECES, _MOST_UNSCORED = 64, 4096
_SLICE_VALUES = 1 << 20
_DRAWS = 4096  # at most, unless there are more centers


class Detector(ABC, Generic[Rows]):
    """Its model passes rows that can be sliced. `Rows` is the form in which they are stored."""

    def __init__(self) -> None:
        self.schedule = Schedule()
        self.reference: Reference | None = None
        self.calibration: Calibration | None = None
        self.pieces: list[tuple[Rows, IntArray, FloatArray]] = []
        """The sample: rows, their numbers in the stream, and their weights at the last renewal."""

    @abstractmethod
    def _stored(self, model: Any, rows: Any) -> Rows: ...

    @abstractmethod
    def _take(self, rows: Rows, places: IntArray) -> Rows: ...

    @abstractmethod
    def _join(self, parts: Sequence[Rows]) -> Rows: ...

    @abstractmethod
    def _fit(self, model: Any, sample: Rows, weights: FloatArray) -> None:
        """Set the reference."""

    @abstractmethod
    def _fit_to_features(self, model: Any, features: FloatArray, weights: FloatArray) -> None:
        """Likewise, by rows that are in the model's features."""

    @abstractmethod
    def _squares(self, rows: Rows, own: FloatArray | None) -> FloatArray:
        """The squared scores."""

    @abstractmethod
    def _reasons(self, model: Any, rows: Rows, own: FloatArray | None) -> list[str | None]: ...

    @abstractmethod
    def _packed(self, model: Any, rows: Rows | None) -> bytes:
        """With whatever else the subclass keeps."""

    @abstractmethod
    def _unpacked(self, model: Any, data: bytes, n_rows: int) -> Rows:
        """Raises ValueError if they do not suit the model and the reference."""

    def update(
        self,
        model: "OnlineCluster",
        rows: Any,
        weights: Weights,
        learn: Callable[[Any, Weights], Assignment | None],
    ) -> Assignment | None:
        """Score the rows, and have the model learn them. If `learn` gives labels, add to those."""
        results, start = [], 0
        while start < len(rows):
            at = slice(start, start + min(self.schedule.rows_ahead, self._rows_at_once))
            stored = self._stored(model, rows[at])
            scores, p = self._scores(stored, len(rows[at]))
            count, is_due = self._observe(stored, p, part_of(weights, at))
            at = slice(start, start := start + count)
            if (labels := learn(rows[at], part_of(weights, at))) is not None:
                reasons = self._explained(model, stored, p[:count])
                results.append(scored(labels, scores[:count], p[:count], reasons))
            if is_due:
                self.renew(model)
        return joined(results) if results else None

    def predict(
        self, model: "OnlineCluster", rows: Any, labels: Assignment, are_learned: bool = False
    ) -> Assignment:
        share = 1 / self.reference.rows if self.reference and are_learned else 0
        parts = [(np.empty(0), np.empty(0), np.empty(0, object))]
        for start in range(0, len(rows), self._rows_at_once):
            part = rows[start : start + self._rows_at_once]
            stored, own = self._stored(model, part), np.full(len(part), share) if share else None
            scores, p = self._scores(stored, len(part), own)
            parts.append((scores, p, self._explained(model, stored, p, own)))
        return scored(labels, *map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _rows_at_once(self) -> int:
        features = len(self.reference.origin) if self.reference else 1
        return _SLICE_VALUES // max(features, 16) + 1

    def _scores(
        self, rows: Rows, count: int, own: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        scores = np.sqrt(self._squares(rows, own)) if self.reference else np.zeros(count)
        return scores, self.calibration.p(scores) if self.calibration else np.full(count, np.nan)

    def _explained(
        self, model: Any, rows: Rows, p: FloatArray, own: FloatArray | None = None
    ) -> NDArray[np.object_]:
        reasons = np.empty(len(p), object)
        if len(strange := np.flatnonzero(p <= _EXPLAINED)):
            own = None if own is None else own[strange]
            reasons[strange] = self._reasons(model, self._take(rows, strange), own)
        return reasons

    def _observe(self, rows: Rows, p: FloatArray, weights: Weights) -> tuple[int, bool]:
        """Sample the rows up to the next renewal. Returns how many, and whether it is due."""
        schedule, before = self.schedule, self.schedule.seen
        counted = np.arange(len(p)) if weights is None else np.flatnonzero(weights)
        count, is_due = schedule.advance(of_counted := p if weights is None else p[counted])
        numbers = before + 1 + np.arange(count)
        chance = chances(of_counted[:count], schedule.period)
        if len(kept := np.flatnonzero(draws(numbers) < chance)):
            self.pieces.append((self._take(rows, counted[kept]), numbers[kept], 1 / chance[kept]))
        if len(self.pieces) > _MOST_PIECES:
            self.pieces = [self.sample]
        return int(counted[count - 1]) + 1 if is_due else len(p), is_due

    @property
    def sample(self) -> tuple[Rows, IntArray, FloatArray]:
        rows, numbers, weights = zip(*self.pieces, strict=True)
        return self._join(rows), np.concatenate(numbers), np.concatenate(weights)

    def _faded(self, half_life: float | None) -> tuple[Rows, IntArray, FloatArray]:
        rows, numbers, weights = self.sample
        ages = self.schedule.seen - np.maximum(numbers, self.schedule.renewed_at)
        return rows, numbers, weights * 0.5 ** (ages / (half_life or np.inf))

    @property
    def is_behind(self) -> bool:
        return self.schedule.seen > self.schedule.renewed_at or not self.calibration

    def renew(self, model: "OnlineCluster", *, is_last: bool = False) -> None:
        """Copy the summary, and score the sample against it. `is_last` gives p to however few."""
        if not self.pieces:
            return
        rows, numbers, weights = self._faded(model.half_life)
        scores, seen = np.zeros(len(weights)), self.schedule.seen
        in_summary = model._state.header.n_seen
        if in_summary:
            self._fit(model, rows, weights)
            assert self.reference
            is_learned = seen - numbers >= model._n_waiting
            own = is_learned * 0.5 ** ((seen - numbers) / (model.half_life or np.inf))
            scores = np.sqrt(self._squares(rows, own / self.reference.rows))
        if in_summary or len(weights) > _MOST_UNSCORED:
            kept, weights = thinned(scores, weights, seen)
            rows, numbers, scores = self._take(rows, kept), numbers[kept], scores[kept]
        self.pieces = [(rows, numbers, weights)]
        if in_summary and (seen >= _FEWEST_ROWS or is_last):
            self.calibration = Calibration.of(scores, weights, seen)
        self.schedule.restart(weights.sum(), model.half_life)

    def estimate(self, model: "OnlineCluster") -> None:
        """For a model that learned without a sample, draw one from the summary to begin with."""
        state, random = model._state, np.random.default_rng(0)
        sizes = state.used("summary.weight") / state.header.mean_weight
        counts = np.minimum(np.ceil(sizes), max(_DRAWS // len(sizes), 1)).astype(np.int64)
        centers = np.repeat(np.arange(len(sizes)), counts)
        variances = (
            state.used("summary.error")[centers] / state.used("summary.weight")[centers, None]
        )
        noise = random.standard_normal(variances.shape) * np.sqrt(variances)
        features = state.used("summary.mean")[centers] + noise
        weights = sizes[centers] / counts[centers]
        self._fit_to_features(model, features, weights)
        assert self.reference
        own = np.full(len(weights), 1 / self.reference.rows)
        scores = np.sqrt(self.reference.squares(features, own))
        kept, weights = thinned(scores, weights, 0)
        self.calibration = Calibration.of(scores[kept], weights, state.header.n_seen)
        self.schedule.period = min(max(state.header.n_seen, _FEWEST_ROWS), _ESTIMATE_LASTS)

    def copy(self) -> Self:
        twin = copy(self)
        twin.schedule, twin.pieces = replace(self.schedule), [*self.pieces]
        return twin

    def absorb(self, model: "OnlineCluster", parts: Sequence[Self]) -> None:
        """Start from the detectors of the models that were merged into `model`."""
        seen = self.schedule.seen = self.schedule.renewed_at = sum(p.schedule.seen for p in parts)
        for part in parts:
            if part.pieces:
                rows, numbers, weights = part._faded(model.half_life)
                self.pieces.append((rows, numbers + seen - part.schedule.seen, weights))
        if self.pieces:
            self.renew(model, is_last=True)
        elif model.n_centers:
            self.estimate(model)
