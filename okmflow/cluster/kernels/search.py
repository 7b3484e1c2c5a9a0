"""Exact nearest-point search behind the screen.

A point whose lower bound is above the least upper bound cannot be nearest. The others, nearly
always one, are measured from their differences in float64.
"""

import numpy as np

from okmflow.cluster.layout import LANES, Floats, Integers, Points, Probe

from .compiler import kernel
from .pointers import offset
from .points import distance, position
from .screen import (
    EVERY_LANE,
    UNDERFLOW,
    bound,
    bound_singly,
    list_every_point,
    rounding,
    seat,
    unscreened,
)
from .simd import lanes_at_most, load, lowest_bit, singles

_FEW_MEMBERS = 3


@kernel
def sift(points: Points, probe: Probe) -> int:
    """After `bound`, put in `hits` the points that may be a member's nearest, and count them.

    A hit holds a point's index, and below it a bit for each lane. Nothing here branches, since
    which points pass cannot be predicted.
    """
    gamma = rounding(points)
    stretch = 1 / (1 - 10 * gamma)
    slack = load(probe.norms, 0) * singles((1 + 4.5 * gamma) * stretch - (1 - gamma))
    limits = load(probe.lowest, 0) * singles(stretch) + (slack + singles(UNDERFLOW))
    bounds, listed, hits = probe.bounds, probe.listed, probe.hits
    blind, seated, n_hits = unscreened(points, probe), (1 << probe.n_members) - 1, 0
    for entry in range(probe.n_listed):
        passed = (lanes_at_most(load(bounds, entry * LANES), limits) | blind) & seated
        hits[n_hits] = listed[entry] << LANES | passed
        n_hits += passed != 0
    return n_hits


@kernel
def settle(points: Points, rows: Floats, probe: Probe, nearest: Integers, squared: Floats) -> None:
    """Measure what the screen lets pass. The list is in order, so the first of equals wins."""
    members, hits, n_hits, at = probe.members, probe.hits, sift(points, probe), 0
    for lane in range(probe.n_members):
        squared[members[lane]] = np.inf
    while at < n_hits:
        hit = hits[at]
        index, member = hit >> LANES, members[lowest_bit(hit)]
        gap = distance(points, offset(rows, member * points.width), position(points, index))
        if gap < squared[member]:
            nearest[member], squared[member] = index, gap
        hits[at] = hit = hit & (hit - 1)
        at += hit & EVERY_LANE == 0


@kernel
def search_tile(
    points: Points, rows: Floats, probe: Probe, nearest: Integers, squared: Floats
) -> None:
    """Find each member's nearest among the listed points."""
    if probe.n_members > _FEW_MEMBERS:
        bound(points, rows, probe)
    else:
        bound_singly(points, rows, probe)
    settle(points, rows, probe, nearest, squared)


@kernel
def search(
    points: Points, rows: Floats, count: int, probe: Probe, nearest: Integers, squared: Floats
) -> None:
    """Find each row's nearest point, the first of equals, and the squared distance to it."""
    list_every_point(points, probe)
    for first in range(0, count, LANES):
        seat(first, count, probe)
        search_tile(points, rows, probe, nearest, squared)
