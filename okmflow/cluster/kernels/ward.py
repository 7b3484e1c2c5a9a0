"""Ward's method: merge the two points whose union adds the least error. It knows no model."""

import numpy as np

from ..native.compiler import kernel
from ..native.layout import LANES, MOST_PAIRED, Points, Work
from .points import REMOVED, close_gaps, join
from .search.merge_costs import (
    cheapest,
    find_neighbors,
    find_tile_neighbors,
    merge_cost,
    note_merge,
)

# With many features, one point is the neighbor of hundreds. To search again for each of them
# whenever it changes would take most of the time, so a merge may cost this much above the least.
_LEEWAY = 1.2


@kernel
def merge_down(points: Points, target: int, work: Work) -> float:
    """Merge points, at their means and on the screen, down to `target`. Returns the last cost."""
    left, cost, tile = points.count, 0.0, work.tile
    if left > target:
        find_neighbors(points, True, work)
    # Points whose cheapest merge is out of date wait, so that they can look again together.
    n_waiting, most_waiting, least = 0, 1 if left <= MOST_PAIRED else LANES, 0.0
    while left > target:
        a = cheapest(points.count, work)
        # Merges make no other merge cheaper, so a cost that was noted earlier is a lower bound.
        # Among many points it only nearly is, since some pairs are noted by just one of the two.
        least = least if n_waiting else work.merge_cost[a]
        if least == np.inf:
            break
        b = work.neighbor[a]
        while points.weight[b] == REMOVED:
            b = work.neighbor[b]
        is_beyond = work.merge_cost[a] > _LEEWAY * least
        if not is_beyond:
            cost = merge_cost(points, a, b)
            if a == b or cost > _LEEWAY * least:
                tile.own[n_waiting], work.merge_cost[a] = a, np.inf
                n_waiting += 1
            else:
                kept = join(points, a, b)
                note_merge(points, a + b - kept, kept, work)
                left -= 1
        if is_beyond or n_waiting == most_waiting:
            tile.n_rows, n_waiting = n_waiting, 0
            find_tile_neighbors(points, points.count, work)
    close_gaps(points)
    return cost
