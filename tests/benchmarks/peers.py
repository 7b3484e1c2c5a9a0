"""Other online learners, and the yardsticks Λ and cost, all written without okmflow.

Each learner pays for a row before it learns from it, and pays nothing for the first.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.spatial import KDTree
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import pairwise_distances_argmin

MINI_BATCH = 256


class Outcome(NamedTuple):
    losses: np.ndarray
    """What each row paid."""
    centers: np.ndarray
    """The centers after the last row."""


@numba.njit
def _nearest(row, centers):
    winner, least = 0, np.inf
    for index in range(len(centers)):
        squared = 0.0
        for feature in range(len(row)):
            squared += (row[feature] - centers[index, feature]) ** 2
            if squared >= least:
                break
        if squared < least:
            winner, least = index, squared
    return winner, least


def squared_distances(rows, centers):
    """From each row to its nearest center."""
    if rows.shape[1] < 16:
        return KDTree(centers).query(rows)[0] ** 2
    # In many dimensions a tree is slower than comparing all pairs.
    winners = pairwise_distances_argmin(rows - centers[0], centers - centers[0])
    return ((rows - centers[winners]) ** 2).sum(axis=1)


def cost(rows, centers):
    return float(squared_distances(rows, centers).sum())


def keep_everything(rows):
    """The terms of Λ: each row's squared distance to the nearest earlier one."""
    firsts = np.sort(np.unique(rows, axis=0, return_index=True)[1])
    losses = np.zeros(len(rows))
    losses[firsts[1:]] = _to_earlier_rows(rows[firsts])[1:]
    return losses


def _to_earlier_rows(rows):
    if len(rows) <= 512:
        return _to_earlier_rows_plainly(rows)
    early, late = np.array_split(rows, 2)
    across = squared_distances(late, early)
    return np.concatenate([_to_earlier_rows(early), np.minimum(_to_earlier_rows(late), across)])


@numba.njit
def _to_earlier_rows_plainly(rows):
    return np.array([_nearest(rows[t], rows[:t])[1] for t in range(len(rows))])


def mini_batch_kmeans(rows, size, seed=0):
    """scikit-learn's. It needs a batch to start from, for which it pays only Λ."""
    model = MiniBatchKMeans(size, batch_size=MINI_BATCH, random_state=seed)
    losses = [keep_everything(rows[:MINI_BATCH])]
    model.partial_fit(rows[:MINI_BATCH])
    for start in range(MINI_BATCH, len(rows), MINI_BATCH):
        batch = rows[start : start + MINI_BATCH]
        losses.append(((batch - model.cluster_centers_[model.predict(batch)]) ** 2).sum(axis=1))
        model.partial_fit(batch)
    return Outcome(np.concatenate(losses), model.cluster_centers_)


def river_kmeans(rows, size, seed=0):
    """river's. It starts its centers around the origin, so it gets centred rows and their width."""
    from river.cluster import KMeans

    step = 0.02
    mean = rows.mean(axis=0)
    centred = rows - mean
    model = KMeans(size, halflife=step, sigma=centred.std(), seed=seed)
    moved = np.empty_like(centred)
    features = range(rows.shape[1])
    for t, row in enumerate(centred):
        center = model.centers[model.learn_predict_one(dict(enumerate(row.tolist())))]
        moved[t] = [center[feature] for feature in features]
    # The center has already gone `step` of the way to the row. Undoing that saves a second search.
    losses = ((centred - moved) ** 2).sum(axis=1) / (1 - step) ** 2
    losses[0] = 0.0
    centers = [[center[feature] for feature in features] for center in model.centers.values()]
    return Outcome(losses, np.array(centers) + mean)


def sequential_kmeans(rows, size):
    """MacQueen's: the first distinct rows are the centers, and each follows its rows' mean."""
    return Outcome(*_sequential_kmeans(np.array(rows), size))


@numba.njit
def _sequential_kmeans(rows, size):
    centers, counts, held = np.empty((size, rows.shape[1])), np.ones(size), 1
    centers[0] = rows[0]
    losses = np.zeros(len(rows))
    for t in range(1, len(rows)):
        winner, losses[t] = _nearest(rows[t], centers[:held])
        if held < size and losses[t] > 0:
            centers[held] = rows[t]
            held += 1
        else:
            counts[winner] += 1
            centers[winner] += (rows[t] - centers[winner]) / counts[winner]
    return losses, centers[:held]


def liberty_rule(rows, k, seed=0):
    """The online algorithm of Liberty, Sriharsha and Sviridenko (2016). It deletes no center."""
    draws = np.random.default_rng(seed).random(len(rows))
    losses, held = np.zeros(len(rows)), [0]
    price, opened = 0.0, 0
    for start in range(1, len(rows), 2048):
        stop = min(start + 2048, len(rows))
        losses[start:stop] = squared_distances(rows[start:stop], rows[held])
        for t in range(start, stop):
            if losses[t] <= draws[t] * price:
                continue
            held.append(t)
            later = slice(t + 1, stop)
            losses[later] = np.minimum(losses[later], ((rows[later] - rows[t]) ** 2).sum(axis=1))
            if len(held) == k + 1:
                price = losses[held[1:]].min() / (2 * k)
            elif price and (opened := opened + 1) >= 3 * k * (1 + np.log(t + 1)):
                price, opened = 2 * price, 0
    return Outcome(losses, rows[held])


def keep_the_last(rows, k):
    """The paper's warning example: the centers are the k latest rows."""
    losses = [_nearest(rows[t], rows[max(0, t - k) : t])[1] for t in range(1, len(rows))]
    return Outcome(np.array([0.0, *losses]), rows[-k:])
