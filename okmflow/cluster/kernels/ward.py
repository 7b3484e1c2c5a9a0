"""Ward's method: merge the two points whose union adds the least squared error."""

import numpy as np

from okmflow.cluster.layout import LANES, WIDTH_STEP, Points, Work

from .compiler import kernel
from .partners import choose_partner, merge_cost, note_merge, pair_up
from .points import REMOVED, close_gaps, join
from .simd import doubles, least, load, minimum

# With many features, one point is the partner of hundreds. To search again for each of them
# whenever it changes would take most of the time, so a merge may cost this much above the least.
_LEEWAY = 1.2


@kernel
def cheapest(count: int, work: Work) -> int:
    """The first point whose merge costs least."""
    costs, best, lowest = work.merge_cost, 0, np.inf
    for index in range(count, (count + LANES - 1) & -LANES):
        costs[index] = np.inf
    for block in range(0, count, LANES):
        smallest = doubles(np.inf)
        for index in range(block, block + LANES, WIDTH_STEP):
            smallest = minimum(load(costs, index), smallest)
        if least(smallest) < lowest:
            best, lowest = block, least(smallest)
    while costs[best] > lowest:
        best += 1
    return best


@kernel
def condense(points: Points, target: int, work: Work) -> float:
    """Merge until `target` points are left, and return the last merge's cost.

    The points must be at their means, and on the screen.
    """
    left, cost = points.count, 0.0
    if left > target:
        pair_up(points, work)
    while left > target:
        a = cheapest(points.count, work)
        b = work.partner[a]
        while points.weight[b] == REMOVED:
            b = work.partner[b]
        # Merges make no other merge cheaper, so a cost that was noted earlier is a lower bound.
        cost = merge_cost(points, a, b)
        if a == b or cost > _LEEWAY * work.merge_cost[a]:
            choose_partner(points, a, work)
            if work.partner[a] == a:
                break
            continue
        taker = join(points, a, b)
        note_merge(points, a + b - taker, taker, work)
        left -= 1
    close_gaps(points)
    return cost
