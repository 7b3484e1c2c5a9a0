"""Measuring, adding, joining and removing weighted points."""

import numpy as np

from okmflow.cluster.layout import WIDTH_STEP, Floats, Points

from .compiler import kernel
from .pointers import offset
from .simd import doubles, load, store, total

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
def smaller(a: int, b: int) -> int:
    """numba compiles `min` anew for each use, which is slow."""
    return a if a < b else b


@kernel
def copy(source: Floats, target: Floats, length: int) -> None:
    for j in range(0, length, WIDTH_STEP):
        store(target, j, load(source, j))


@kernel
def clear(target: Floats, length: int) -> None:
    for j in range(0, length, WIDTH_STEP):
        store(target, j, doubles(0.0))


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
def closest(points: Points, table: Floats, count: int, row: Floats) -> int:
    """The first of the `count` rows of `table` that is nearest to `row`, by looking at each."""
    best, shortest = 0, np.inf
    for index in range(count):
        squared = distance(points, row, offset(table, index * points.width))
        if squared < shortest:
            best, shortest = index, squared
    return best


@kernel
def append(points: Points, row: Floats, identity: int, time: int) -> int:
    """Add a point that holds no row yet, and return its index."""
    index = points.count
    start = index * points.width
    copy(row, offset(points.position, start), points.width)
    copy(row, offset(points.mean, start), points.width)
    clear(offset(points.error, start), points.width)
    points.weight[index] = 0.0
    points.id[index] = identity
    points.time[index] = time
    points.echo[index] = 0.0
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
def hand_over(points: Points, giver: int, taker: int) -> None:
    """Move all that one point holds to another, and mark it as removed."""
    given, taken = giver * points.width, taker * points.width
    if points.weight[giver] > 0:
        absorb(points, taker, offset(points.mean, given), points.weight[giver])
    for j in range(0, points.width, WIDTH_STEP):
        errors = load(points.error, taken + j) + load(points.error, given + j)
        store(points.error, taken + j, errors)
    points.weight[giver] = REMOVED


@kernel
def join(points: Points, a: int, b: int) -> int:
    """Make two points one, at their mean and with the heavier one's id. Returns its index."""
    taker, giver = (a, b) if points.weight[a] >= points.weight[b] else (b, a)
    hand_over(points, giver, taker)
    if points.time[giver] > points.time[taker]:
        points.time[taker] = points.time[giver]
    copy(offset(points.mean, taker * points.width), position(points, taker), points.width)
    return taker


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
            points.echo[kept] = points.echo[index]
        kept += 1
    points.count = kept
