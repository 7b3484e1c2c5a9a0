"""The detector of a plain model, whose rows are its features."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..results import FloatArray, IntArray
from .detector import Detector
from .reasons import of_whole_vector, phrases, usual_ranges, vectors_among
from .reference import Reference

if TYPE_CHECKING:
    from ..model import OnlineCluster


@cache
def _unnamed(place: int) -> str:
    return f"feature {place + 1}"


class NumericDetector(Detector[FloatArray]):
    """Under `scale="unit"` a stored row has length 1, and is followed by the length that it had."""

    def _stored(self, model: "OnlineCluster", rows: NDArray[Any]) -> FloatArray:
        if model.scale != "unit":
            return np.asarray(rows, np.float64)
        rows = np.ascontiguousarray(rows, np.float64)
        largest = np.abs(rows).max(axis=1, keepdims=True)
        lengths = largest * np.sqrt(np.square(rows / largest).sum(axis=1, keepdims=True))
        return np.hstack([rows / lengths, lengths])

    def _take(self, rows: FloatArray, places: IntArray) -> FloatArray:
        return rows[places]

    def _join(self, parts: Sequence[FloatArray]) -> FloatArray:
        return np.concatenate(parts)

    def _fit(self, model: "OnlineCluster", sample: FloatArray, weights: FloatArray) -> None:
        features = sample[:, : model.n_features]
        self.reference = Reference.of(model._state, model._parameters, features, weights)

    def _fit_to_features(self, model: Any, features: FloatArray, weights: FloatArray) -> None:
        self._fit(model, features, weights)

    def _squares(self, rows: FloatArray, own: FloatArray | None) -> FloatArray:
        assert self.reference
        return self.reference.squares(rows, own)

    def _reasons(
        self, model: "OnlineCluster", rows: FloatArray, own: FloatArray | None
    ) -> list[str | None]:
        assert self.reference
        compared = self.reference.compare(rows, own)
        at = np.arange(len(rows)), compared.parts.argmax(axis=1)
        numbers, is_local = usual_ranges(self.reference, rows, compared, at)
        if model.scale == "unit":
            numbers *= rows[:, -1]
        given = model.feature_names
        name_of = given.__getitem__ if given else _unnamed
        reasons = phrases(list(map(name_of, at[1].tolist())), numbers, is_local)
        for name, span in vectors_among(given or ()):
            blamed = np.flatnonzero((span.start <= at[1]) & (at[1] < span.stop)), span
            for row, why in of_whole_vector(name, self.reference, rows, compared, blamed).items():
                reasons[row] = why
        return reasons

    def _packed(self, model: "OnlineCluster", rows: FloatArray | None) -> bytes:
        return b"" if rows is None else rows.tobytes()

    def _unpacked(self, model: "OnlineCluster", data: bytes, n_rows: int) -> FloatArray:
        if self.reference and len(self.reference.origin) != model.n_features:
            raise ValueError("its reference has other features")
        return np.frombuffer(data).reshape(
            n_rows, (model.n_features or 0) + (model.scale == "unit")
        )
