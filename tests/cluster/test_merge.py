import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow_plugins.sources.generate import generate
from tests.benchmarks import datasets
from tests.benchmarks.peers import cost
from tests.cluster.groups import batch_cost, separated
from tests.cluster.inside import peek

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")


def learned(rows, k=5, **options):
    model = OnlineCluster(k, **options)
    model.update(rows)
    return model


@pytest.mark.parametrize("options", [{}, {"scale": "standard"}, {"mode": "paper"}], ids=str)
def test_counts_means_and_errors_are_conserved(options):
    shards = [generate(features=3, rows=900, seed=n) * [1, 10**n, 10**-n] + n for n in range(4)]
    parts, rows = [learned(shard, **options) for shard in shards], np.vstack(shards)
    before = [part.to_bytes() for part in parts]
    merged = OnlineCluster.merge([OnlineCluster(5, **options), *parts])
    assert [part.to_bytes() for part in parts] == before
    assert (merged.mode, merged.n_seen, merged.weights.sum()) == ("compact", 3600, 3600)
    assert merged.n_centers == len(set(merged.center_ids)) == 256
    assert merged.total_loss == pytest.approx(sum(part.total_loss for part in parts))
    np.testing.assert_allclose(merged.weights @ merged.centers, rows.sum(axis=0))
    np.testing.assert_allclose(merged.feature_variances, rows.var(axis=0))
    if "scale" in options:
        np.testing.assert_allclose(merged.units, rows.std(axis=0))
    else:
        tracker = peek(merged)
        assert np.linalg.norm(rows[:, None] - tracker.Z, axis=2).min(axis=1).max() <= tracker.w


@pytest.mark.parametrize("options", [{}, {"scale": "standard"}, {"half_life": 2000}], ids=str)
def test_a_merged_model_keeps_the_first_numbers_and_goes_on_learning(options):
    rows, group, means = separated(5, 30_000, features=3)
    known = rows[group < 4]
    parts = [learned(shard, **options) for shard in np.split(rows[:3000], 3)]
    np.testing.assert_array_equal(
        OnlineCluster.merge(parts).predict(means).cluster, parts[0].predict(means).cluster
    )
    merged = OnlineCluster.merge(learned(shard, **options) for shard in np.split(known[:3000], 3))
    reloaded = OnlineCluster.from_bytes(merged.to_bytes())
    np.testing.assert_array_equal(merged.update(rows), reloaded.update(rows))
    assert cost(rows, merged.clusters.centers) <= 1.02 * cost(rows, means)


@pytest.mark.parametrize(
    ("other", "complaint"),
    [
        (OnlineCluster(6), "`k`: 5 and 6"),
        (OnlineCluster(5, scale="unit"), "`scale`: none and unit"),
        (OnlineCluster(5, half_life=9), "`half_life`: None and 9"),
        (learned([[1, 2, 3]]), "`n_features`: 2 and 3"),
    ],
    ids=range(4),
)
def test_models_that_do_not_fit_together_are_refused(other, complaint):
    with pytest.raises(ValueError, match=complaint):
        OnlineCluster.merge([learned([[1, 2]]), other])


def test_features_in_another_order_are_refused_and_so_is_nothing():
    first, second = learned([[1, 2]]), learned([[1, 2]])
    first.feature_names, second.feature_names = "ab", "ba"
    with pytest.raises(ValueError, match="feature_names"):
        OnlineCluster.merge([first, second])
    with pytest.raises(ValueError, match="no models"):
        OnlineCluster.merge([])


@pytest.mark.parametrize("name", datasets.NAMES)
def test_8_shards_of_public_data_merge_into_good_clusters(shared, name):
    data = datasets.load(name)
    shards = np.array_split(data.rows, 8)
    merged = OnlineCluster.merge(learned(shard, 10, scale=data.scale) for shard in shards)
    found = cost(data.prepared, data.prepare(merged.solve().centers))
    assert found <= 1.03 * batch_cost(data.prepared, 10)
