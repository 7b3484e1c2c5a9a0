"""Merging behind the screen, against the same rule written plainly."""

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow.cluster import solving
from okmflow.cluster.native import calls
from okmflow.cluster.native.layout import LANES, MOST_PAIRED
from tests.cluster.exact import STREAMS

LEEWAY = 1.2


def plainly_merged(means, weights, target):
    means, weights, kept = means.copy(), weights.copy(), np.ones(len(means), bool)

    def costs(a):
        found = ((means - means[a]) ** 2).sum(axis=1) / (1 / weights + 1 / weights[a])
        return np.where(kept & (np.arange(len(means)) != a), found, np.inf)

    def cheapest(a, end=None):
        found = costs(a)[:end]
        return found.argmin(), found.min()

    are_many = len(means) > MOST_PAIRED
    first_looks = [
        cheapest(a, (a | LANES - 1) + 1 if are_many else None) for a in range(len(means))
    ]
    (neighbor, noted), waiting = map(np.array, zip(*first_looks, strict=True)), []
    while kept.sum() > target:
        a = noted.argmin()
        if not waiting:
            least = noted[a]
        if noted[a] > LEEWAY * least or len(waiting) == (LANES if are_many else 1):
            for a in filter(kept.__getitem__, waiting):
                neighbor[a], noted[a] = cheapest(a)
            waiting = []
            continue
        b = neighbor[a]
        while not kept[b]:
            b = neighbor[b]
        if costs(a)[b] > LEEWAY * least:
            waiting, noted[a] = [*waiting, a], np.inf
            continue
        survivor, source = (a, b) if weights[a] >= weights[b] else (b, a)
        weights[survivor] += weights[source]
        means[survivor] += (means[source] - means[survivor]) * (weights[source] / weights[survivor])
        kept[source], neighbor[source], noted[source] = False, survivor, np.inf
    return weights[kept]


@pytest.mark.parametrize(
    ("count", "features"),
    [(21, 3), (21, 35), (257, 3), (MOST_PAIRED + 9, 3), (MOST_PAIRED + 9, 35)],
)
@pytest.mark.parametrize(
    "name", ["ordinary", "a huge offset", "tight and far apart", "below float32", "every magnitude"]
)
def test_the_screen_changes_no_merge(name, count, features):
    random, target = np.random.default_rng(0), count - min(count // 2, 100)
    means, weights = STREAMS[name](random, (count, features)), random.uniform(1, 50, count)
    arrays = {"summary.mean": means, "summary.weight": weights}
    state = solving.pooled(OnlineCluster(2)._parameters, arrays, np.ones(features))
    calls.call("shrink", state, target)
    assert state.used("summary.weight").tolist() == plainly_merged(means, weights, target).tolist()
