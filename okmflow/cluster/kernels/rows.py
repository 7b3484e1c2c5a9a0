"""Reading the caller's rows, which may be float32 or float64 and have any strides."""

import math

from okmflow.cluster.layout import Model, Work

from .compiler import kernel
from .pointers import as_singles, offset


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
