"""Many small models at once, at the cost of one call."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import calls, inputs
from .model import OnlineCluster
from .results import Assignment, IntArray


def update_groups(
    models: Sequence[OnlineCluster], rows: ArrayLike, bounds: ArrayLike
) -> Assignment:
    """Have model i learn `rows[bounds[i]:bounds[i + 1]]`, just as its `update` would.

    The models must be distinct and share their arguments, and no other thread may be using them.
    """
    matrix, edges = _checked(models, rows, bounds)
    if models[0].mode == "paper":  # any of them may refuse its rows
        pieces = zip(models, pairwise(edges), strict=True)
        parts = [model.update(matrix[start:end]) for model, (start, end) in pieces]
        return Assignment(*map(np.concatenate, zip(*parts, strict=True)))
    features = matrix.shape[1]
    sizes = zip(models, np.diff(edges).tolist(), strict=True)
    states = [model._with_room(size, features) for model, size in sizes]
    return calls.label_groups("learn", states, matrix, edges)


def predict_groups(
    models: Sequence[OnlineCluster], rows: ArrayLike, bounds: ArrayLike
) -> Assignment:
    """The same for `predict`."""
    matrix, edges = _checked(models, rows, bounds)
    return calls.label_groups("predict", [model._fitted() for model in models], matrix, edges)


def _checked(
    models: Sequence[OnlineCluster], rows: ArrayLike, bounds: ArrayLike
) -> tuple[NDArray[Any], IntArray]:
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
    kinds = {(model._settings[:2], model._features) for model in models}
    if len({kind for kind, _ in kinds}) > 1 or len(set(map(id, models))) < len(models):
        raise ValueError("the models must be distinct, and have the same `k` and `mode`")
    for _, features in kinds:
        inputs.check_width(matrix, features)
    inputs.check_values(matrix, any(model._settings.scale == "unit" for model in models))
    return matrix, edges
