"""Reading the caller's rows, which may be float32 or float64 and have any strides."""

import math

from okmflow.cluster.layout import LARGEST_VALUE, Model, Work

from .compiler import kernel
from .simd import as_singles, offset


@kernel
def value(work: Work, place: int) -> float:
    return float(as_singles(work.input)[place]) if work.is_single else float(work.input[place])


@kernel
def first_unusable(model: Model, work: Work) -> int:
    """The index of the first row that cannot be clustered, or the number of rows."""
    for r in range(work.n_rows):
        in_range, nonzero = 0, 0
        for j in range(model.summary.features):
            magnitude = abs(value(work, r * work.row_stride + j * work.feature_stride))
            in_range += magnitude <= LARGEST_VALUE
            nonzero += magnitude > 0
        if in_range < model.summary.features or (model.is_unit and not nonzero):
            return r
    return work.n_rows


@kernel
def gather(model: Model, start: int, count: int, work: Work) -> None:
    """Copy rows into `work.rows`, whose padding stays zero."""
    features = model.summary.features
    row_stride, feature_stride = work.row_stride, work.feature_stride
    for r in range(count):
        row, first = offset(work.rows, r * model.summary.width), (start + r) * row_stride
        if work.is_single:
            singles = offset(as_singles(work.input), first)
            for j in range(features):
                row[j] = singles[j * feature_stride]
        else:
            doubles = offset(work.input, first)
            for j in range(features):
                row[j] = doubles[j * feature_stride]
        if model.is_unit:
            # Dividing by the largest value first keeps the squares within range.
            largest, squares = 0.0, 0.0
            for j in range(features):
                largest = abs(row[j]) if abs(row[j]) > largest else largest
            for j in range(features):
                row[j] /= largest
                squares += row[j] * row[j]
            length = math.sqrt(squares)
            for j in range(features):
                row[j] /= length
