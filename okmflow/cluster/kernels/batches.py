"""From the caller's rows to their assignments. This joins the search to `learn`, and has no rules.

Rows are searched a chunk at a time. While the summary only grows, that needs correcting just for
the centers added since; a row that changes anything else ends the chunk.
"""

import math

from ..native.compiler import as_integers, as_singles, kernel, offset
from ..native.layout import WIDTH_STEP, Model, Work
from ..native.simd import minimum, transpose
from .compact.units import charge_first_variation
from .learn import learn_row
from .novelty import novelty
from .search.chunks import longest_chunk, rows_to_learn, search_chunk
from .search.index import index_appended, is_rebuild_due, rebuild_index
from .search.pruning import search_appended


@kernel
def gather(model: Model, start: int, count: int, work: Work) -> None:
    """Copy the input's rows, float32 or float64 with any strides, into `work.rows`."""
    features = model.summary.features
    row_stride, feature_stride = work.row_stride, work.feature_stride
    rows, width, done = work.rows, model.summary.width, 0
    if row_stride == 1 and features >= WIDTH_STEP and not work.is_single:  # as Arrow has them
        done = count & -WIDTH_STEP
        for block in range(0, features, WIDTH_STEP):
            j = minimum(block, features - WIDTH_STEP)
            columns = offset(work.input, start + j * feature_stride)
            for r in range(0, done, WIDTH_STEP):
                transpose(offset(columns, r), feature_stride, offset(rows, r * width + j), width)
    for r in range(count):
        row, first = offset(rows, r * width), (start + r) * row_stride
        if work.is_single:
            singles = offset(as_singles(work.input), first)
            for j in range(features):
                row[j] = singles[j * feature_stride]
        elif r >= done:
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
def report(model: Model, r: int, at: int, work: Work) -> None:
    """Write a chunk's row r as row `at` of the output, in the columns of an `Assignment`."""
    found = work.found
    if model.has_constants:
        charge_first_variation(model, offset(work.rows, r * model.summary.width), found, r)
    output, stride, loss = offset(work.output, at), work.n_rows, found.to_center[r]
    as_integers(output)[0] = model.clusters.id[found.cluster[r]]
    output[stride] = math.sqrt(found.to_cluster[r])
    as_integers(output)[2 * stride] = model.summary.id[found.center[r]]
    output[3 * stride] = loss
    output[4 * stride] = novelty(model.typical, loss)


@kernel
def learn_rows(model: Model, start: int, end: int, work: Work) -> None:
    """In `paper` mode this stops early once the summary has outgrown `max_centers`."""
    summary, found = model.summary, work.found
    while start < end:
        count = minimum(end - start, rows_to_learn(model))
        gather(model, start, count, work)
        search_chunk(model, count, work)
        for r in range(count):
            row, n_centers = offset(work.rows, r * summary.width), summary.count
            if found.searched < n_centers:
                search_appended(model, row, found, r)
            report(model, r, start, work)
            weight = work.weights[start] if work.is_weighted else 1.0
            start += 1
            if weight == 0:
                continue
            center, loss = found.center[r], found.to_center[r]
            learn_row(model, row, weight, center, loss, found.to_cluster[r], work)
            if summary.count > model.max_centers:
                return
            if summary.count > n_centers and not model.is_stale:
                index_appended(model)
            if model.is_stale or model.moved_at == model.n_seen:
                break
        if is_rebuild_due(model):
            rebuild_index(model, work.tile)


@kernel
def predict_rows(model: Model, start: int, end: int, work: Work) -> None:
    for first in range(start, end, longest_chunk(model)):
        count = minimum(end - first, longest_chunk(model))
        gather(model, first, count, work)
        search_chunk(model, count, work)
        for r in range(count):
            report(model, r, first + r, work)
