"""Exact nearest-point search behind a float32 screen.

With x and c measured from an origin inside the data, the screen computes b = (1 − γ)|c|² − 2x·c,
where γ covers all its rounding. Then, with X = |x|² and D = |x − c|²,

    b + (1 − γ)X  ≤  D  ≤  (b + (1 + 5γ)X) / (1 − 4γ).

A point whose lower bound is above the least upper bound cannot be nearest. The others, nearly
always one, are measured from their differences in float64.
"""

import math

import numpy as np

from okmflow.cluster.layout import LANES, TILE, WIDTH_STEP, Floats, Integers, Points, Probe, Singles

from .compiler import kernel
from .pointers import offset
from .points import closest, copy, distance, position, smaller
from .simd import (
    HAS_MANY_REGISTERS,
    count_bits,
    doubles,
    lanes_at_most,
    least,
    load,
    lowest_bit,
    minimum,
    multiply_add,
    singles,
    store,
    total,
)

# The farthest point is zoomed to REACH, which leaves float32 room above it and much more below.
REACH = 2.0**36
LARGEST_NORM = 2.0**110
UNDERFLOW = 2.0**-80
# Beyond these zooms float64 itself underflows or is capped, and makes ties that no bound foresees.
LEAST_ZOOM, MOST_ZOOM = 1e-120, 1e130


@kernel
def rounding(points: Points) -> float:
    """γ"""
    return (2 * points.features + 16) * 2.0**-24


@kernel
def narrow(points: Points, row: Floats, target: Singles) -> float:
    """Write a row as the screen sees it, and return its squared length."""
    squares = doubles(0.0)
    for j in range(0, points.width, WIDTH_STEP):
        zoomed = (load(row, j) - load(points.screen.origin, j)) * load(points.screen.gain, j)
        store(target, j, zoomed)
        squares = squares + zoomed * zoomed
    norm: float = total(squares)
    return norm


@kernel
def place(points: Points, slot: int, probe: Probe) -> None:
    """Show the screen a point that is new or has moved."""
    screen, row = points.screen, probe.rows
    norm = narrow(points, position(points, screen.order[slot]), row)
    if not norm < LARGEST_NORM:
        screen.is_sound = False
    lane = slot & (LANES - 1)
    column = offset(screen.table, (slot - lane) * points.features + lane)
    for j in range(points.features):
        column[j * LANES] = np.float32(-2) * row[j]
    screen.bias[slot] = (1 - rounding(points)) * norm


@kernel
def clear_last_block(points: Points) -> None:
    """Its spare lanes may hold anything, and must never pass."""
    block = (points.count - 1) & -LANES
    store(points.screen.bias, block, singles(np.inf))
    for j in range(points.features):
        store(points.screen.table, block * points.features + j * LANES, singles(0.0))


@kernel
def place_appended(points: Points, probe: Probe) -> None:
    if (points.count - 1) & (LANES - 1) == 0:
        clear_last_block(points)
    points.screen.order[points.count - 1] = points.count - 1
    place(points, points.count - 1, probe)


@kernel
def redraw(points: Points, probe: Probe) -> None:
    """Show the screen every point. Its origin is the heaviest, which no outlier can drag away."""
    if points.count == 0:
        return
    screen, heaviest, farthest = points.screen, 0, 0.0
    for index in range(points.count):
        if points.weight[index] > points.weight[heaviest]:
            heaviest = index
    copy(position(points, heaviest), screen.origin, points.width)
    for index in range(points.count):
        squared = distance(points, position(points, index), screen.origin)
        farthest = squared if squared > farthest else farthest
    screen.zoom = minimum(REACH / math.sqrt(farthest), MOST_ZOOM)
    screen.is_sound = screen.zoom > LEAST_ZOOM and rounding(points) < 0.1
    for j in range(0, points.width, WIDTH_STEP):
        store(screen.gain, j, load(points.metric, j) * doubles(screen.zoom))
    clear_last_block(points)
    for slot in range(points.count):
        place(points, slot, probe)


@kernel
def rebuild(points: Points, probe: Probe) -> None:
    """`redraw`, with each point in the slot of its index."""
    for index in range(points.count):
        points.screen.order[index] = index
    redraw(points, probe)


@kernel
def take_every_block(points: Points, probe: Probe) -> None:
    probe.n_blocks = (points.count + LANES - 1) // LANES
    for entry in range(probe.n_blocks):
        probe.blocks[entry] = entry * LANES


@kernel
def multiply(points: Points, block: int, probe: Probe) -> None:
    """b for one block of points and a tile of rows."""
    width, x, table = points.width, probe.rows, offset(points.screen.table, block * points.features)
    b0 = b1 = b2 = b3 = load(points.screen.bias, block)
    for j in range(points.features):
        column = load(table, j * LANES)
        b0 = multiply_add(singles(x[j]), column, b0)
        b1 = multiply_add(singles(x[j + width]), column, b1)
        b2 = multiply_add(singles(x[j + 2 * width]), column, b2)
        b3 = multiply_add(singles(x[j + 3 * width]), column, b3)
    bounds, stride = offset(probe.bounds, block), probe.stride
    store(bounds, 0, b0)
    store(bounds, stride, b1)
    store(bounds, 2 * stride, b2)
    store(bounds, 3 * stride, b3)


@kernel
def multiply_two(points: Points, first: int, second: int, probe: Probe) -> None:
    """The same for two blocks, whose eight sums keep the widest processors busy."""
    width, x, screen = points.width, probe.rows, points.screen
    table_a = offset(screen.table, first * points.features)
    table_b = offset(screen.table, second * points.features)
    a0 = a1 = a2 = a3 = load(screen.bias, first)
    b0 = b1 = b2 = b3 = load(screen.bias, second)
    for j in range(points.features):
        a, b = load(table_a, j * LANES), load(table_b, j * LANES)
        x0, x1 = singles(x[j]), singles(x[j + width])
        x2, x3 = singles(x[j + 2 * width]), singles(x[j + 3 * width])
        a0, b0 = multiply_add(x0, a, a0), multiply_add(x0, b, b0)
        a1, b1 = multiply_add(x1, a, a1), multiply_add(x1, b, b1)
        a2, b2 = multiply_add(x2, a, a2), multiply_add(x2, b, b2)
        a3, b3 = multiply_add(x3, a, a3), multiply_add(x3, b, b3)
    bounds, stride = probe.bounds, probe.stride
    store(bounds, first, a0)
    store(bounds, first + stride, a1)
    store(bounds, first + 2 * stride, a2)
    store(bounds, first + 3 * stride, a3)
    store(bounds, second, b0)
    store(bounds, second + stride, b1)
    store(bounds, second + 2 * stride, b2)
    store(bounds, second + 3 * stride, b3)


@kernel
def bound(points: Points, rows: Floats, count: int, probe: Probe) -> None:
    """Compute b for the probe's `members` and `blocks`. An infinite norm marks a row too far."""
    width = points.width
    for r in range(count):
        norm = narrow(points, offset(rows, probe.members[r] * width), offset(probe.rows, r * width))
        probe.norms[r] = norm if points.screen.is_sound and norm < LARGEST_NORM else np.inf
    paired = probe.n_blocks & -2 if HAS_MANY_REGISTERS else 0
    for entry in range(0, paired, 2):
        multiply_two(points, probe.blocks[entry], probe.blocks[entry + 1], probe)
    for entry in range(paired, probe.n_blocks):
        multiply(points, probe.blocks[entry], probe)


@kernel
def least_bound(probe: Probe, r: int) -> float:
    lowest = singles(np.inf)
    for entry in range(probe.n_blocks):
        lowest = minimum(load(probe.bounds, r * probe.stride + probe.blocks[entry]), lowest)
    return float(least(lowest))


@kernel
def settle(points: Points, row: Floats, bounds: Singles, limit: float, probe: Probe) -> int:
    """The nearest of the points whose bound is within the limit, and the first of equals."""
    best, shortest = 0, np.inf
    for entry in range(probe.n_blocks):
        block = probe.blocks[entry]
        passed = lanes_at_most(load(bounds, block), singles(limit))
        while passed:
            index = points.screen.order[block + lowest_bit(passed)]
            passed &= passed - 1
            squared = distance(points, row, position(points, index))
            if squared < shortest or (squared == shortest and index < best):
                best, shortest = index, squared
    return best


@kernel
def pick(points: Points, rows: Floats, count: int, probe: Probe, nearest: Integers) -> None:
    """After `bound`, find each member's nearest point."""
    gamma = rounding(points)
    stretch = 1 / (1 - 4 * gamma)
    for r in range(count):
        member, norm = probe.members[r], probe.norms[r]
        row = offset(rows, member * points.width)
        if norm == np.inf:
            nearest[member] = closest(points, points.position, points.count, row)
            continue
        at_most = (least_bound(probe, r) + (1 + 5 * gamma) * norm) * stretch
        limit = at_most - (1 - gamma) * norm + UNDERFLOW
        bounds, ceiling = offset(probe.bounds, r * probe.stride), singles(limit)
        # No branch here: which block holds the one point that passes cannot be predicted.
        passes, slot = 0, 0
        for entry in range(probe.n_blocks):
            passed = lanes_at_most(load(bounds, probe.blocks[entry]), ceiling)
            passes += count_bits(passed)
            slot += count_bits(passed) * (probe.blocks[entry] + lowest_bit(passed))
        if passes == 1:
            nearest[member] = points.screen.order[slot]
        else:
            nearest[member] = settle(points, row, bounds, limit, probe)


@kernel
def measure_nearest(
    points: Points, rows: Floats, count: int, nearest: Integers, squared: Floats
) -> None:
    for r in range(count):
        squared[r] = distance(points, offset(rows, r * points.width), position(points, nearest[r]))


@kernel
def search(
    points: Points, rows: Floats, count: int, probe: Probe, nearest: Integers, squared: Floats
) -> None:
    """Find each row's nearest point, the first of equals, and the squared distance to it."""
    take_every_block(points, probe)
    for first in range(0, count, TILE):
        size = smaller(TILE, count - first)
        for r in range(size):
            probe.members[r] = first + r
        bound(points, rows, size, probe)
        pick(points, rows, size, probe, nearest)
    measure_nearest(points, rows, count, nearest, squared)
