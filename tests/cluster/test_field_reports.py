"""What has gone wrong for users of other streaming k-means libraries."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow.cluster import NotFittedError
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.peers import cost
from tests.cluster.exact import bursts, line_streams
from tests.cluster.groups import batch_cost, separated

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")
every_kind = pytest.mark.parametrize(
    "options",
    [{}, {"scale": "standard"}, {"half_life": 20_000}, {"mode": "paper"}],
    ids=["default", "standard", "half-life", "paper"],
)


def assert_sound(result, k):
    assert all(np.isfinite(column).all() for column in result)
    assert 0 <= result.cluster.min() <= result.cluster.max() < k


@every_kind
def test_a_few_distinct_rows_after_thousands_of_identical_ones(options):
    points = np.array([[3.0, 3.0], [0.0, 9.0], [9.0, 0.0], [-9.0, -9.0]])
    model = OnlineCluster(4, **options)
    assert_sound(model.update(np.vstack([np.tile(points[0], (5000, 1)), points[1:]])), 4)
    assert len(set(model.predict(points).cluster)) == 4
    assert cost(points, model.solve().centers) == pytest.approx(0, abs=1e-18)


@every_kind
@pytest.mark.parametrize("distinct", [1, 3])
def test_fewer_distinct_rows_than_k(options, distinct):
    points = np.arange(2.0 * distinct).reshape(distinct, 2) + 0.1
    model = OnlineCluster(8, **options)
    result = model.update(np.tile(points, (700, 1)))
    assert_sound(result, 8)
    assert len(set(result.cluster)) == distinct
    assert result.online_loss[distinct:].max() < 1e-18
    np.testing.assert_allclose(np.sort(model.solve().centers, axis=0), points)


@pytest.mark.parametrize("options", [{}, {"scale": "standard"}, {"mode": "paper"}], ids=str)
def test_one_cluster_is_the_mean(options):
    rows = generate(features=3, rows=3000)
    model = OnlineCluster(1, **options)
    assert_sound(model.update(rows), 1)
    np.testing.assert_allclose(model.solve().centers, [rows.mean(axis=0)])


def test_500_clusters():
    rows, _, means = separated(500, 15_000, features=4)
    model = OnlineCluster(500)
    assert_sound(model.update(rows), 500)
    centers = model.solve().centers
    assert len(centers) == 500
    assert cost(rows, centers) <= 1.03 * cost(rows, means)


@pytest.mark.parametrize(("features", "length"), [(1, 10_000), (1000, 1500)])
def test_one_feature_and_a_thousand(features, length):
    rows = generate(features=features, groups=5, rows=length)
    model = OnlineCluster(5)
    assert_sound(model.update(rows), 5)
    assert cost(rows, model.solve().centers) <= 1.03 * batch_cost(rows, 5)


@every_kind
@pytest.mark.parametrize("shift", [1.7e9, -1.7e12], ids=["seconds", "milliseconds"])
def test_data_far_from_the_origin_pays_the_same(options, shift):
    rows = generate(features=4, rows=4000 if "mode" in options else 30_000)
    near, far = OnlineCluster(8, **options), OnlineCluster(8, **options)
    near.update(rows)
    far.update(rows + shift)
    assert far.total_loss == pytest.approx(near.total_loss, rel=0.02)
    far_cost = cost(rows, far.solve().centers - shift)
    assert far_cost == pytest.approx(cost(rows, near.solve().centers), rel=0.02)


def read_only(rows):
    return np.frombuffer(rows.tobytes()).reshape(rows.shape)


@pytest.mark.parametrize(
    "convert",
    [np.float32, np.int64, np.int32, np.uint8, read_only, np.asfortranarray, np.ndarray.tolist],
    ids=lambda convert: convert.__name__,
)
def test_other_kinds_of_array_give_the_same_result(convert):
    rows = np.round(4 * generate(features=3, rows=2000) + 128)
    given = convert(rows)
    expected, model = OnlineCluster(5), OnlineCluster(5)
    np.testing.assert_array_equal(model.update(given), expected.update(rows))
    np.testing.assert_array_equal(model.predict(given), expected.predict(rows))
    np.testing.assert_array_equal(given, rows)


@every_kind
def test_predict_changes_nothing(options):
    rows = generate(features=3, rows=3000)
    asked, left_alone = OnlineCluster(5, **options), OnlineCluster(5, **options)
    for batch in np.array_split(rows, 7):
        np.testing.assert_array_equal(asked.update(batch), left_alone.update(batch))
        asked.predict(rows[::10] * 1e6)
        assert asked.to_bytes() == left_alone.to_bytes()


def test_predict_says_when_the_model_has_seen_no_row():
    with pytest.raises(NotFittedError, match=r"no rows?\b"):
        OnlineCluster(3).predict([[1.0, 2.0]])


PREDICT_MILLIONS = """
import re, numpy as np, okmflow
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
rows = np.random.default_rng(0).random((3_000_000, 8), dtype=np.float32)
model = okmflow.OnlineCluster(10)
model.update(rows[:5000])
model.predict(rows[:5000])
before = peak()
result = model.predict(rows)
print(peak() - before - sum(column.nbytes for column in result))
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux's peak memory")
def test_predict_needs_little_memory_beyond_its_answer():
    OnlineCluster(1).update([[0.0]])  # so that the child does not compile, which would set its peak
    extra = int(subprocess.check_output([sys.executable, "-c", PREDICT_MILLIONS]))
    assert extra < 40e6  # a float64 copy of the rows is 192 MB, and all distances are 6 GB


@pytest.mark.parametrize("options", [{}, {"scale": "standard"}, {"half_life": 2000}], ids=str)
@pytest.mark.parametrize(("k", "features"), [(3, 2), (10, 8), (30, 5)])
@pytest.mark.parametrize("seed", range(2))
def test_each_stationary_group_keeps_one_label(options, k, features, seed):
    rows, group, _ = separated(k, 30_000, features, seed)
    labels = OnlineCluster(k, seed=seed, **options).update(rows).cluster
    counts = np.zeros((k, k))
    np.add.at(counts, (group[1000:], labels[1000:]), 1)
    assert (counts.max(axis=1) >= 0.999 * counts.sum(axis=1)).all()
    assert len(set(counts.argmax(axis=1))) == k


@pytest.mark.parametrize("half_life", [None, 3000])
@pytest.mark.parametrize("position", [0, 3, 5000])
def test_clusters_follow_later_data_after_a_sentinel(position, half_life):
    rows, group, means = separated(7, 60_000, features=3)
    early, late = rows[group < 3][:6000], rows[group >= 3][:30_000]
    clean, spoiled = OnlineCluster(8, half_life=half_life), OnlineCluster(8, half_life=half_life)
    clean.update(early)
    spoiled.update(np.insert(early, position, [1e9, 0, 0], axis=0))
    expected, result = clean.update(late), spoiled.update(late)
    assert (result.cluster_distance[2000:] ** 2).sum() <= 1.05 * cost(late[2000:], means)
    assert result.online_loss[2000:].sum() <= 1.1 * expected.online_loss[2000:].sum()
    assert result.novelty[0] > 100


ACCOUNTS = line_streams(240) | {
    "long bursts": bursts(6, 500, features=2),
    "drift": generate(stream="drift", features=3, rows=3000),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"max_centers": 8}, {"max_centers": 20, "scale": "standard"}, {"mode": "paper"}],
    ids=str,
)
@pytest.mark.parametrize("name", ACCOUNTS)
def test_the_summary_accounts_for_every_row(name, options):
    rows, model = ACCOUNTS[name], OnlineCluster(3, **options)
    for n, row in enumerate(rows, start=1):
        model.update([row])
        assert model.n_centers <= model.max_centers
        assert model.weights.sum() == n
        if n % (len(rows) // 6) == 0:
            solution = model.solve()
            assert solution.sizes.sum() == n
            true_cost = cost(rows[:n] / solution.units, solution.centers / solution.units)
            assert solution.cost_bound >= true_cost * (1 - 1e-9)
    assert model.peak_centers <= model.max_centers
