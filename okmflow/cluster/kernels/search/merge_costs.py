"""Each point's cheapest merge, found exactly behind the screen.

Among few points, merging asks about one at a time. So the other points take the vector lanes, and
`work.columns` holds the screen's table that way round: by block of points, feature and lane. A
merge sends about ten wide points looking again, so their products are kept. Many points would have
too many products, and look a tile at a time instead, through `partners`. Narrow points take their
first look that way too.
"""

import numpy as np

from ...native.compiler import kernel, offset
from ...native.layout import LANES, MOST_PAIRED, WIDTH_STEP, Points, Singles, Work
from ...native.simd import (
    doubles,
    if_less,
    lanes_at_most,
    least,
    load,
    lowest_bit,
    minimum,
    multiply_add,
    singles,
    store,
    transpose,
)
from ..points import REMOVED, position, total_weight
from .partners import cost_of_joining, find_partners, screen_limit
from .screen import UNDERFLOW, update_screen

_NARROW = 32  # up to this width, to multiply again is quicker than to keep products up to date
_WORD = 64
_FEW_ROWS = 4  # which do not fill a tile


@kernel
def keeps_products(points: Points) -> bool:
    return points.count <= MOST_PAIRED and points.width > _NARROW


@kernel
def merge_cost(points: Points, a: int, b: int) -> float:
    return cost_of_joining(points, b, position(points, a), points.weight[a])


@kernel
def copy_columns(points: Points, first: int, work: Work) -> None:
    """For the eight points from `first`."""
    entries = offset(points.screen.table, first * points.width)
    columns = offset(work.columns, (first & -LANES) * points.width + (first & (LANES - 1)))
    for j in range(0, points.width, WIDTH_STEP):
        transpose(offset(entries, j), points.width, offset(columns, j * LANES), LANES)


@kernel
def products_of(points: Points, index: int, work: Work) -> Singles:
    stride = (points.count + LANES - 1) & -LANES if keeps_products(points) else 0
    return offset(work.products, index * stride)


@kernel
def multiply(points: Points, index: int, end: int, work: Work) -> None:
    """Take the products of a point's entry in the table with those before `end`."""
    width, products = points.width, products_of(points, index, work)
    entry = offset(points.screen.table, index * width)
    for block in range(0, end, LANES):
        columns = offset(work.columns, block * width)
        even = odd = singles(0.0)
        for j in range(0, points.features, 2):
            even = multiply_add(singles(entry[j]), load(columns, j * LANES), even)
            odd = multiply_add(singles(entry[j + 1]), load(columns, j * LANES + LANES), odd)
        store(products, block, even + odd)


@kernel
def multiply_all(points: Points, work: Work) -> None:
    """Half of the products mirror the others."""
    stride = (points.count + LANES - 1) & -LANES
    for index in range(points.count):
        multiply(points, index, index + 1, work)
    for row in range(0, points.count, WIDTH_STEP):
        for column in range(0, row & -LANES, WIDTH_STEP):
            below = offset(work.products, row * stride + column)
            transpose(below, stride, offset(work.products, column * stride + row), stride)


@kernel
def bound_costs(points: Points, index: int, work: Work) -> int:
    """Leave in the tile a lower bound on a point's merge with each other. Returns the lowest's."""
    if not keeps_products(points):
        multiply(points, index, points.count, work)
    products, bias, tile = products_of(points, index, work), points.screen.bias, work.tile
    bounds, inverse_weight = tile.bounds, work.inverse_weight
    own_bias, own = bias[index], singles(inverse_weight[index])
    shift, lowest, bias[index] = singles(own_bias - UNDERFLOW), singles(np.inf), np.inf
    next_lowest, best, counter = lowest, singles(0.0), singles(0.0)
    for block in range(0, points.count, LANES):
        gaps = multiply_add(load(products, block), singles(-0.5), load(bias, block) + shift)
        costs = gaps / (load(inverse_weight, block) + own)
        store(bounds, block, costs)
        next_lowest = if_less(costs, lowest, lowest, minimum(costs, next_lowest))
        best, lowest = if_less(costs, lowest, counter, best), minimum(costs, lowest)
        counter = counter + singles(LANES)
    bias[index] = own_bias
    store(tile.best, 0, best)
    store(tile.lowest, 0, lowest)
    store(tile.next_lowest, 0, next_lowest)
    lane = lowest_bit(lanes_at_most(lowest, singles(least(lowest))))
    return int(tile.best[lane]) + int(lane)


@kernel
def is_other(points: Points, index: int, other: int) -> bool:
    return bool(other != index and other < points.count and points.weight[other] != REMOVED)


@kernel
def find_neighbor(points: Points, index: int, work: Work) -> None:
    """Find a point's cheapest merge, the first of equals."""
    tile, best, lowest, limit, has_rivals = work.tile, index, np.inf, singles(np.inf), True
    first = bound_costs(points, index, work) if points.screen.is_valid else index
    if is_other(points, index, first):
        best, lowest = first, merge_cost(points, index, first)
        limit = singles(screen_limit(points, lowest, work))
        rivals = lanes_at_most(load(tile.lowest, 0), limit) & ~(1 << (first & (LANES - 1)))
        has_rivals = rivals | lanes_at_most(load(tile.next_lowest, 0), limit) != 0
    for block in range(0, points.count if has_rivals else 0, LANES):
        passed = lanes_at_most(load(tile.bounds, block), limit)
        while passed:
            other = block + lowest_bit(passed)
            passed &= passed - 1
            if other != best and is_other(points, index, other):
                cost = merge_cost(points, index, other)
                if cost < lowest or (cost == lowest and other < best):
                    best, lowest = other, cost
    work.neighbor[index], work.merge_cost[index] = best, lowest


@kernel
def find_tile_neighbors(points: Points, end: int, work: Work) -> None:
    """For those of the points in `tile.own` that are left, among the points before `end`."""
    tile, n_rows = work.tile, 0
    for lane in range(tile.n_rows):
        index = tile.own[n_rows] = tile.row_in_lane[n_rows] = tile.own[lane]
        tile.weight[n_rows] = points.weight[index]
        n_rows += points.weight[index] != REMOVED
    tile.n_rows = n_rows
    if keeps_products(points) or (points.count <= MOST_PAIRED and n_rows <= _FEW_ROWS):
        for lane in range(n_rows):
            find_neighbor(points, tile.own[lane], work)
        return
    find_partners(points, end, points.position, work)
    for lane in range(n_rows):
        index = tile.own[lane]
        work.neighbor[index], work.merge_cost[index] = tile.partner[lane], tile.cost[lane]


@kernel
def note_merge(points: Points, source: int, target: int, work: Work) -> None:
    update_screen(points, target)
    if points.count <= MOST_PAIRED:
        copy_columns(points, target & -WIDTH_STEP, work)
    if keeps_products(points):
        multiply(points, target, points.count, work)
        for index in range(points.count):
            products_of(points, index, work)[target] = products_of(points, target, work)[index]
    work.inverse_weight[target] = work.weight_unit / points.weight[target]
    points.screen.bias[source] = np.inf
    work.neighbor[source], work.merge_cost[source] = target, np.inf


@kernel
def note_weights(points: Points, work: Work) -> None:
    work.weight_unit = total_weight(points)
    for index in range(points.count):
        work.inverse_weight[index] = work.weight_unit / points.weight[index]


@kernel
def find_neighbors(points: Points, is_once_enough: bool, work: Work) -> None:
    """Find every point's cheapest merge. Each must have weight, and be on the screen.

    If it is enough that one point of each pair knows of it, many points look only at earlier ones.
    """
    note_weights(points, work)
    if points.count <= MOST_PAIRED:
        for index in range(points.count, (points.count + LANES - 1) & -LANES):
            points.screen.bias[index], work.inverse_weight[index] = np.inf, 1.0
        for first in range(0, points.count, WIDTH_STEP):
            copy_columns(points, first, work)
        is_once_enough = False
    if keeps_products(points):
        multiply_all(points, work)
    for first in range(0, points.count, LANES):
        work.tile.n_rows = n_rows = minimum(LANES, points.count - first)
        for lane in range(n_rows):
            work.tile.own[lane] = first + lane
        find_tile_neighbors(points, first + n_rows if is_once_enough else points.count, work)


@kernel
def cheapest(count: int, work: Work) -> int:
    """The first point whose merge costs least."""
    costs, lowest = work.merge_cost, doubles(np.inf)
    for index in range(count, (count + WIDTH_STEP - 1) & -WIDTH_STEP):
        costs[index] = np.inf
    for block in range(0, count, WIDTH_STEP):
        lowest = minimum(load(costs, block), lowest)
    lowest, first, found = doubles(least(lowest)), -_WORD, 0
    while not found:  # a word at a time, since the end of this loop cannot be predicted
        first += _WORD
        for block in range(0, minimum(_WORD, count - first), WIDTH_STEP):
            found |= lanes_at_most(load(costs, first + block), lowest) << block
    return first + int(lowest_bit(found))
