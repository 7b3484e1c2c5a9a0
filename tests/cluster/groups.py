"""Rows whose right clustering is known, and batch k-means to compare with."""

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits


def separated(groups, length, features, seed=0):
    """Rows of deviation 1, each row's group, and the groups' means, which lie 30 or more apart."""
    random = np.random.default_rng(seed)
    side = int(np.ceil((2 * groups) ** (1 / features)))
    cells = random.choice(side**features, groups, replace=False)
    means = 30.0 * np.column_stack(np.unravel_index(cells, [side] * features))
    means = means @ np.linalg.qr(random.standard_normal((features, features)))[0]
    group = random.integers(groups, size=length)
    return means[group] + random.standard_normal((length, features)), group, means


def batch_cost(rows, k):
    with threadpool_limits(1):  # its threads spin, which is slow beside other tests
        return KMeans(k, n_init=10, random_state=0).fit(rows).inertia_
