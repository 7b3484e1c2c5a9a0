"""Lays a model's summary out in two dimensions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from okmflow import OnlineCluster
from okmflow.explain.contrast import Contrast
from okmflow.spelling import shortened

Floats = NDArray[np.float64]

_BULK = 0.98
_REACH = 2.0
"""The view holds the centers within this many times the radius that holds the bulk of the rows."""


class Projection(NamedTuple):
    centers: Floats
    in_view: NDArray[np.bool_]
    """False for the outliers, which would squeeze all other centers into a dot."""
    clusters: Floats
    axes: tuple[str, str]


def project(model: OnlineCluster) -> Projection:
    """One or two features as they are; more, on the summary's first principal components."""
    solution, names = model.clusters, _feature_names(model)
    centers, weights = model.centers, model.weights
    in_view = _near_the_bulk(centers / solution.units, weights)
    if len(names) == 1:
        return Projection(
            np.column_stack([centers, solution.numbers[solution.labels]]),
            in_view,
            np.column_stack([solution.centers, solution.numbers]),
            (_short(names[0]), "cluster"),
        )
    if len(names) == 2:
        return Projection(centers, in_view, solution.centers, (_short(names[0]), _short(names[1])))
    mean = np.average(centers[in_view], axis=0, weights=weights[in_view])
    mean = np.where(np.ptp(centers, axis=0) == 0, centers[0], mean)  # an average is rounded
    centred = (centers - mean) / solution.units
    directions, shares = _principal_components(centred[in_view], weights[in_view])
    return Projection(
        centred @ directions.T,
        in_view,
        (solution.centers - mean) / solution.units @ directions.T,
        (_describe(directions[0], shares[0], names), _describe(directions[1], shares[1], names)),
    )


def _feature_names(model: OnlineCluster) -> list[str]:
    contrast = Contrast(model)
    names = dict.fromkeys(range(model.n_features or 0), "a constant")
    for feature, column in contrast.column_of.items():
        names[feature] = contrast.name(feature)
        if column.kind == "log" and len(names) <= 2:  # the axis then shows the feature's values
            names[feature] = f"log of {column.name}"
    return list(names.values())


def _near_the_bulk(points: Floats, weights: Floats) -> NDArray[np.bool_]:
    middle = np.quantile(points, 0.5, axis=0, weights=weights, method="inverted_cdf")
    distances = np.linalg.norm(points - middle, axis=1)
    radius = np.quantile(distances, _BULK, weights=weights, method="inverted_cdf")
    return np.asarray(distances <= (_REACH * radius or np.inf))


def _principal_components(centred: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The first two directions, and their shares of the variance."""
    weighted = centred / (np.abs(centred).max() or 1) * np.sqrt(weights)[:, None]
    padded = np.vstack([weighted, np.zeros_like(weighted[:1])])  # so that one center gives two
    _, lengths, directions = np.linalg.svd(padded, full_matrices=False)
    # A direction's sign is arbitrary. Let its main feature grow along the axis.
    signs = np.sign(directions[[0, 1], np.abs(directions[:2]).argmax(axis=1)])
    return directions[:2] * signs[:, None], lengths[:2] ** 2 / ((lengths**2).sum() or 1)


def _describe(direction: Floats, share: float, names: Sequence[str]) -> str:
    main = np.argsort(-np.abs(direction), kind="stable")[:3]
    terms = [
        f"{'more' if direction[i] > 0 else 'less'} {_short(names[i])}"
        for i in main
        if abs(direction[i]) >= abs(direction[main[0]]) / 2
    ]
    while len(", ".join(terms)) > 48:  # or the label would be longer than its axis
        terms.pop()
    return f"{', '.join(terms)}  →  ({share:.0%} of variance)"


def _short(name: str) -> str:
    return shortened(name, 18)
