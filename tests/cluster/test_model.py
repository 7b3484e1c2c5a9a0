"""What `OnlineCluster` takes, what it refuses, and what it tells."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from okmflow import OnlineCluster
from okmflow.cluster import CapacityError
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.peers import cost
from tests.cluster.groups import batch_cost, separated

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")

ROWS = generate(features=3, rows=2000)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"k": 0}, "`k` must be at least 1"),
        ({"k": 2.5}, "`k` must be a whole number"),
        ({"mode": "fast"}, "compact, paper"),
        ({"scale": "minmax"}, "none, standard, unit"),
        ({"max_centers": 7}, r"2k \+ 2 = 8"),
        ({"delta": 1}, "`delta`"),
        ({"half_life": 0}, "`half_life`"),
        ({"half_life": float("nan")}, "`half_life`"),
        ({"seed": 2**64}, "`seed` must be at most"),
        ({"mode": "paper", "half_life": 9}, "`half_life` .* `mode: compact`"),
        ({"mode": "paper", "scale": "standard"}, "`scale: standard` .* `mode: compact`"),
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        OnlineCluster(**{"k": 3} | options)


@pytest.mark.parametrize("mode", ["compact", "paper"])
@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([[1, 2, 3], [4, np.nan, 6]], "row 1 has nan in column 1"),
        ([[1, 2, None]], "row 0 has nan in column 2"),
        (np.float32([[1, 2, -np.inf]]), "row 0 has -inf"),
        (np.vstack([ROWS, [2e140, 0, 0]]), "row 2000 has 2e.140 .* 1e140"),
        (np.ma.masked_equal([[1, 2, 3]], 2), "row 0 has nan in column 1"),
        ([[1, 2]], "3 features, but the rows have 2"),
        ([1, 2, 3], r"`\[row\]`"),
        ([[1, 2, 3], [4]], "equally many"),
        ([["1", "2", "3"]], "only real numbers"),
        ([[1j, 2, 3]], "only real numbers"),
    ],
    ids=range(10),
)
def test_bad_rows_are_refused_and_change_nothing(mode, rows, complaint):
    model = OnlineCluster(3, mode)
    model.update(ROWS[:50])
    before = model.to_bytes()
    for method in (model.update, model.predict):
        with pytest.raises(ValueError, match=complaint):
            method(rows)
    assert model.to_bytes() == before


@pytest.mark.parametrize("empty", [[], np.empty((0, 3))], ids=["list", "array"])
def test_an_empty_batch_and_fewer_rows_than_k_are_fine(empty):
    model = OnlineCluster(5)
    assert [len(column) for column in model.update(empty)] == [0] * 5
    assert (model.n_features, model.centers.size, model.weights.size) == (None, 0, 0)
    assert model.update(ROWS[:2]).online_loss[0] == 0
    assert [len(column) for column in (*model.update(empty), *model.predict(empty))] == [0] * 10
    np.testing.assert_array_equal(model.solve().centers, ROWS[:2])


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_a_table_is_read_by_its_column_names(table):
    columns = {"a": ROWS[:, 0], "b": ROWS[:, 1].round().astype(int), "c": ROWS[:, 2] > 0}
    rows = np.column_stack(list(columns.values()))
    model, plain = OnlineCluster(4), OnlineCluster(4)
    np.testing.assert_array_equal(model.update(table(columns)), plain.update(rows))
    shuffled = {"note": ["x"] * len(rows)} | dict(reversed(columns.items()))
    np.testing.assert_array_equal(model.predict(table(shuffled)), plain.predict(rows))
    with pytest.raises(ValueError, match=r"include \['c'\]"):
        model.update(table({"a": [1.0], "b": [1.0], "C": [1.0]}))
    with pytest.raises(ValueError, match="row 1 has nan in column 1"):
        model.update(table({"a": [1, 2], "b": [1, None], "c": [1, 2]}))
    with pytest.raises(ValueError, match="the column 'note'"):
        OnlineCluster(4).update(table(shuffled))


def test_unit_scale_clusters_directions():
    lengths = 10 ** np.random.default_rng(0).uniform(-200, 130, (len(ROWS), 1))
    model, plain = OnlineCluster(4, scale="unit"), OnlineCluster(4)
    directions = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    losses = model.update(ROWS * lengths).online_loss
    np.testing.assert_allclose(losses[:200], plain.update(directions).online_loss[:200], atol=1e-12)
    assert model.usable([[0, 0, 0], [0, 1, 0], [np.nan, 1, 0]]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="all zeros"):
        model.update([[0, 0, 0]])


def test_standard_scale_ignores_units_and_spares_a_constant_feature():
    rows = np.column_stack([ROWS * [1e-6, 1, 1e6], np.full(len(ROWS), 0.1)])
    model = OnlineCluster(5, scale="standard")
    model.update(rows)
    solution = model.solve()
    np.testing.assert_allclose(solution.units, [*rows.std(axis=0)[:3], 1])
    scaled = rows / solution.units
    assert cost(scaled, solution.centers / solution.units) <= 1.02 * batch_cost(scaled, 5)


def test_paper_mode_learns_nothing_from_rows_that_would_overfill_it():
    model = OnlineCluster(3, "paper", max_centers=100)
    model.update(ROWS[:90])
    before = model.to_bytes()
    with pytest.raises(CapacityError, match="max_centers=100"):
        model.update(ROWS[90:200])
    assert model.to_bytes() == before
    model.max_centers = 200
    model.update(ROWS[90:200])
    assert model.n_centers == 200


def test_a_large_paper_summary_is_solved_in_slices():
    rows, _, means = separated(6, 9000, features=4)
    model = OnlineCluster(6, "paper")
    model.update(rows)
    assert model.n_centers > 8000
    assert cost(rows, model.solve().centers) <= cost(rows, means)


def test_a_solution_is_numbered_like_the_live_clusters():
    rows = separated(8, 5000, features=3)[0]
    model = OnlineCluster(8)
    model.update(rows)
    np.testing.assert_allclose(model.solve().centers, model.clusters.centers, atol=0.2)
    assert [len(model.solve(k).centers) for k in (1, 3, 20)] == [1, 3, 20]


def test_pinned_clusters_label_every_row_until_they_are_released():
    ahead, model = (OnlineCluster(4, scale="standard") for _ in range(2))
    ahead.update(ROWS)
    solution = ahead.solve()
    model.pin(solution)
    model = OnlineCluster.from_bytes(model.to_bytes())
    distances = np.linalg.norm((ROWS[:, None] - solution.centers) / solution.units, axis=2)
    result = model.update(ROWS)
    np.testing.assert_array_equal(result.cluster, distances.argmin(axis=1))
    np.testing.assert_allclose(result.cluster_distance, distances.min(axis=1))
    np.testing.assert_array_equal(model.centers, ahead.centers)
    model.unpin()
    model.update(ROWS + 100)
    assert model.clusters.centers.max() > 90


def test_the_clusters_keep_up_with_a_change_of_scale():
    model = OnlineCluster(7)
    model.update(generate(stream="geometric"))
    assert model.clusters.centers.max() > 1.7**550


@pytest.mark.parametrize("disturbance", ["an early outlier", "a late outlier", "repeats"])
def test_novelty_is_about_1_for_an_ordinary_row_whatever_came_before(disturbance):
    rows = generate(features=4, rows=6000)
    odd = np.tile(rows[7], (50_000, 1)) if disturbance == "repeats" else np.full((1, 4), 1e30)
    model = OnlineCluster(8)
    model.update(np.insert(rows[:5000], [1 if "early" in disturbance else 5000], odd, axis=0))
    assert 0.7 < np.median(model.update(rows[5000:5100]).novelty) < 1.4
    assert model.update(rows[:1] + 100).novelty[0] > 1000


def test_the_history_is_bounded_and_true():
    model = OnlineCluster(3)
    paid = model.update(generate(rows=50_001)).online_loss.cumsum()
    rows, losses, sizes = model.history
    assert 64 <= len(rows) <= 128
    assert (rows[-1], sizes[-1]) == (model.n_seen, model.n_centers)
    np.testing.assert_allclose(losses, paid[rows - 1])
