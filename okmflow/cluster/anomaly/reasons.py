"""Puts into words what a number is, and what would be usual."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..native.layout import ROUNDING_ERROR
from ..results import BoolArray, FloatArray, IntArray
from .reference import Comparison, Reference

AMONG_NEIGHBORS = " in similar rows"
_WHERE = "", AMONG_NEIGHBORS
_DEVIATIONS = 1.645  # on either side, which hold 90% of a normal distribution
_MARGIN = 0.1  # of the usual range, within which a value is hardly strange in itself
_MOST_DECIMALS = 150
_LONG_VECTOR = 16
_STANDS_OUT = 3  # times the part of the next coordinate


def usual_ranges(
    reference: Reference, rows: FloatArray, compared: Comparison, at: tuple[IntArray, IntArray]
) -> tuple[FloatArray, BoolArray]:
    """For these rows and features: the value and its usual range, and whether that is local.

    It is that of the neighbors if the value is odd only beside the row's other values.
    """
    values, features = rows[at], at[1]
    low, high = overall = reference.usual[:, features]
    margin = _MARGIN * (high - low)
    is_local = ~((values < low - margin) | (values > high + margin))
    metric, origin = reference.metric[features], reference.origin[features]
    mean = origin + compared.side_means[at] / metric
    ends = mean + np.outer([-1, 1], _DEVIATIONS * compared.side_deviations[at] / metric)
    ends = np.fmax(np.fmin(ends, high), low)
    # A range that includes the value would explain nothing.
    ends = np.where((ends[0] <= values) & (values <= ends[1]), mean, ends)
    ends = np.where(
        (reference.flags[features] > 0) & (values * (1 - values) == 0), 1 - values, ends
    )
    return np.vstack([values, np.where(is_local, ends, overall)]), is_local


def vectors_among(names: Sequence[str]) -> Iterator[tuple[str, slice]]:
    """The columns whose coordinates are among these names, as `name[0]`, `name[1]` and so on."""
    for start, first in enumerate(names):
        if first.endswith("[0]"):
            name, end = first.removesuffix("[0]"), start
            while end < len(names) and names[end] == f"{name}[{end - start}]":
                end += 1
            yield name, slice(start, end)


def of_whole_vector(
    name: str,
    reference: Reference,
    rows: FloatArray,
    compared: Comparison,
    blamed: tuple[IntArray, slice],
) -> dict[int, str]:
    """By row, a reason for those that no one coordinate of a long vector explains."""
    at, span = blamed
    if span.stop - span.start <= _LONG_VECTOR:
        return {}
    second, first = np.partition(compared.parts[blamed], -2)[:, -2:].T
    if not len(at := at[first < _STANDS_OUT * second]):
        return {}
    metric = reference.metric[span]
    gaps = rows[at, span] - reference.origin[span] - compared.means[at, span] / metric
    # A center stands for its rows, which lie around it by their variance.
    centers = reference.compare(reference.origin + reference.centers / reference.metric)
    squares = np.square(reference.centers - centers.means) + reference.variances
    usual = np.sqrt(reference.shares @ (squares[:, span] / metric / metric).sum(axis=1))
    return {
        row: f"{name} lies {distance:.4g} from similar rows, usually {usual:.2g}"
        for row, distance in zip(at.tolist(), np.sqrt(np.nansum(gaps * gaps, axis=1)), strict=True)
    }


def phrases(names: Sequence[str], numbers: FloatArray, is_local: BoolArray) -> list[str | None]:
    """`numbers` are the values, the low ends and the high ends, with digits to tell them apart."""
    values, low, high = numbers
    high = np.where(high - low > ROUNDING_ERROR * np.abs(low), high, low)
    with np.errstate(divide="ignore"):
        sizes = np.floor(np.log10(np.abs([high - low, values - values.clip(low, high), values])))
    width, gap, size = np.where(np.isfinite(sizes), sizes, _MOST_DECIMALS)
    of_range = np.where(high > low, np.maximum(1 - width, -gap), 1 - gap)
    scales = 10 ** np.clip([np.maximum(of_range, 1 - size), of_range, of_range], 0, _MOST_DECIMALS)
    rounded = np.rint(numbers * scales) / scales + 0.0
    # Rounded numbers come again and again, and formatting one costs more than finding it.
    distinct, places = np.unique(rounded.ravel(), return_inverse=True)
    texts = np.array([f"{number:.14g}" for number in distinct.tolist()], object)[places]
    facts = *texts.reshape(3, -1).tolist(), (rounded[2] > rounded[1]).tolist(), is_local.tolist()
    return [
        f"{name} {value}, usually {low} to {high}{_WHERE[local]}"
        if is_range
        else f"{name} {value}, usually {low}{_WHERE[local]}"
        for name, value, low, high, is_range, local in zip(names, *facts, strict=True)
    ]
