"""The picture that compares the clusters column by column."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from okmflow.explain.contrast import Contrast
from okmflow.tables import printable

from .charts import MUTED, as_svg, color

MOST_CLUSTERS = 10
_MOST_LINES, _MOST_LEVELS = 14, 3
_REACH = 3.0
_LONGEST_NAME = 34


def comparison(contrast: Contrast) -> str:
    """A line for each feature, with each cluster at its distance from the mean of all rows."""
    largest = np.sort(np.argsort(-contrast.sizes, kind="stable")[:MOST_CLUSTERS])
    features = _telling_features(contrast, largest.tolist())
    effects = contrast.effects[largest][:, features].clip(-_REACH, _REACH)
    figure = Figure((6.2, 0.7 + 0.37 * len(features)))
    axes = figure.subplots()
    lines = np.arange(len(features))
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.hlines(lines, effects.min(axis=0), effects.max(axis=0), "#d0d5dd", linewidth=2)
    # Each cluster has its own height, so that equal ones do not hide each other.
    heights = np.linspace(-0.14, 0.14, len(largest)) * min(len(largest) - 1, 2)
    for index, places, height in zip(largest, effects, heights, strict=True):
        number = contrast.numbers[index]
        axes.scatter(places, lines + height, 105, color(number), edgecolors="white", zorder=3)
        for line, place in enumerate(places):
            font = {"color": "white", "size": 6.5, "weight": "bold"}
            axes.text(place, line + height, str(number), font, ha="center", va="center_baseline")
    for line, feature in enumerate(features):
        values = contrast.centers[largest, feature]
        for at, side, align in (values.argmin(), -1, "right"), (values.argmax(), 1, "left"):
            text, place = contrast.text(feature, values[at]), (effects[at, line], line)
            offset: dict[str, Any] = {"xytext": (9 * side, 0), "textcoords": "offset points"}
            axes.annotate(text, place, ha=align, va="center", size=8, color=MUTED, **offset)
    low, high = min(effects.min(), -0.5), max(effects.max(), 0.5)
    margin = (high - low) * 0.17
    axes.set(xlim=(low - margin, high + margin), ylim=(len(features) - 0.4, -0.6))
    axes.set_yticks(lines, [_label(contrast.name(feature)) for feature in features])
    axes.set_xticks([low, 0, high], ["← less", "all rows", "more →"])
    axes.tick_params(length=0)
    axes.tick_params(axis="y", labelcolor="#1c2430")
    axes.grid(visible=False, axis="x")
    axes.spines[:].set_visible(False)
    return as_svg(figure, "comparison")


def _telling_features(contrast: Contrast, clusters: list[int]) -> list[int]:
    """Those that differ most first, and no share twice under two names."""
    differences = np.sqrt(contrast.shares[clusters]) @ np.abs(contrast.effects[clusters])
    left, chosen = np.ones(len(differences), bool), list[int]()
    ranks = {}
    for feature in contrast.column_of:
        # What rows have is easier to read than what they lack.
        difference = differences[feature] * (0.7 if contrast.is_negative(feature) else 1)
        ranks[feature] = -round(difference, 2), len(contrast.name(feature))
    for feature in sorted(ranks, key=ranks.__getitem__):
        column = contrast.column_of[feature]
        is_full = column.levels and sum(each in column.features for each in chosen) >= _MOST_LEVELS
        if left[feature] and not is_full and len(chosen) < _MOST_LINES:
            chosen.append(feature)
            left &= ~contrast.say_the_same(feature) | ~contrast.is_share
    return chosen


def _label(name: str) -> str:
    """Cut in the middle, since a level's name is at the end."""
    half = _LONGEST_NAME // 2
    return printable(name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}")
