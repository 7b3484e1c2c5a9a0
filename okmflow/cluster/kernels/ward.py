"""Ward's method: merge the two points whose union adds the least squared error."""

import numpy as np

from okmflow.cluster.layout import TILE, Points, Work

from .compiler import kernel
from .points import REMOVED, close_gaps, distance, join, position
from .screen import UNDERFLOW, bound, place, rounding
from .simd import LANES, lanes_at_most, least, load, lowest_bit, minimum, offset, singles, store

_ROUNDING = 1 + 2.0**-20  # of the few float32 steps from a bound on a distance to one on a cost
_STALE = -1


@kernel
def merge_cost(points: Points, a: int, b: int) -> float:
    squared = distance(points, position(points, a), position(points, b))
    return float(squared / (1 / points.weight[a] + 1 / points.weight[b]))


@kernel
def choose_partner(points: Points, index: int, r: int, work: Work) -> None:
    """Find a point's cheapest merge, the first of equals. Row r of the probe has its bounds."""
    bounds, norm = offset(work.probe.bounds, r * work.probe.stride), work.probe.norms[r]
    limit = np.inf
    if norm < np.inf:
        bounds[index] = np.inf
        shift = singles((1 - 2 * rounding(points)) * norm - UNDERFLOW)
        own, lowest = singles(work.lightness[index]), singles(np.inf)
        for block in range(0, points.count, LANES):
            costs = (load(bounds, block) + shift) / (load(work.lightness, block) + own)
            store(bounds, block, costs)
            lowest = minimum(costs, lowest)
        limit = least(lowest)
    else:
        for block in range(0, points.count, LANES):
            store(bounds, block, singles(0.0))
    # The lowest bound's true cost is the limit for a second look.
    for _ in range(2):
        work.partner[index], work.merge_cost[index] = index, np.inf
        for block in range(0, points.count, LANES):
            passed = lanes_at_most(load(bounds, block), singles(limit))
            while passed:
                other = block + lowest_bit(passed)
                passed &= passed - 1
                if other < points.count and other != index and points.weight[other] != REMOVED:
                    cost = merge_cost(points, index, other)
                    if cost < work.merge_cost[index]:
                        work.partner[index], work.merge_cost[index] = other, cost
        if limit == np.inf:
            break
        limit = work.merge_cost[index] * points.screen.zoom**2 * _ROUNDING + UNDERFLOW


@kernel
def choose_partners(points: Points, start: int, end: int, work: Work) -> None:
    for first in range(start, end, TILE):
        size = TILE if first + TILE <= end else end - first
        bound(points, position(points, first), size, work.probe)
        for r in range(size):
            choose_partner(points, first + r, r, work)


@kernel
def pair_up(points: Points, work: Work) -> None:
    """Find every point's cheapest merge. Each must have weight, and be on the screen."""
    store(work.lightness, (points.count - 1) & -LANES, singles(1.0))
    for index in range(points.count):
        work.lightness[index] = 1 / points.weight[index]
    choose_partners(points, 0, points.count, work)


@kernel
def cheapest(count: int, work: Work) -> int:
    best, lowest = 0, np.inf
    for index in range(count):
        if work.merge_cost[index] < lowest:
            best, lowest = index, work.merge_cost[index]
    return best


@kernel
def condense(points: Points, target: int, work: Work) -> None:
    """Merge until `target` points are left. They must be at their means, and on the screen."""
    pair_up(points, work)
    left = points.count
    while left > target:
        a = cheapest(points.count, work)
        b = work.partner[a]
        # A merge makes no third point's merge cheaper, so a stale cost is a lower bound.
        if b == _STALE:
            choose_partners(points, a, a + 1, work)
            continue
        if a == b:
            break
        taker = join(points, a, b)
        giver = a + b - taker
        place(points, taker, work.probe)
        work.lightness[taker] = 1 / points.weight[taker]
        points.screen.bias[giver] = np.inf
        work.merge_cost[giver] = np.inf
        for index in range(points.count):
            partner = work.partner[index]
            work.partner[index] = _STALE if (partner == a) | (partner == b) else partner
        work.partner[taker] = _STALE
        left -= 1
    close_gaps(points)
