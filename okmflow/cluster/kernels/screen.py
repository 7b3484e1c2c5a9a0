"""Exact nearest-point search behind a float32 screen.

With x and c measured from an origin inside the data, the screen computes b = (1 − γ)|c|² − 2x·c,
where γ covers all its rounding. Then, with X = |x|² and D = |x − c|²,

    b + (1 − γ)X  ≤  D  ≤  (b + (1 + 5γ)X) / (1 − 4γ).

A point whose lower bound is above the least upper bound cannot be nearest. The others, nearly
always one, are measured from their differences in float64.
"""

import math

import numpy as np

from okmflow.cluster.layout import TILE, WIDTH_STEP, Floats, Integers, Points, Probe, Singles

from .compiler import kernel
from .pointers import offset
from .points import closest, copy, distance, position
from .simd import (
    LANES,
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
def place(points: Points, index: int, probe: Probe) -> None:
    """Show the screen a point that is new or has moved."""
    screen, row = points.screen, probe.rows
    norm = narrow(points, position(points, index), row)
    if not norm < LARGEST_NORM:
        screen.is_sound = False
    lane = index & (LANES - 1)
    column = offset(screen.table, (index - lane) * points.features + lane)
    for j in range(points.features):
        column[j * LANES] = np.float32(-2) * row[j]
    screen.bias[index] = (1 - rounding(points)) * norm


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
    place(points, points.count - 1, probe)


@kernel
def rebuild(points: Points, probe: Probe) -> None:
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
    for index in range(points.count):
        place(points, index, probe)


@kernel
def bound(points: Points, rows: Floats, count: int, probe: Probe) -> None:
    """Fill the probe with b for up to TILE rows and every point. Its norm marks a row too far."""
    width, features, x = points.width, points.features, probe.rows
    for r in range(count):
        norm = narrow(points, offset(rows, r * width), offset(x, r * width))
        probe.norms[r] = norm if points.screen.is_sound and norm < LARGEST_NORM else np.inf
    bounds, stride = probe.bounds, probe.stride
    least0 = least1 = least2 = least3 = singles(np.inf)
    for block in range(0, points.count, LANES):
        table = offset(points.screen.table, block * features)
        b0 = b1 = b2 = b3 = load(points.screen.bias, block)
        for j in range(features):
            column = load(table, j * LANES)
            b0 = multiply_add(singles(x[j]), column, b0)
            b1 = multiply_add(singles(x[j + width]), column, b1)
            b2 = multiply_add(singles(x[j + 2 * width]), column, b2)
            b3 = multiply_add(singles(x[j + 3 * width]), column, b3)
        store(bounds, block, b0)
        store(bounds, block + stride, b1)
        store(bounds, block + 2 * stride, b2)
        store(bounds, block + 3 * stride, b3)
        least0, least1 = minimum(least0, b0), minimum(least1, b1)
        least2, least3 = minimum(least2, b2), minimum(least3, b3)
    probe.least[0], probe.least[1] = least(least0), least(least1)
    probe.least[2], probe.least[3] = least(least2), least(least3)


@kernel
def settle(points: Points, row: Floats, bounds: Singles, limit: float) -> int:
    """The nearest of the points whose bound is within the limit."""
    best, shortest, ceiling = 0, np.inf, singles(limit)
    for block in range(0, points.count, LANES):
        passed = lanes_at_most(load(bounds, block), ceiling)
        while passed:
            index = block + lowest_bit(passed)
            passed &= passed - 1
            squared = distance(points, row, position(points, index))
            if squared < shortest:
                best, shortest = index, squared
    return best


@kernel
def search(
    points: Points, rows: Floats, count: int, probe: Probe, nearest: Integers, squared: Floats
) -> None:
    """Find each row's nearest point, the first of equals, and the squared distance to it."""
    width, gamma = points.width, rounding(points)
    stretch = 1 / (1 - 4 * gamma)
    for start in range(0, count, TILE):
        size = TILE if start + TILE <= count else count - start
        bound(points, offset(rows, start * width), size, probe)
        for r in range(size):
            row, norm = offset(rows, (start + r) * width), probe.norms[r]
            if norm == np.inf:
                nearest[start + r] = closest(points, points.position, points.count, row)
                continue
            at_most = (probe.least[r] + (1 + 5 * gamma) * norm) * stretch
            limit = at_most - (1 - gamma) * norm + UNDERFLOW
            bounds, ceiling = offset(probe.bounds, r * probe.stride), singles(limit)
            # No branch here: which block holds the one point that passes cannot be predicted.
            passes, index = 0, 0
            for block in range(0, points.count, LANES):
                passed = lanes_at_most(load(bounds, block), ceiling)
                passes += count_bits(passed)
                index += count_bits(passed) * (block + lowest_bit(passed))
            nearest[start + r] = index if passes == 1 else settle(points, row, bounds, limit)
    for r in range(count):
        squared[r] = distance(points, offset(rows, r * width), position(points, nearest[r]))
