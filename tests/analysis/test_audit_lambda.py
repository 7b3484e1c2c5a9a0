"""Λ from two passes, beside a plain computation of it."""

import tracemalloc

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow.analysis.audit_lambda import Sampler
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.peers import keep_everything
from tests.cluster.exact import bursts, line_streams

BLOBS = generate(features=5, rows=3000)
STREAMS = line_streams(600) | {
    "one row": BLOBS[:1],
    "five features": BLOBS,
    "far from the origin": BLOBS + 1.7e12,
    "a sentinel first": np.vstack([[1e9] * 5, BLOBS]),
    "one repeated row": BLOBS * 0 + 0.1,
    "wide bursts": bursts(10, 300, features=4),
}


def two_passes(rows, guesses, batch=700, **options):
    sampler, starts = Sampler(**options), range(0, len(rows), batch)
    for start in starts:
        sampler.add(rows[start : start + batch], np.ones(1), guesses[start : start + batch])
    terms = sampler.finish()
    for start in starts:
        terms.add(rows[start : start + batch])
    return terms.total()


@pytest.mark.parametrize("batch", [7, 1025])
@pytest.mark.parametrize("name", STREAMS)
def test_it_is_exact_up_to_the_limit(name, batch):
    rows = STREAMS[name]
    total, error = two_passes(rows, np.ones(len(rows)), batch, exact_rows=len(rows))
    assert total == pytest.approx(keep_everything(rows).sum(), rel=1e-12)
    assert error == 0


def test_each_row_is_measured_in_its_own_metric():
    rows = BLOBS[:300]
    metrics = np.random.default_rng(0).lognormal(0, 3, rows.shape)
    sampler = Sampler()
    for row, metric in zip(rows, metrics, strict=True):
        sampler.add(row[None], metric, np.ones(1))
    terms = sampler.finish()
    terms.add(rows)
    plain = sum(((rows[:t] - rows[t]) ** 2 @ metrics[t]).min() for t in range(1, len(rows)))
    assert terms.total()[0] == pytest.approx(plain, rel=1e-12)


@pytest.mark.parametrize("tails", [3, 100], ids=["heavy tails", "light tails"])
def test_an_estimate_is_as_near_as_its_standard_error_says(tails):
    deviations = []
    for seed in range(12):
        rows = np.random.default_rng(seed).standard_t(tails, (6000, 4))
        guesses = OnlineCluster(5).update(rows).online_loss + 1e-3
        total, error = two_passes(rows, guesses, exact_rows=500)
        assert 0 < error < 0.05 * total
        deviations.append((total - keep_everything(rows).sum()) / error)
    assert abs(np.mean(deviations)) < 1
    assert 0.5 < np.std(deviations) < 1.6


def test_memory_does_not_grow_with_the_stream():
    def peak(batches):
        sampler = Sampler(exact_rows=2000)
        tracemalloc.start()
        for _ in range(batches):
            sampler.add(BLOBS, np.ones(1), np.ones(len(BLOBS)))
        sampler.finish()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(300) <= 1.2 * peak(30)
