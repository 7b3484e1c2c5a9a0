"""Uses a row's cluster to skip most of the summary, by the triangle inequality.

The summary's screen is sorted by nearest cluster, so that a block holds neighbours. A row at ρ from
its cluster has a center within ρ + near, where `near` is that cluster's distance to some center. So
no block that lies wholly beyond 2ρ + near of the cluster can hold the nearest.
"""

import math

import numpy as np

from okmflow.cluster.layout import LANES, TILE, Floats, Integers, Model, Probe

from .compiler import kernel
from .points import distance, position, smaller
from .screen import (
    UNDERFLOW,
    bound,
    least_bound,
    measure_nearest,
    pick,
    redraw,
    rounding,
    take_every_block,
)
from .simd import lanes_at_most, load, lowest_bit, minimum, singles, store

_LEAST_BLOCKS = 6
_ROUNDING = 1 + 1e-6


@kernel
def sort_by(keys: Integers, count: int, kinds: int, order: Integers, probe: Probe) -> None:
    tally = probe.tally
    for key in range(kinds + 1):
        tally[key] = 0
    for index in range(count):
        tally[keys[index] + 1] += 1
    for key in range(kinds):
        tally[key + 1] += tally[key]
    for index in range(count):
        order[tally[keys[index]]] = index
        tally[keys[index]] += 1


@kernel
def gap_stride(model: Model) -> int:
    return (model.summary.capacity // LANES + LANES) & -LANES


@kernel
def survey(model: Model, probe: Probe) -> int:
    """Bound each block's distance to each cluster. Returns how many centers found a new home."""
    summary, clusters, atlas = model.summary, model.clusters, model.atlas
    stride, moved = gap_stride(model), 0
    for cluster in range(clusters.count):
        atlas.near[cluster] = np.inf
    take_every_block(clusters, probe)
    for first in range(0, summary.count, TILE):
        size = smaller(TILE, summary.count - first)
        for r in range(size):
            probe.members[r] = summary.screen.order[first + r]
        bound(clusters, summary.position, size, probe)
        for r in range(size):
            index, home, norm = probe.members[r], 0, probe.norms[r]
            shift = singles((1 - 2 * rounding(clusters)) * norm - UNDERFLOW)
            smallest = singles(least_bound(probe, r))
            for lane in range(0, clusters.count, LANES):
                gaps = singles(0.0)
                if norm < np.inf:
                    bounds = load(probe.bounds, r * probe.stride + lane)
                    gaps = bounds + shift
                    lowest = lanes_at_most(bounds, smallest)
                    if lowest:
                        home = lane + lowest_bit(lowest)
                if (first + r) & (LANES - 1):
                    gaps = minimum(gaps, load(probe.block_gaps, lane))
                store(probe.block_gaps, lane, gaps)
            squared = distance(summary, position(summary, index), position(clusters, home))
            atlas.near[home] = minimum(math.sqrt(squared), atlas.near[home])
            moved += home != summary.home[index]
            summary.home[index] = home
        if (first + TILE) & (LANES - 1) == 0 or first + TILE >= summary.count:
            for cluster in range(clusters.count):
                atlas.gaps[cluster * stride + first // LANES] = probe.block_gaps[cluster]
    return moved


@kernel
def chart(model: Model, probe: Probe) -> None:
    """Bring the summary's screen and the atlas up to date. The clusters' screen must be."""
    summary, clusters = model.summary, model.clusters
    has_own_units = model.is_pinned and model.is_standard
    is_useful = summary.count >= _LEAST_BLOCKS * LANES and clusters.count > 1 and not has_own_units
    for _ in range(2):
        for index in range(summary.count):
            if summary.home[index] >= clusters.count:
                summary.home[index] = 0
        sort_by(summary.home, summary.count, model.k, summary.screen.order, probe)
        if not is_useful or survey(model, probe) < summary.count // 8:
            break
    model.atlas.centers = summary.count if is_useful else 0
    redraw(summary, probe)


@kernel
def search_near(
    model: Model,
    rows: Floats,
    count: int,
    cluster: Integers,
    cluster_squared: Floats,
    probe: Probe,
    nearest: Integers,
    squared: Floats,
) -> None:
    """`search` the summary for rows whose clusters are known."""
    summary, atlas, stride = model.summary, model.atlas, gap_stride(model)
    zoom, blocks = model.clusters.screen.zoom, (summary.count + LANES - 1) // LANES
    charted = blocks if atlas.centers == summary.count else atlas.centers // LANES
    sort_by(cluster, count, model.k, probe.sequence, probe)
    for first in range(0, count, TILE):
        size = smaller(TILE, count - first)
        for r in range(size):
            probe.members[r] = member = probe.sequence[first + r]
            reach = (2 * math.sqrt(cluster_squared[member]) + atlas.near[cluster[member]]) * zoom
            probe.reach[r] = reach * reach * _ROUNDING + UNDERFLOW
        listed = 0
        for start in range(0, blocks, LANES):
            needed = -1 << (0 if charted < start else smaller(charted - start, LANES))
            for r in range(size):
                gaps = load(atlas.gaps, cluster[probe.members[r]] * stride + start)
                needed |= lanes_at_most(gaps, singles(probe.reach[r]))
            needed &= (1 << smaller(blocks - start, LANES)) - 1
            while needed:
                probe.blocks[listed] = (start + lowest_bit(needed)) * LANES
                listed, needed = listed + 1, needed & (needed - 1)
        probe.n_blocks = listed
        bound(summary, rows, size, probe)
        pick(summary, rows, size, probe, nearest)
    measure_nearest(summary, rows, count, nearest, squared)
