"""Each point's cheapest merge, found exactly behind the float32 screen."""

import numpy as np

from okmflow.cluster.layout import LANES, TILE, Points, Work

from .compiler import kernel
from .pointers import offset
from .points import REMOVED, distance, position, smaller
from .screen import UNDERFLOW, bound, rounding, take_every_block
from .simd import lanes_at_most, least, load, lowest_bit, minimum, singles, store

_ROUNDING = 1 + 2.0**-20  # of the few float32 steps from a bound on a distance to one on a cost


@kernel
def merge_cost(points: Points, a: int, b: int) -> float:
    squared = distance(points, position(points, a), position(points, b))
    return float(squared / (1 / points.weight[a] + 1 / points.weight[b]))


@kernel
def choose_partner(points: Points, index: int, r: int, work: Work) -> None:
    """Find a point's cheapest merge, the first of equals. Row r of the probe has its bounds."""
    probe = work.probe
    bounds, norm = offset(probe.bounds, r * probe.stride), probe.norms[r]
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
    probe = work.probe
    take_every_block(points, probe)
    for first in range(start, end, TILE):
        size = smaller(TILE, end - first)
        for r in range(size):
            probe.members[r] = first + r
        bound(points, points.position, size, probe)
        for r in range(size):
            choose_partner(points, first + r, r, work)


@kernel
def pair_up(points: Points, work: Work) -> None:
    """Find every point's cheapest merge. Each must have weight, and be on the screen."""
    store(work.lightness, (points.count - 1) & -LANES, singles(1.0))
    for index in range(points.count):
        work.lightness[index] = 1 / points.weight[index]
    choose_partners(points, 0, points.count, work)
