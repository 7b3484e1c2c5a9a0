"""The distance to measure of Chazal, Cohen-Steiner and Mérigot, for one row in each vector lane.

That is a row's mean squared distance to the nearest share m of the weight. If the farthest of those
centers is at τ, it equals τ − Σ w·max(τ − d, 0) / m. This is flat in τ at the true one, so a few
bisections can stand in for a sort. No result depends on the lane that a row is in.
"""

import numpy as np

from ..native.compiler import kernel, offset
from ..native.layout import LANES, Ranking, Scoring, Singles
from ..native.simd import if_less, load, minimum, singles, square_root, store

_BISECTIONS = 6


@kernel
def standardise(job: Scoring, first: int, count: int) -> bool:
    """Put rows into the lanes, in the reference's units. Returns whether any has a hole."""
    has_holes = False
    for j in range(job.features):
        values = offset(job.rows, first * job.row_stride + j * job.feature_stride)
        origin, metric, limit = job.origin[j], job.metric[j], job.limit[j]
        for lane in range(count):
            z = (values[lane * job.row_stride] - origin) * metric
            job.columns[j * LANES + lane] = -minimum(limit, -minimum(limit, z))
            has_holes |= z != z
    return has_holes


@kernel
def measure(job: Scoring, has_holes: bool) -> None:
    """The squared distances to all centers, over the features that a row has, plus the floor."""
    zero, columns = singles(0.0), job.columns
    for i in range(job.count):
        center, squares = offset(job.centers, i * job.features), singles(job.floor)
        if has_holes:
            for j in range(job.features):
                gap = load(columns, j * LANES) - singles(center[j])
                squares = squares + if_less(zero, gap * gap, gap * gap, zero)
        else:
            for j in range(job.features):
                gap = load(columns, j * LANES) - singles(center[j])
                squares = squares + gap * gap
        store(job.distances, i * LANES, squares)


@kernel
def hold_out(job: Scoring, first: int, count: int) -> None:
    """Take each row out of its nearest center, whose mean moves away from it as a result."""
    for lane in range(count):
        distances, nearest = offset(job.distances, lane), 0
        for i in range(job.count):
            if distances[i * LANES] < distances[nearest * LANES]:
                nearest = i
        own, share = job.own[first + lane], job.shares[nearest]
        if share > 1.5 * own:
            growth = share / (share - own)
            distances[nearest * LANES] = (
                job.floor + (distances[nearest * LANES] - job.floor) * growth * growth
            )
        job.own_shares[lane] = own if share > 1.5 * own else share
        job.own_distances[lane] = distances[nearest * LANES]


@kernel
def distance_to_measure(job: Scoring, share: float, means: Singles) -> None:
    """Also writes τ. There are a multiple of four centers, and the heaviest come first."""
    d, w, zero = job.distances, job.shares, singles(0.0)
    own = load(job.own_shares, 0)
    wanted, low, high = singles(share) + own, singles(np.inf), zero
    for i in range(0, job.count * LANES, 2 * LANES):
        low = minimum(low, minimum(load(d, i), load(d, i + LANES)))
    for i in range(job.n_heavy):
        high = if_less(high, load(d, i * LANES), load(d, i * LANES), high)
    for _ in range(_BISECTIONS):
        middle, within = square_root(low) * square_root(high), zero
        for i in range(0, job.count, 4):
            first = if_less(load(d, i * LANES), middle, singles(w[i]), zero)
            second = if_less(load(d, (i + 1) * LANES), middle, singles(w[i + 1]), zero)
            third = if_less(load(d, (i + 2) * LANES), middle, singles(w[i + 2]), zero)
            fourth = if_less(load(d, (i + 3) * LANES), middle, singles(w[i + 3]), zero)
            within = within + ((first + second) + (third + fourth))
        low, high = if_less(within, wanted, middle, low), if_less(within, wanted, high, middle)
    reach, nearer = high, zero
    for i in range(0, job.count * LANES, LANES):
        reach = minimum(reach, if_less(load(d, i), low, high, load(d, i)))
    for i in range(job.count):
        nearer = nearer + singles(w[i]) * (reach - minimum(reach, load(d, i * LANES)))
    nearer = nearer - own * (reach - minimum(reach, load(job.own_distances, 0)))
    store(means, 0, reach - nearer / singles(share))
    store(job.reaches, 0, high)


@kernel
def weigh_neighbors(job: Scoring, means: Singles, size: int) -> None:
    """Add to each center's pull on the rows, which is its part in their distances to measure."""
    d, reach, zero, within = job.distances, load(job.reaches, 0), singles(0.0), singles(0.0)
    for i in range(job.count):
        within = within + if_less(reach, load(d, i * LANES), zero, singles(job.shares[i]))
    factor = singles(job.says[size]) / (within * load(means, 0))
    for i in range(job.count):
        pull = if_less(reach, load(d, i * LANES), zero, factor * singles(job.shares[i]))
        store(job.pulls, i * LANES, pull + load(job.pulls, i * LANES) if size else pull)


@kernel
def compare(job: Scoring, j: int, found: Singles) -> None:
    """For one feature, write the four values of a `Comparison`."""
    z, zero = load(job.columns, j * LANES), singles(0.0)
    part = total = moment = above = moment_above = spread = zero
    for i in range(job.count):
        center, pull = singles(job.centers[i * job.features + j]), load(job.pulls, i * LANES)
        part = part + pull * ((center - z) * (center - z))
        total, moment = total + pull, moment + pull * center
        above = above + if_less(z, center, pull, zero)
        moment_above = moment_above + if_less(z, center, pull * center, zero)
    below = total - above
    within = if_less(below, above, above, below)
    mean = if_less(below, above, moment_above, moment - moment_above) / within
    for i in range(job.count):
        center, pull = singles(job.centers[i * job.features + j]), load(job.pulls, i * LANES)
        square = (center - mean) * (center - mean) + singles(job.variances[i * job.features + j])
        pull = if_less(
            z, center, if_less(below, above, pull, zero), if_less(below, above, zero, pull)
        )
        spread = spread + pull * square
    store(found, 0, part)
    store(found, LANES, moment / total)
    store(found, 2 * LANES, mean)
    store(found, 3 * LANES, square_root(spread / within))


@kernel
def score_rows(job: Scoring) -> None:
    for first in range(0, job.n_rows, LANES):
        count = minimum(job.n_rows - first, LANES)
        measure(job, standardise(job, first, count))
        if job.is_held_out:
            hold_out(job, first, count)
        for size in range(2):
            means = offset(job.means, size * job.padded_rows + first)
            distance_to_measure(job, job.neighborhoods[size], means)
            if job.explains:
                weigh_neighbors(job, means, size)
        for j in range(job.features * job.explains):
            compare(job, j, offset(job.compared, 4 * (first * job.features + j * LANES)))


@kernel
def rank_values(job: Ranking) -> None:
    """A binary search without branches, which scores in no order would mispredict."""
    marks, values, ranks, left = job.marks, job.values, job.ranks, job.n_marks
    while left:
        step, left = left - left // 2, left // 2
        for i in range(job.n_values):
            ranks[i] += step * (marks[ranks[i] + step - 1] < values[i])
