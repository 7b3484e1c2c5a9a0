"""Puts one trait of a cluster into words."""

import re

import numpy as np

from okmflow.prepare import Column
from okmflow.spelling import shortened

from .contrast import Contrast

SHORT_VECTOR = 4
"""The coordinates of a vector up to this length mean something, as those of a place do."""

_YES, _NO = {"yes", "true"}, {"no", "false"}
_PREDICATE = re.compile(r"(?i:is|has|was|can)(?![a-z])|.*[a-z]{3}ed$")
_COMMON = 0.1  # of all rows. That a cluster lacks a rarer level is no news.


def can_be_denied(contrast: Contrast, feature: int) -> bool:
    """Of two levels the other is better named, and `not No internet service` reads badly."""
    is_yes = (contrast.level(feature) or "").lower() in _YES
    return len(contrast.column_of[feature].levels) != 2 and not (
        is_yes or contrast.is_negative(feature) or contrast.mean[feature] < _COMMON
    )


def phrase(contrast: Contrast, index: int, feature: int, more_digits: int = 0) -> str:
    """What the cluster at `index` is like in a feature."""
    column = contrast.column_of[feature]
    inside, overall = contrast.centers[index, feature], contrast.mean[feature]
    if column.kind == "vector" and not _stands_out(contrast, index, feature):
        return _whole_vector(contrast, index, column, more_digits)
    name = shortened(contrast.name(feature))
    value, usual = (contrast.text(feature, each, more_digits) for each in (inside, overall))
    if not contrast.is_share[feature]:
        return f"{name} {value} against {usual}"

    has, lacks = name, _denied(name)
    if (level := contrast.level(feature)) is not None:
        name = shortened(column.name)
        has, lacks = (f"{name} {word}{shortened(level) or '(empty)'}" for word in ("", "not "))
        if level.lower() in _YES | _NO:
            has = name if level.lower() in _YES else _denied(name)
    words, share = (has, inside) if inside >= overall else (lacks, 1 - inside)
    if share < 0.5:  # it is not true of most rows, so it means little without the usual share
        return f"{has} ({value} against {usual})"
    percent = contrast.text(feature, share, more_digits)
    return words if percent == "100%" and words != name else f"{words} ({percent})"


def _denied(name: str) -> str:
    return f"not {name}" if _PREDICATE.match(name) else f"no {name}"


def _stands_out(contrast: Contrast, index: int, feature: int) -> bool:
    """Whether a coordinate is worth naming. Those of an embedding are not."""
    features = contrast.column_of[feature].features
    squares = (contrast.centers[index] - contrast.mean) ** 2
    return len(features) <= SHORT_VECTOR or bool(squares[feature] > squares[features].sum() / 2)


def _whole_vector(contrast: Contrast, index: int, column: Column, more_digits: int) -> str:
    span = slice(column.features.start, column.features.stop)
    centers = contrast.centers[:, span]
    offset = float(np.linalg.norm(centers[index] - contrast.mean[span]))
    gaps = np.linalg.norm(centers - centers[index], axis=1)
    gaps[index] = np.inf
    distance = f"{float(f'{offset:.{2 + more_digits}g}'):,.12g}"
    nearest = contrast.numbers[int(gaps.argmin())]
    return f"{shortened(column.name)} {distance} from the average and nearest to cluster {nearest}"
