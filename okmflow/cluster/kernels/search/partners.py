"""For a tile of weighted rows, the point that each is cheapest to merge with, found exactly.

The screens bound distances from below, and so costs. The true cost of a row's lowest bound is
then the limit for a second look, which is needed only if the next lowest is within it.
"""

import numpy as np

from ...native.compiler import kernel, offset
from ...native.layout import LANES, Floats, Points, Tile, Work
from ...native.simd import if_less, lanes_at_most, load, lowest_bit, minimum, singles, store
from ..points import REMOVED, distance, position
from .coarse import bound_coarsely, coarse_rounding, is_coarse_useful, shorten_list
from .screen import UNDERFLOW, bound, fill_tile, rounding, unscreened

_ROUNDING = 1 + 2.0**-20  # of the few float32 steps from a bound on a distance to one on a cost
_COSTLIEST = 1e308  # only huge weights get here, and infinity would mean that no merge is left


@kernel
def cost_of_joining(points: Points, index: int, row: Floats, weight: float) -> float:
    squared = distance(points, row, position(points, index))
    return float(minimum(squared / (1 / weight + 1 / points.weight[index]), _COSTLIEST))


@kernel
def screen_limit(points: Points, cost: float, work: Work) -> float:
    """The most that the bound on such a cost can be."""
    cost = cost if cost < _COSTLIEST else np.inf
    return float(cost / work.weight_unit * points.screen.zoom**2 * _ROUNDING + UNDERFLOW)


@kernel
def hide_own(tile: Tile, lane: int) -> None:
    high = minimum(tile.own[lane], tile.n_listed - 1)
    low = high if tile.listed[high] == tile.own[lane] else 0
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if tile.listed[middle] < tile.own[lane] else (low, middle)
    if tile.listed[low] == tile.own[lane]:
        tile.bounds[low * LANES + lane] = np.inf


@kernel
def bound_tile_costs(error: float, work: Work) -> None:
    """Turn the bounds that a screen of this error has left into bounds on costs."""
    tile, inverse_weight = work.tile, work.inverse_weight
    for lane in range(tile.n_rows):
        tile.lowest[lane] = work.weight_unit / tile.weight[lane]
        hide_own(tile, lane)
    bounds, listed, own, lowest = tile.bounds, tile.listed, load(tile.lowest, 0), singles(np.inf)
    shift = load(tile.norms, 0) * singles(1 - error) - singles(UNDERFLOW)
    next_lowest, best, counter = lowest, singles(0.0), singles(0.0)
    for entry in range(tile.n_listed):
        costs = (load(bounds, entry * LANES) + shift) / (
            own + singles(inverse_weight[listed[entry]])
        )
        store(bounds, entry * LANES, costs)
        next_lowest = if_less(costs, lowest, lowest, minimum(costs, next_lowest))
        best, lowest = if_less(costs, lowest, counter, best), minimum(costs, lowest)
        counter = counter + singles(1.0)
    store(tile.best, 0, best)
    store(tile.next_lowest, 0, next_lowest)


@kernel
def try_partner(points: Points, rows: Floats, lane: int, index: int, tile: Tile) -> None:
    if index != tile.own[lane] and index != tile.partner[lane]:
        row = offset(rows, tile.row_in_lane[lane] * points.width)
        cost = cost_of_joining(points, index, row, tile.weight[lane])
        if cost < tile.cost[lane] or (cost == tile.cost[lane] and index < tile.partner[lane]):
            tile.partner[lane], tile.cost[lane] = index, cost


@kernel
def try_best(points: Points, rows: Floats, work: Work) -> bool:
    """Measure each row's lowest bound, and set its limit. Returns whether others are within it."""
    tile = work.tile
    for lane in range(tile.n_rows):
        try_partner(points, rows, lane, tile.listed[int(tile.best[lane])], tile)
    for lane in range(tile.n_rows):
        tile.lowest[lane] = screen_limit(points, tile.cost[lane], work)
    within = lanes_at_most(load(tile.next_lowest, 0), load(tile.lowest, 0))
    return bool((within | unscreened(points, tile)) & ((1 << tile.n_rows) - 1))


@kernel
def try_others(points: Points, rows: Floats, tile: Tile) -> None:
    """Measure all that are within the limits."""
    bounds, limits = tile.bounds, load(tile.lowest, 0)
    forced, in_use = unscreened(points, tile), (1 << tile.n_rows) - 1
    for entry in range(tile.n_listed):
        passed = (lanes_at_most(load(bounds, entry * LANES), limits) | forced) & in_use
        while passed:
            try_partner(points, rows, lowest_bit(passed), tile.listed[entry], tile)
            passed &= passed - 1


@kernel
def find_partners(points: Points, end: int, rows: Floats, work: Work) -> None:
    """Among the points before `end` but for a row's own, which it keeps if there is no other."""
    tile, n_listed = work.tile, 0
    listed, weight = tile.listed, points.weight
    for index in range(end):
        listed[n_listed] = index
        n_listed += weight[index] != REMOVED
    tile.n_listed = n_listed
    for lane in range(tile.n_rows):
        tile.partner[lane], tile.cost[lane] = tile.own[lane], np.inf
    fill_tile(points, rows, tile)
    if is_coarse_useful(points, tile):
        bound_coarsely(points, tile)
        bound_tile_costs(coarse_rounding(points), work)
        if not try_best(points, rows, work):
            return
        shorten_list(tile)
    if tile.n_listed:
        bound(points, tile)
        bound_tile_costs(2 * rounding(points), work)
        if try_best(points, rows, work):
            try_others(points, rows, tile)
