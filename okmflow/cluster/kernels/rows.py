"""From the caller's rows, float32 or float64 with any strides, to their nearest centers."""

import math

from okmflow.cluster.layout import Floats, Model, Work

from .atlas import search_near
from .compiler import kernel
from .pointers import as_integers, as_singles, offset
from .screen import search

# The columns of `work.output`.
CLUSTER, CLUSTER_DISTANCE, CENTER_ID, ONLINE_LOSS, NOVELTY = range(5)


@kernel
def column(work: Work, index: int, start: int) -> Floats:
    return offset(work.output, index * work.n_rows + start)


@kernel
def gather(model: Model, start: int, count: int, work: Work) -> None:
    """Copy the input's rows into `work.rows`, whose padding stays zero."""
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


@kernel
def measure(model: Model, start: int, count: int, work: Work) -> None:
    """Gather into `work.rows`, and search. The output gets indexes and squared distances."""
    rows, probe = work.rows, work.probe
    gather(model, start, count, work)
    cluster, to_cluster = (
        as_integers(column(work, CLUSTER, start)),
        column(work, CLUSTER_DISTANCE, start),
    )
    center, to_center = (
        as_integers(column(work, CENTER_ID, start)),
        column(work, ONLINE_LOSS, start),
    )
    for r in range(count):
        cluster[r], to_cluster[r], center[r], to_center[r] = 0, 0.0, 0, 0.0
    if model.clusters.count:
        search(model.clusters, rows, count, probe, cluster, to_cluster)
    if model.atlas.centers:
        search_near(model, rows, count, cluster, to_cluster, probe, center, to_center)
    elif model.summary.count:
        search(model.summary, rows, count, probe, center, to_center)
