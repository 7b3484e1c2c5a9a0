"""Measuring, adding, joining and removing weighted points. It knows nothing of a model."""

import math

import numpy as np

from ..native.compiler import kernel, offset
from ..native.layout import WIDTH_STEP, Floats, Integers, Points
from ..native.simd import doubles, load, store, total

REMOVED = -1.0  # the weight of a point until `close_gaps`
# Only a tiny deviation under `scale: standard` gets here. Sums of such losses still fit a float.
FARTHEST = 1e290


@kernel
def draw(seed: int, index: int) -> float:
    """A uniform number in [0, 1) that depends on nothing else: the SplitMix64 generator."""
    bits = np.uint64(seed) + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def copy(source: Floats, target: Floats, length: int) -> None:
    for j in range(0, length, WIDTH_STEP):
        store(target, j, load(source, j))


@kernel
def position(points: Points, index: int) -> Floats:
    return offset(points.position, index * points.width)


@kernel
def distance(points: Points, a: Floats, b: Floats) -> float:
    """The squared distance, by the metric of `points`."""
    squares = doubles(0.0)
    for j in range(0, points.width, WIDTH_STEP):
        difference = (load(a, j) - load(b, j)) * load(points.metric, j)
        squares = squares + difference * difference
    squared: float = total(squares)
    return squared if squared < FARTHEST else FARTHEST


@kernel
def gap_to(points: Points, table: Floats, index: int, row: Floats) -> float:
    """The distance, not squared, from one row of `table`."""
    return math.sqrt(distance(points, row, offset(table, index * points.width)))


@kernel
def closest(points: Points, table: Floats, count: int, row: Floats) -> int:
    """The first of the `count` rows of `table` that is nearest to `row`, by looking at each."""
    best, shortest = 0, np.inf
    for index in range(count):
        squared = distance(points, row, offset(table, index * points.width))
        if squared < shortest:
            best, shortest = index, squared
    return best


@kernel
def is_covered(
    points: Points, table: Floats, count: int, row: Floats, reach: float, guess: Integers
) -> bool:
    """Whether one of the rows of `table` is within reach. `guess[0]` is tried first, or mended."""
    surely = 0.99 * reach * reach  # spares most rows a square root
    if guess[0] < count and distance(points, row, offset(table, guess[0] * points.width)) < surely:
        return True
    guess[0] = closest(points, table, count, row)
    return count > 0 and gap_to(points, table, guess[0], row) <= reach


@kernel
def append(points: Points, row: Floats, identity: int, time: int) -> int:
    """Add a point that holds no row yet, and return its index."""
    index = points.count
    start = index * points.width
    copy(row, offset(points.position, start), points.width)
    copy(row, offset(points.mean, start), points.width)
    for j in range(0, points.width, WIDTH_STEP):
        store(points.error, start + j, doubles(0.0))
    points.weight[index] = 0.0
    points.id[index] = identity
    points.time[index] = time
    points.fingerprint[index] = 0.0
    points.count += 1
    return index


@kernel
def absorb(points: Points, index: int, mean: Floats, weight: float) -> None:
    """Add `weight` rows at `mean` to a point, by Welford's update, which no offset upsets."""
    held = points.weight[index]
    own_mean = offset(points.mean, index * points.width)
    own_error = offset(points.error, index * points.width)
    points.weight[index] = held + weight
    if held == 0:
        copy(mean, own_mean, points.width)
        return
    share = weight / (held + weight)
    for j in range(0, points.width, WIDTH_STEP):
        difference = load(mean, j) - load(own_mean, j)
        store(own_mean, j, load(own_mean, j) + difference * doubles(share))
        store(own_error, j, load(own_error, j) + difference * difference * doubles(held * share))


@kernel
def transfer(points: Points, source: int, target: int) -> None:
    """Move all that one point holds to another, and mark it as removed."""
    given, taken = source * points.width, target * points.width
    if points.weight[source] > 0:
        absorb(points, target, offset(points.mean, given), points.weight[source])
    for j in range(0, points.width, WIDTH_STEP):
        errors = load(points.error, taken + j) + load(points.error, given + j)
        store(points.error, taken + j, errors)
    points.weight[source] = REMOVED


@kernel
def join(points: Points, a: int, b: int) -> int:
    """Make two points one, at their mean and with the heavier one's id. Returns its index."""
    target, source = (a, b) if points.weight[a] >= points.weight[b] else (b, a)
    transfer(points, source, target)
    if points.time[source] > points.time[target]:
        points.time[target] = points.time[source]
    copy(offset(points.mean, target * points.width), position(points, target), points.width)
    return target


@kernel
def close_gaps(points: Points) -> None:
    kept, width = 0, points.width
    for index in range(points.count):
        if points.weight[index] == REMOVED:
            continue
        if kept < index:
            for j in range(0, width, WIDTH_STEP):
                source, target = index * width + j, kept * width + j
                store(points.position, target, load(points.position, source))
                store(points.mean, target, load(points.mean, source))
                store(points.error, target, load(points.error, source))
            points.weight[kept] = points.weight[index]
            points.id[kept] = points.id[index]
            points.time[kept] = points.time[index]
            points.fingerprint[kept] = points.fingerprint[index]
            points.cover[kept] = points.cover[index]
        kept += 1
    points.count = kept


@kernel
def total_weight(points: Points) -> float:
    weight = 0.0
    for index in range(points.count):
        weight += points.weight[index]
    return weight


@kernel
def own_error(points: Points) -> float:
    """The squared distances of all rows to the means of the points that hold them."""
    errors = doubles(0.0)
    for start in range(0, points.count * points.width, points.width):
        for j in range(0, points.width, WIDTH_STEP):
            metric = load(points.metric, j)
            errors = errors + load(points.error, start + j) * metric * metric
    return float(total(errors))
