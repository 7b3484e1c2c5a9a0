"""The paper's yardsticks, computed exactly and slowly, and the streams that test them."""

import itertools

import numpy as np

from okmflow_plugins.sources.generate import generate


def line_cost(rows, k):
    """L_k of one-dimensional rows, by dynamic programming over the sorted values."""
    values = np.sort(rows.ravel())
    # Measuring each run from its own first value keeps the sums exact enough at any scale.
    offsets = np.triu(values[None, :] - values[:, None])
    lengths = np.arange(len(values))[None, :] - np.arange(len(values))[:, None] + 1
    runs = (offsets**2).cumsum(axis=1) - offsets.cumsum(axis=1) ** 2 / np.maximum(lengths, 1)
    runs[lengths < 1] = np.inf
    best = runs[0]
    for _ in range(k - 1):
        best = np.minimum(best, (best[:-1, None] + runs[1:]).min(axis=0, initial=np.inf))
    return best[-1]


def brute_force(rows, k):
    """L_k, and half the least diameter, which no k balls' radius is below. For a few rows only."""
    squared = ((rows[:, None] - rows[None, :]) ** 2).sum(axis=2)
    labels = np.array(list(itertools.product(range(k), repeat=len(rows))))
    together = labels[:, :, None] == labels[:, None, :]
    within = squared * together
    costs = (within.sum(axis=2) / together.sum(axis=2)).sum(axis=1) / 2
    return costs.min(), np.sqrt(within.max(axis=(1, 2)).min()) / 2


def bursts(count, length, features=1, growth=1e5, seed=0):
    """Bursts of Gaussian rows, each `growth` times as wide as the one before."""
    widths = np.repeat(growth ** np.arange(count), length)
    return np.random.default_rng(seed).standard_normal((len(widths), features)) * widths[:, None]


def line_streams(length):
    """One-dimensional streams in awkward orders, by name."""
    random = np.random.default_rng(0)
    blobs = generate(features=1, groups=4, rows=length)
    growing = generate(stream="geometric", rows=length)
    return {
        "blobs": blobs,
        "sorted": np.sort(blobs, axis=0),
        "growing": growing,
        "shrinking": growing[::-1],
        "alternating": growing * (-1.0) ** np.arange(length)[:, None],
        "bursts": bursts(6, length // 6),
        "returning": np.concatenate([bursts(5, length // 10), bursts(5, length // 10)[::-1]]),
        "heavy tails": random.standard_cauchy((length, 1)) ** 3,
        "repeats": random.integers(6, size=(length, 1)) ** 4.0,
    }


# Each is hard on a float32 screen in its own way.
STREAMS = {
    "ordinary": lambda r, shape: r.standard_normal(shape),
    "ties": lambda r, shape: r.integers(1, 5, shape) * 1.0,
    "near ties": lambda r, shape: r.integers(1, 5, shape) + 1e-9 * r.standard_normal(shape),
    "a huge offset": lambda r, shape: 1.7e12 + r.standard_normal(shape),
    "tight and far apart": lambda r, shape: 1e9 * r.integers(3, size=shape) + r.random(shape),
    "beyond float32": lambda r, shape: 1e139 * r.random(shape),
    "below float32": lambda r, shape: 1e-100 * r.standard_normal(shape),
    "below float64's squares": lambda r, shape: 1e-162 * r.integers(1, 30, shape),
    "every magnitude": lambda r, shape: r.random(shape) * 10 ** r.uniform(-130, 130, (shape[0], 1)),
    "bursts": lambda r, shape: bursts(14, shape[0] // 14, shape[1], seed=r.integers(99)),
}


def bits(*results):
    return [np.concatenate(column).tobytes() for column in zip(*results, strict=True)]
