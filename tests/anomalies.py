"""Streams with known anomalies, for the tests and the benchmark."""

import numpy as np


def groups(rows=6000, count=5, features=4, seed=0, unevenness=1):
    """Groups whose centers are at least 14 apart. Spreads are 1, or less if they are uneven.

    The largest has `unevenness` times the rows of the smallest. Variances differ as much.
    """
    random = np.random.default_rng(seed)
    centers = []
    while len(centers) < count:
        new = random.uniform(-60, 60, features)
        centers += [new] * all(np.linalg.norm(new - old) > 14 for old in centers)
    members, spreads = random.integers(count, size=rows), np.ones(count)
    if unevenness > 1:
        sizes = np.geomspace(1, unevenness, count)
        members = random.choice(count, rows, p=sizes / sizes.sum())
        spreads = random.permutation(sizes) ** -0.5
    return (
        np.array(centers)[members] + random.normal(size=(rows, features)) * spreads[members, None]
    )


def scattered(rows, share=0.01, seed=0):
    """Some rows are replaced by points from anywhere in the data's box. Returns which, too."""
    random, rows = np.random.default_rng(seed + 1), rows.copy()
    is_odd = random.random(len(rows)) < share
    rows[is_odd] = random.uniform(rows.min(axis=0), rows.max(axis=0), rows[is_odd].shape)
    return rows, is_odd


def with_burst(rows, start, length=100, spread=0.1, seed=0):
    """Like rows, outside all groups, from `start` on."""
    rows, noise = rows.copy(), np.random.default_rng(seed).normal(size=(length, rows.shape[1]))
    rows[start : start + length] = rows.max(axis=0) + 10 + spread * noise
    return rows


def spiked(rows, share=0.01, seed=0):
    """One feature of some rows moves by 8 deviations. Returns the rows, their places and those."""
    random, rows = np.random.default_rng(seed + 2), rows.copy()
    places = 256 + np.flatnonzero(random.random(len(rows) - 256) < share)
    features = random.integers(rows.shape[1], size=len(places))
    rows[places, features] += random.choice([-8, 8], len(places)) * rows.std(axis=0)[features]
    return rows, places, features
