"""Many small models at once, at the cost of one call."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, starmap
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import inputs
from .model import OnlineCluster
from .native import calls
from .results import Assignment, IntArray, joined


def update_groups(
    models: Sequence[OnlineCluster],
    rows: ArrayLike,
    bounds: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    choose_k: bool = True,
) -> Assignment:
    """Have each model learn its own rows, and label them, just as its `update` would.

    Args:
        models: Distinct models with the same arguments, which no other thread is using.
        rows: A 2-D array, sorted by model.
        bounds: Model i gets `rows[bounds[i]:bounds[i + 1]]`, which may not be empty.
        sample_weight: The weight of each row, as for `update`.
        choose_k: False spares models with `k="auto"` their choices, if only `solve` is wanted.

    Examples:
        >>> models = [OnlineCluster(1), OnlineCluster(1)]
        >>> update_groups(models, [[0], [1], [10], [13]], [0, 2, 4]).online_loss.tolist()
        [0.0, 1.0, 0.0, 9.0]
    """
    matrix, edges, most_centers = _checked(models, rows, bounds)
    weights = inputs.as_weights(sample_weight, len(matrix), models[0].mode == "paper")
    # In paper mode any of them may refuse its rows. Python chooses k, and scores anomalies.
    is_choosing = choose_k and models[0].max_k and any(model._chooses_k for model in models)
    if models[0].mode == "paper" or is_choosing or models[0].anomaly:
        return joined(
            [
                model._update(matrix[at], inputs.part_of(weights, at), model._names, choose_k)
                for model, at in _each(models, edges)
            ]
        )
    states = [model._state for model in models]
    growing = [at for at, state in enumerate(states) if state.map.capacity <= most_centers]
    learns = [True] * len(models) if weights is None else np.maximum.reduceat(weights, edges[:-1])
    for at, size in zip(growing, np.diff(edges)[growing].tolist(), strict=True):
        states[at] = states[at].with_room(size, matrix.shape[1])
        if learns[at]:
            models[at]._state = states[at]
    return calls.label_groups("learn", states, matrix, edges, weights)


def predict_groups(
    models: Sequence[OnlineCluster],
    rows: ArrayLike,
    bounds: ArrayLike,
    *,
    are_learned: bool = False,
) -> Assignment:
    """Have each model label its own rows, just as its `predict` would.

    Args:
        models: As for `update_groups`. Each must have learned a row.
        rows: A 2-D array, sorted by model.
        bounds: Model i gets `rows[bounds[i]:bounds[i + 1]]`.
        are_learned: As for `predict`.

    Examples:
        >>> _ = (model := OnlineCluster(1)).update([[0], [2]])
        >>> predict_groups([model, model.copy()], [[1], [4]], [0, 1, 2]).cluster_distance.tolist()
        [0.0, 3.0]
    """
    matrix, edges, _ = _checked(models, rows, bounds)
    if models[0].anomaly:
        pieces = _each(models, edges)
        return joined([model.predict(matrix[at], are_learned=are_learned) for model, at in pieces])
    return calls.label_groups("predict", [model._fitted() for model in models], matrix, edges)


def _each(
    models: Sequence[OnlineCluster], edges: IntArray
) -> Iterator[tuple[OnlineCluster, slice]]:
    return zip(models, starmap(slice, pairwise(edges)), strict=True)


def _checked(
    models: Sequence[OnlineCluster], rows: ArrayLike, bounds: ArrayLike
) -> tuple[NDArray[Any], IntArray, int]:
    """The rows, their bounds, and the largest `max_centers`."""
    matrix, edges = inputs.as_matrix(rows), np.array(bounds, np.int64)
    if not (
        len(models) > 0
        and edges.shape == (len(models) + 1,)
        and (edges[0], edges[-1]) == (0, len(matrix))
        and (np.diff(edges) > 0).all()
    ):
        raise ValueError(
            "`bounds` must rise from 0 to the number of rows, by a step for each model"
        )
    # Neighbors mostly share one tuple, which is quicker to recognize than to hash.
    kinds = {kind for kind, _ in groupby(map(attrgetter("_parameters"), models))}
    if len({(*kind[:2], kind.is_auto) for kind in kinds}) > 1 or len(set(models)) < len(models):
        raise ValueError("the models must be distinct, and have the same `k` and `mode`")
    if len({model._detector is None for model in models}) > 1:
        raise ValueError("either all of the models must have `anomaly`, or none")
    is_unit = any(kind.scale == "unit" for kind in kinds)
    for features in {model._state.map.features for model in models}:
        inputs.check(matrix, features, is_unit)
    return matrix, edges, max(kind.max_centers for kind in kinds)
