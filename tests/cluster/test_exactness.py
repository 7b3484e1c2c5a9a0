"""Results are exact, and depend on nothing but the rows and their order."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from okmflow import OnlineCluster
from okmflow.cluster import predict_groups, update_groups
from okmflow.cluster.native import layout, memory, state
from okmflow_plugins.sources.generate import generate
from tests.cluster.exact import STREAMS, bits

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")

LENGTH = 700
OPTIONS = [
    {"mode": "paper"},
    {"mode": "paper", "scale": "unit"},
    {},
    {"max_centers": 12},
    {"max_centers": 40, "scale": "standard"},
    {"max_centers": 40, "scale": "unit"},
    {"max_centers": 20, "half_life": 30},
    {"max_centers": 70, "half_life": 300, "scale": "standard"},
]
seeds = st.integers(0, 2**32)


def stream(name, seed, features):
    return STREAMS[name](np.random.default_rng(seed), (LENGTH, features))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@given(
    name=st.sampled_from(list(STREAMS)),
    seed=seeds,
    features=st.sampled_from([1, 3, 9]),
    splits=st.lists(st.tuples(st.integers(0, LENGTH), st.booleans()), max_size=12),
)
def test_any_split_with_any_reload_gives_the_same_bits(options, name, seed, features, splits):
    rows = stream(name, seed, features)
    whole, split = (OnlineCluster(4, seed=seed, **options) for _ in range(2))
    expected, results, start = whole.update(rows), [], 0
    for end, reloads in [*sorted(splits), (LENGTH, True)]:
        results.append(split.update(rows[start:end]))
        split, start = OnlineCluster.from_bytes(split.to_bytes()) if reloads else split, end
    assert bits(*results) == bits(expected)
    assert all(np.isfinite(column).all() for column in expected)
    assert split.to_bytes() == whole.to_bytes()
    assert split.solve().centers.tobytes() == whole.solve().centers.tobytes()


def assert_nearest(row, centers, index, squared):
    plain = ((centers - row) ** 2).sum(axis=1)
    assert squared == pytest.approx(plain.min(), rel=1e-14, abs=0)
    assert plain[index] == pytest.approx(plain.min(), rel=1e-14, abs=0)
    return plain


@pytest.mark.parametrize("options", [{"mode": "paper"}, {}, {"max_centers": 40}], ids=str)
@pytest.mark.parametrize("features", [2, 19])
@pytest.mark.parametrize("name", STREAMS)
def test_each_loss_is_the_distance_to_the_centers_before_the_row(name, features, options):
    rows, model = stream(name, 0, features), OnlineCluster(4, **options)
    expected = model.copy().update(rows)
    model.update(rows[:1])
    for t, row in enumerate(rows[1:], start=1):
        index = model.center_ids.tolist().index(expected.center_id[t])
        plain = assert_nearest(row, model.centers, index, expected.online_loss[t])
        if name == "ties" and "mode" in options:  # whole numbers, so that no rounding decides
            assert index == plain.argmin()
        if t % 20 == 0 and "squares" not in name:
            squared = expected.cluster_distance[t] ** 2
            assert_nearest(row, model.clusters.centers, expected.cluster[t], squared)
        model.update([row])


@pytest.mark.parametrize("features", [25, 70])
@pytest.mark.parametrize("name", STREAMS)
def test_the_coarse_screen_misses_no_nearest_center(name, features):
    rows, model = stream(name, 0, features), OnlineCluster(40)
    model.update(rows[::2])
    centers = model.centers
    # Halfway between two centers, the least rounding decides.
    asked = np.vstack([rows[1::2], (centers[1:] + centers[:-1]) / 2])
    found, ids = model.predict(asked), model.center_ids.tolist()
    for row, center, loss in zip(asked, found.center_id, found.online_loss, strict=True):
        assert_nearest(row, centers, ids.index(center), loss)


@pytest.mark.parametrize("stream", ["blobs", "drift"])
@pytest.mark.parametrize(
    "options",
    [{}, {"k": 40}, {"scale": "standard"}, {"half_life": 300}, {"mode": "paper"}],
    ids=str,
)
@pytest.mark.parametrize("is_pinned", [False, True])
def test_skipping_far_centers_misses_no_nearest_one(stream, options, is_pinned):
    model = OnlineCluster(**{"k": 8} | options)
    rows = generate(stream=stream, features=3, groups=12, rows=3000) * [1, 3, 9]
    for batch in np.array_split(rows, 13):
        model.update(batch)
        if is_pinned and not model.pinned:
            model.pin(model.solve())
        # Halfway between two rows is where the cluster says least about the nearest center.
        asked = np.vstack([batch, (batch + batch[::-1]) / 2])
        plain = (((asked[:, None] - model.centers) / model.units) ** 2).sum(axis=2).min(axis=1)
        np.testing.assert_allclose(model.predict(asked).online_loss, plain, rtol=1e-12)
    assert model._state.header.pruning.count or (is_pinned and "scale" in options)


@pytest.mark.parametrize("is_pinned", [False, True])
@pytest.mark.parametrize("pruned", [1, 100, 300])
def test_pruning_any_number_of_centers_changes_no_bit(monkeypatch, pruned, is_pinned):
    def outcome():
        model = OnlineCluster(8)
        first = model.update(rows[:2000])
        if is_pinned:
            model.pin(model.solve())
        return bits(first, model.update(rows[2000:])), model.to_bytes()

    rows = generate(stream="drift", features=2, groups=8, rows=60_000)
    monkeypatch.setattr(state, "memory_map", memory.MemoryMap)
    monkeypatch.setattr(layout, "MOST_BOUNDS", 0)
    expected = outcome()
    monkeypatch.setattr(layout, "MOST_BOUNDS", 8 * pruned)
    assert outcome() == expected


@pytest.mark.parametrize("which", ["a third", "each cluster's nearest"])
def test_centers_that_moved_far_since_their_bounds_were_taken_are_still_found(which):
    rows, model = generate(features=3, groups=8, rows=8192) * 10, OnlineCluster(8)
    model.update(rows[:-1])
    model.pin(model.solve())
    means, times = (model._state.used(f"summary.{name}") for name in ("mean", "time"))
    nearest = model._state["pruning.nearest"]
    moved = np.arange(0, len(means), 3) if which == "a third" else nearest
    means[moved], times[moved] = means[moved[::-1]], 8192
    model.update(rows[-1:])  # centers move to their means at a power of two
    assert model._state["pruning.drift"].any()
    for asked in (rows, *model.clusters.centers[:, None]):
        plain = ((asked[:, None] - model.centers) ** 2).sum(axis=2).min(axis=1)
        np.testing.assert_allclose(model.predict(asked).online_loss, plain, rtol=1e-12)


@pytest.mark.parametrize("far", [1e3, 1e12, 1e100])
def test_a_new_center_far_from_every_cluster_serves_the_very_next_row(far):
    model = OnlineCluster(8)
    model.update(generate(features=3, groups=8, rows=9000))
    result = model.update(far * np.array([[1.0, 0, 0], [1, 0, 0.01]]))
    assert result.online_loss[1] == pytest.approx((far / 100) ** 2)


def test_pinned_clusters_in_other_units_hide_no_center():
    rows = generate(features=3, groups=8, rows=6000) * [1, 30, 900]
    model, standard = OnlineCluster(8), OnlineCluster(8, scale="standard")
    for each in (model, standard):
        each.update(rows)
    model.pin(standard.solve())
    plain = ((rows[:, None] - model.centers) ** 2).sum(axis=2).min(axis=1)
    np.testing.assert_allclose(model.predict(rows).online_loss, plain, rtol=1e-12)


def test_models_on_other_threads_change_no_bit():
    def outcome(seed):
        model = OnlineCluster(20)
        results = [
            model.update(x) for x in np.split(generate(features=30, rows=6000, seed=seed), 10)
        ]
        return bits(*results), model.to_bytes()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, range(8))) == list(map(outcome, range(8)))


def test_threads_may_share_a_model():
    rows, model = generate(features=3, rows=40_000), OnlineCluster(5)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(model.update, np.split(rows, 400)))
    assert model.weights.sum() == len(rows)
    np.testing.assert_allclose(model.feature_variances, rows.var(axis=0))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_models_in_a_group_learn_as_they_would_alone(options):
    random = np.random.default_rng(0)
    grouped, alone = ([OnlineCluster(3, **options) for _ in range(5)] for _ in range(2))
    for _ in range(6):
        bounds = np.cumsum([0, *random.integers(1, [3, 9, 40, 90, 200])])
        rows = random.standard_normal((bounds[-1], 3))
        pairs = list(zip(alone, np.split(rows, bounds[1:-1]), strict=True))
        assert bits(update_groups(grouped, rows, bounds)) == bits(*(m.update(x) for m, x in pairs))
        assert bits(predict_groups(grouped, rows, bounds)) == bits(
            *(m.predict(x) for m, x in pairs)
        )
    assert [model.to_bytes() for model in grouped] == [model.to_bytes() for model in alone]


@pytest.mark.parametrize(
    "bounds", [[0, 9, 70_000, 70_500, 140_000], [0, 139_990, 140_000]], ids=str
)
def test_threads_that_share_a_large_group_change_no_bit(bounds):
    rows, weights = generate(rows=bounds[-1]), np.arange(bounds[-1]) % 3 + 1.0
    pieces = zip(np.split(rows, bounds[1:-1]), np.split(weights, bounds[1:-1]), strict=True)
    alone = [OnlineCluster(3).update(*piece) for piece in pieces]
    assert bits(update_groups([OnlineCluster(3) for _ in alone], rows, bounds, weights)) == bits(
        *alone
    )


@pytest.mark.parametrize("bounds", [[0, 4], [0, 2, 5], [1, 2, 4], [0, 5, 4], [0, 0, 4]], ids=str)
def test_a_group_refuses_bounds_that_do_not_divide_its_rows(bounds):
    with pytest.raises(ValueError, match="bounds"):
        update_groups([OnlineCluster(2), OnlineCluster(2)], np.ones((4, 2)), bounds)


@pytest.mark.parametrize("features", [7, 8, 13, 24])
@pytest.mark.parametrize("scale", ["none", "unit"])
def test_rows_that_lie_by_column_give_the_same(features, scale):
    rows = np.random.default_rng(0).normal(size=(1003, features))
    by_row, by_column = OnlineCluster(3, scale=scale), OnlineCluster(3, scale=scale)
    assert bits(by_row.update(rows)) == bits(by_column.update(np.asfortranarray(rows)))
    assert by_row.to_bytes() == by_column.to_bytes()
