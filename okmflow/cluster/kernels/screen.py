"""Lower bounds on distances, in float32, for a tile of rows at once: one row to a vector lane.

With x and c measured from an origin inside the data, the screen computes b = (1 − γ)|c|² − 2x·c,
where γ covers all its rounding. Then, with X = |x|² and D = |x − c|²,

    b + (1 − γ)X  ≤  D  ≤  (b + (1 + 3.5γ)X) / (1 − 10γ).

X is itself summed in float32, so whoever uses it allows for one γ more.
"""

import math

import numpy as np

from okmflow.cluster.layout import BUNCH, LANES, WIDTH_STEP, Floats, Points, Probe, Singles

from .compiler import kernel
from .pointers import offset
from .points import copy, distance, position
from .simd import (
    doubles,
    lanes_at_most,
    load,
    load_eight,
    minimum,
    multiply_add,
    singles,
    store,
    total,
    transpose,
)

# The farthest point is zoomed to REACH, which leaves float32 room above it and much more below.
REACH = 2.0**36
LARGEST_NORM = 2.0**110
UNDERFLOW = 2.0**-80
# Beyond these zooms float64 itself underflows or is capped, and makes ties that no bound foresees.
LEAST_ZOOM, MOST_ZOOM = 1e-120, 1e130
EVERY_LANE = (1 << LANES) - 1


@kernel
def rounding(points: Points) -> float:
    """γ"""
    return (points.features + 24) * 2.0**-24


@kernel
def narrow(points: Points, row: Floats, target: Singles, factor: float) -> float:
    """Write a multiple of a row as the screen sees it, and return the row's squared length."""
    screen, squares = points.screen, doubles(0.0)
    for j in range(0, points.width, WIDTH_STEP):
        zoomed = (load(row, j) - load(screen.origin, j)) * load(screen.gain, j)
        store(target, j, zoomed * doubles(factor))
        squares = squares + zoomed * zoomed
    norm: float = total(squares)
    return norm


@kernel
def place(points: Points, index: int) -> None:
    """Show the screen a point that is new or has moved."""
    screen = points.screen
    norm = narrow(points, position(points, index), offset(screen.table, index * points.width), -2.0)
    screen.bias[index] = (1 - rounding(points)) * norm
    if not norm < LARGEST_NORM:
        screen.is_sound = False


@kernel
def redraw(points: Points) -> None:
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
    screen.is_sound = screen.zoom > LEAST_ZOOM and rounding(points) < 0.01
    for j in range(0, points.width, WIDTH_STEP):
        store(screen.gain, j, load(points.metric, j) * doubles(screen.zoom))
    for index in range(points.count):
        place(points, index)


@kernel
def list_every_point(points: Points, probe: Probe) -> None:
    probe.n_listed = points.count
    for index in range(points.count):
        probe.listed[index] = index


@kernel
def seat(first: int, end: int, probe: Probe) -> None:
    """Make the tile's members the rows from `first`, as many as fit before `end`."""
    probe.n_members = end - first if end - first < LANES else LANES
    for lane in range(LANES):
        probe.members[lane] = first + lane


@kernel
def fill_tile(points: Points, rows: Floats, probe: Probe) -> None:
    """Write the members as the screen sees them, feature by feature, and take their X."""
    screen, width, staged, tile = points.screen, points.width, probe.staged, probe.tile
    members, n_members = probe.members, probe.n_members
    for j in range(0, width, WIDTH_STEP):
        origin, gain = load(screen.origin, j), load(screen.gain, j)
        for lane in range(n_members):
            zoomed = (load(rows, members[lane] * width + j) - origin) * gain
            store(staged, lane * WIDTH_STEP, zoomed)
        for lane in range(0, LANES, WIDTH_STEP):
            square = offset(staged, lane * WIDTH_STEP)
            transpose(square, WIDTH_STEP, offset(tile, j * LANES + lane), LANES)
    norms = singles(0.0)
    for j in range(points.features):
        norms = multiply_add(load(tile, j * LANES), load(tile, j * LANES), norms)
    store(probe.norms, 0, norms)


@kernel
def unscreened(points: Points, probe: Probe) -> int:
    """A bit for each member whose bounds say nothing, as when it is too far for float32."""
    too_far = lanes_at_most(singles(LARGEST_NORM), load(probe.norms, 0))
    return int(too_far if points.screen.is_sound else EVERY_LANE) & ((1 << probe.n_members) - 1)


@kernel
def bound(points: Points, rows: Floats, probe: Probe) -> None:
    """Compute b for each listed point and each member, and each member's lowest."""
    fill_tile(points, rows, probe)
    listed, n_listed, tile, width = probe.listed, probe.n_listed, probe.tile, points.width
    table, bias, lowest = points.screen.table, points.screen.bias, singles(np.inf)
    for entry in range(n_listed, n_listed + BUNCH - 1):
        listed[entry] = listed[0]
    for entry in range(0, n_listed, BUNCH):
        bunch, bounds = offset(listed, entry), offset(probe.bounds, entry * LANES)
        c0, c1 = offset(table, bunch[0] * width), offset(table, bunch[1] * width)
        c2, c3 = offset(table, bunch[2] * width), offset(table, bunch[3] * width)
        c4 = offset(table, bunch[4] * width)
        b0 = b1 = b2 = b3 = b4 = singles(0.0)
        for j in range(points.features):
            x = load(tile, j * LANES)
            b0 = multiply_add(singles(c0[j]), x, b0)
            b1 = multiply_add(singles(c1[j]), x, b1)
            b2 = multiply_add(singles(c2[j]), x, b2)
            b3 = multiply_add(singles(c3[j]), x, b3)
            b4 = multiply_add(singles(c4[j]), x, b4)
        # The bias comes last, so that it is rounded only once.
        b0, b1 = b0 + singles(bias[bunch[0]]), b1 + singles(bias[bunch[1]])
        b2, b3 = b2 + singles(bias[bunch[2]]), b3 + singles(bias[bunch[3]])
        b4 = b4 + singles(bias[bunch[4]])
        store(bounds, 0, b0)
        store(bounds, LANES, b1)
        store(bounds, 2 * LANES, b2)
        store(bounds, 3 * LANES, b3)
        store(bounds, 4 * LANES, b4)
        lowest = minimum(minimum(minimum(b0, b1), minimum(b2, b3)), minimum(b4, lowest))
    store(probe.lowest, 0, lowest)


@kernel
def bound_singly(points: Points, rows: Floats, probe: Probe) -> None:
    """`bound`, for members too few to fill the lanes. Here their features do."""
    screen, width, x = points.screen, points.width, probe.tile
    for lane in range(probe.n_members):
        row, lowest = offset(rows, probe.members[lane] * width), np.float32(np.inf)
        probe.norms[lane] = narrow(points, row, x, 1.0)
        for entry in range(probe.n_listed):
            c = offset(screen.table, probe.listed[entry] * width)
            products = load_eight(x, 0) * load_eight(c, 0)
            for j in range(WIDTH_STEP, width, WIDTH_STEP):
                products = multiply_add(load_eight(x, j), load_eight(c, j), products)
            b = total(products) + screen.bias[probe.listed[entry]]
            probe.bounds[entry * LANES + lane], lowest = b, minimum(b, lowest)
        probe.lowest[lane] = lowest
