"""What a model returns, raises and warns of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

BoolArray: TypeAlias = NDArray[np.bool_]
FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
Weights: TypeAlias = FloatArray | None


class Assignment(NamedTuple):
    """Five values for each row, by the model as it stood before that row."""

    cluster: IntArray
    """Its number: 0 to k − 1, unless k has fallen and left gaps."""
    cluster_distance: FloatArray
    """The distance to that cluster's center."""
    center_id: IntArray
    """The nearest center of the summary. Ids are never reused."""
    online_loss: FloatArray
    """The squared distance to that center, which is the paper's loss."""
    novelty: FloatArray
    """That loss over the median of recent ones."""

    def __getattr__(self, name: str) -> Any:
        hint = ". Make the model with anomaly=True" * (name in ScoredAssignment._fields)
        raise AttributeError(f"'Assignment' object has no attribute {name!r}{hint}")


class ScoredAssignment(NamedTuple):
    """What a model with `anomaly=True` gives: an `Assignment`'s five values, and three more."""

    cluster: IntArray
    cluster_distance: FloatArray
    center_id: IntArray
    online_loss: FloatArray
    novelty: FloatArray
    anomaly_score: FloatArray
    """How far the row is from the bulk of the data. Most usual rows are below 1."""
    anomaly_p: FloatArray
    """The share of earlier rows that score at least as high. It is NaN for the first 64 rows."""
    anomaly_reason: NDArray[np.object_]
    """Which column is strangest, and what is usual in it. It is None where p is above 0.05."""


def scored(labels: Assignment, *anomalies: Any) -> Assignment:
    return cast(Assignment, ScoredAssignment(*labels, *anomalies))


def joined(parts: Sequence[Assignment]) -> Assignment:
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Solution:
    """At most k clusters of all that a model has seen."""

    centers: FloatArray
    """In the input's units."""
    sizes: FloatArray
    """The rows in each cluster, or their weight, as the summary divides them."""
    cost_bound: float
    """Without `half_life`, the rows' squared distances to these centers sum to at most this."""
    labels: IntArray
    """For each of the model's `centers`, the place of its cluster in `centers` here."""
    units: FloatArray
    """What each feature is divided by before a distance is taken."""
    constant_features: BoolArray | None = None
    """Under `scale="standard"`, which features have not varied, and so count for nothing."""
    numbers: IntArray = field(default_factory=lambda: np.empty(0, np.int64))
    """The `cluster` that rows get from each center, rising. It has gaps only if k has fallen."""

    def __post_init__(self) -> None:
        if len(self.numbers) != len(self.centers):
            object.__setattr__(self, "numbers", np.arange(len(self.centers)))


class KChoice(NamedTuple):
    """How the k that a model chose compares with others, on all that it has seen."""

    k: int
    score: float
    """Higher is better. Rows that are spread evenly score about 0."""
    runners_up: dict[int, float]
    """The best other values of k, with their scores, best first."""
    is_clear: bool
    """Whether the rows fall into groups. If not, the clusters only divide them up."""


class History(NamedTuple):
    """Evenly spaced samples of a model's life, and its present."""

    rows: IntArray
    total_loss: FloatArray
    n_centers: IntArray


class NotFittedError(ValueError):
    """The model has seen no row."""


class CapacityError(RuntimeError):
    """In `paper` mode, the rows would take the summary past `max_centers`."""


class GrowthWarning(UserWarning):
    """`paper` mode's state grows with the input."""
