"""Decides which rows are kept, so that every cluster has a few near its center.

A row's cluster is settled only when it is shown, so the rows are chosen to survive what may happen
until then. Three rules each keep the best rows by a rank that never changes, which is why the
choice does not depend on when it is made:

- the rows nearest to each cluster in its last epochs follow it: two long epochs give rows that
  are very near, and a short one gives a row soon after a jump;
- the row nearest to each center of the summary serves any clusters that the summary may give;
- the rows of the highest loss began the clusters that have hardly any other.
"""

from typing import NamedTuple, Self

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from okmflow.prepare import FIRST_ROWS
from okmflow_plugins.stages.online_cluster.arrays import (
    Floats,
    Integers,
    Mask,
    to_arrow,
    to_integers,
)

FEW_ROWS = 16
"""For each cluster of a key. Among so few, any row may be a cluster's only one."""
KEYED_PERIOD = 32
"""With keys, the rules see the first few of each so many rows."""
_MADE_UP_IDS = np.arange(-256, 0)
_WORST = np.iinfo(np.int64).max
_FIRST_EPOCH = 64
"""A long epoch has as many rows as all before it, or a half-life. A short one is a quarter."""
_FAR = 8.0
"""The novelty above which a row is no fair example of a cluster that has others."""


class RowFacts(NamedTuple):
    """What is known of some rows."""

    key: Integers
    row: Integers
    """Its place among the rows of its key."""
    cluster: Integers
    cluster_distance: Floats
    center_id: Integers
    online_loss: Floats
    novelty: Floats
    holes: NDArray[np.uint8]
    """Under `prepare`, how many values it lacks, plus a constant. Otherwise 0."""

    def take(self, places: Integers) -> Self:
        return type(self)._make(values[places] for values in self)

    @property
    def strangeness(self) -> Floats:
        """A hole is filled from the center, so it counts here as a column's usual spread."""
        return self.cluster_distance**2 + self.holes

    @property
    def is_far(self) -> Mask:
        return self.novelty > _FAR


def sampled(row: Integers, novelty: Floats, k: int, *, keyed: bool) -> Integers:
    """The rows that the rules see: the first, the far ones, and for speed a part of the others."""
    # Runs of rows, since single ones could keep step with clusters that take turns.
    first, run, period = (FEW_ROWS * k, 8, KEYED_PERIOD) if keyed else (1 << 17, 64, 2048)
    return np.flatnonzero((row < first) | (row & (period - 1) < run) | (novelty > _FAR))


def nearest_to_clusters(rows: RowFacts, lanes: int, half_life: float | None) -> Integers:
    """Rows take turns in `lanes`, each of which keeps one. That spares sorting them."""
    # A float's bits order as it does: its exponent and first two digits count quarter octaves.
    short = (rows.row + float(_FIRST_EPOCH)).view(np.int64) >> 50
    long = short >> 2
    if half_life:
        halvings = rows.row // int(max(half_life, _FIRST_EPOCH))
        short, long = short + halvings, long + halvings
    cluster = rows.key * (rows.cluster.max() + 1) + rows.cluster
    lane = (cluster * 2 + (long & 1)) * lanes + rows.row % lanes
    distance = rows.strangeness.view(np.int64) >> 32
    lately = _first_lowest(rows, cluster, distance - (short << 31))
    return np.concatenate([lately, _first_lowest(rows, lane, distance - (long << 31))])


def with_lasting_ids(rows: RowFacts) -> RowFacts:
    """A prepared model learns its first rows anew, with new ids. A few rows share a made-up one."""
    made_up = -1 - rows.row * len(_MADE_UP_IDS) // FIRST_ROWS
    return rows._replace(center_id=np.where(rows.row < FIRST_ROWS, made_up, rows.center_id))


def nearest_to_centers(rows: RowFacts, center_ids: Integers) -> Integers:
    """An id is never reused, so the row of a center that has gone can go too."""
    center_ids = np.concatenate([center_ids, _MADE_UP_IDS])
    found = pc.index_in(to_arrow(rows.center_id), to_arrow(center_ids))
    gone = len(center_ids)
    slots = to_integers(pc.fill_null(found, to_arrow(np.array([gone], np.int32))[0]))
    best = _first_lowest(rows, slots, (rows.online_loss + rows.holes).view(np.int64))
    return np.compress(slots[best] != gone, best)


def farthest(rows: RowFacts, count: int, half_life: float | None, *, keyed: bool) -> Integers:
    """For each key. With keys, only rows that are far at all."""
    rank = rows.online_loss
    if half_life:
        rank = np.log2(rank + np.finfo(float).tiny) + rows.row / half_life
    if keyed:
        places = np.flatnonzero(rows.is_far)
    else:
        places = np.flatnonzero(rank >= np.partition(rank, -min(count, len(rank)))[-count:][0])
    places = places[np.lexsort((rows.row[places], -rank[places], rows.key[places]))]
    keys = rows.key[places]
    return places[np.arange(len(keys)) - np.searchsorted(keys, keys) < count]


def _first_lowest(rows: RowFacts, slots: Integers, ranks: Integers) -> Integers:
    """For each slot that occurs, the place of the earliest row that has its lowest rank."""
    lowest = np.full(slots.max() + 1, _WORST)
    np.minimum.at(lowest, slots, ranks)
    places = np.flatnonzero(ranks == lowest[slots])
    slots, order = slots[places], rows.row[places]
    lowest[:] = _WORST
    np.minimum.at(lowest, slots, order)
    return np.compress(order == lowest[slots], places)
