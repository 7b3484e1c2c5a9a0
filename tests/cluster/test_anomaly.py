"""Anomaly scores, p-values and reasons in a plain model."""

import pickle
import re
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import average_precision_score, roc_auc_score

from okmflow import OnlineCluster
from okmflow.cluster import CapacityError, GrowthWarning, predict_groups, update_groups
from okmflow.cluster.anomaly.calibration import Calibration, thinned
from okmflow.cluster.results import joined
from okmflow.prepare import PreparedCluster
from tests.anomalies import groups, scattered, spiked, with_burst
from tests.benchmarks.datasets import FOLDER

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def model_of(k=8, scale="standard", **arguments):
    return OnlineCluster(k, scale=scale, anomaly=True, **arguments)


def rate(p, limit=0.01):
    return np.mean(p < limit)


def assert_same(a, b):
    for name, ours, theirs in zip(a._fields, a, b, strict=True):
        np.testing.assert_array_equal(ours, theirs, name)


def test_it_only_adds_to_the_five_values():
    rows = groups(2000)
    plain, result = OnlineCluster("auto").update(rows), model_of("auto", "none").update(rows)
    assert (len(plain), len(result)) == (5, 8)
    assert_same(plain, result[:5])
    with pytest.raises(AttributeError, match="anomaly=True"):
        _ = plain.anomaly_p
    assert np.isfinite(result.anomaly_score).all()
    assert np.isnan(result.anomaly_p).tolist() == [True] * 64 + [False] * 1936
    assert (result.anomaly_reason.astype(bool) == (result.anomaly_p <= 0.05)).all()
    assert len(model_of().update(np.empty((0, 4)))) == 8


@pytest.mark.parametrize(
    "arguments", [{}, {"scale": "none", "k": "auto"}, {"scale": "unit"}, {"half_life": 150}]
)
def test_any_batches_and_any_saving_give_the_same(arguments):
    random = np.random.default_rng(1)
    rows = with_burst(scattered(groups(3000, features=11))[0], 1500, length=400)
    weights = random.choice([0, 1, 1, 2.5], len(rows))
    whole, model, parts, start = model_of(**arguments), model_of(**arguments), [], 0
    expected = whole.update(rows, weights)
    while start < len(rows):
        at = slice(start, start := start + random.choice([1, 2, 17, 250]))
        parts.append(model.update(np.asfortranarray(rows[at]), weights[at]))
        model = pickle.loads(pickle.dumps(model)) if random.random() < 0.5 else model.copy()
    assert_same(expected, joined(parts))
    assert model.to_bytes() == whole.to_bytes()


def test_a_row_is_scored_before_it_is_learned_and_predict_changes_nothing():
    rows, model = scattered(groups(400))[0], model_of()
    model.update(rows[:150])
    for row in rows[150:]:
        before, predicted = model.to_bytes(), model.predict([row])
        assert_same(predicted, model.update([row], [0]))
        assert model.to_bytes() == before
        assert_same(predicted, model.update([row]))


def test_the_kernel_is_close_to_the_exact_distance_to_measure():
    (model := model_of()).update(rows := scattered(groups())[0])
    reference = model._detector.reference
    units = (rows[:500] - reference.origin) * reference.metric
    gaps = np.square(units[:, None] - reference.centers).sum(axis=2) + reference.floor
    within = reference.shares[gaps.argsort(axis=1)].cumsum(axis=1)
    near, wide = (
        (np.diff(np.minimum(within, m), axis=1, prepend=0) * np.sort(gaps)).sum(axis=1) / m
        for m in (0.002, 0.1)
    )
    exact = np.sqrt(
        (near / reference.blend.near + 2 * np.log2(1 + wide / reference.blend.wide)) / 3
    )
    assert model.predict(rows[:500]).anomaly_score == pytest.approx(exact, rel=0.02)


STREAMS = {
    "normal": lambda random, n: random.normal(size=(n, 3)),
    "heavy tails": lambda random, n: random.standard_cauchy((n, 3)),
    "wide": lambda random, n: random.normal(size=(n, 60)),
    "groups": lambda random, n: groups(n, count=20),
    "counts": lambda random, n: random.poisson([0.2, 1, 5, 30], (n, 4)),
    "an offset": lambda random, n: 1e12 + random.exponential(size=(n, 2)),
}


@pytest.mark.parametrize("name", STREAMS)
def test_p_is_the_share_of_rows_that_are_flagged(name):
    p = model_of().update(STREAMS[name](np.random.default_rng(0), 60_000)).anomaly_p
    assert rate(p, 0.1) == pytest.approx(0.1, rel=0.15)
    assert rate(p, 0.01) == pytest.approx(0.01, rel=0.2)
    assert rate(p, 0.001) == pytest.approx(0.001, rel=0.4)


def test_a_young_model_flags_no_more_than_an_old_one():
    streams = np.random.default_rng(0).lognormal(size=(60, 600, 6))
    p = np.array([model_of().update(rows).anomaly_p[64:] for rows in streams])
    assert rate(p) == pytest.approx(0.01, rel=0.3)
    assert rate(p, 0.001) < 0.002


@pytest.mark.parametrize("shares", [[1], [0.5, 0.5], [0.9, 0.07, 0.03], [0.1] * 10])
def test_tied_rows_are_flagged_only_if_they_are_rare(shares):
    random = np.random.default_rng(0)
    points = random.integers(1, 99, (len(shares), 3))
    rows = points[random.choice(len(shares), 20_000, p=shares)]
    result = model_of().update([*rows, [50, 50, 500]])
    assert rate(result.anomaly_p[500:]) < 0.001
    assert result.anomaly_p[-1] < 0.001


def test_rounding_in_a_constant_is_no_anomaly_but_a_change_is():
    random = np.random.default_rng(0)
    rows = np.column_stack([random.normal(size=3000), random.choice([0.3, 0.1 + 0.2], 3000)])
    for scale in "none", "standard":
        result = model_of(scale=scale).update([*rows, [0, 0.31]])
        assert {why.split(" ")[1] for why in result.anomaly_reason[:-1] if why} == {"1"}
        assert result.anomaly_reason[-1] == "feature 2 0.31, usually 0.3"


@pytest.mark.parametrize("unevenness", [1, 10])
@pytest.mark.parametrize(
    ("count", "features"), [(2, 4), (3, 3), (8, 4), (8, 16), (20, 3), (40, 8), (50, 32)]
)
def test_scattered_outliers_outrank_the_groups(count, features, unevenness):
    rows, is_odd = scattered(groups(12_000, count, features, unevenness=unevenness))
    for k in 8, count:
        scores = model_of(k).update(rows).anomaly_score
        assert average_precision_score(is_odd[256:], scores[256:]) > 0.95


def test_a_small_remote_group_ranks_between_the_bulk_and_scattered_outliers():
    random = np.random.default_rng(0)
    is_remote = random.random(12_000) < 0.03
    rows, is_odd = scattered(random.normal(size=(12_000, 4)) + 60 * is_remote[:, None])
    scores = model_of().update(rows).anomaly_score
    assert average_precision_score(is_odd[256:], scores[256:]) > 0.95
    assert roc_auc_score(is_remote[~is_odd], scores[~is_odd]) > 0.95


def test_a_group_that_the_first_rows_lacked_is_soon_usual():
    rows = groups(600, count=12)
    rows[70::12] = np.random.default_rng(0).normal(90, 1, rows[70::12].shape)
    assert rate(model_of().update(rows).anomaly_p[70::12][11:]) < 0.2


def test_the_first_rows_do_not_outscore_a_wild_one():
    rows = np.random.default_rng(0).normal(size=(1000, 5))
    rows[:10], rows[900, 2] = 0, 100
    assert model_of().update(rows).anomaly_score.argmax() == 900


@pytest.mark.parametrize("spread", [0, 0.1, 1])
def test_a_burst_is_flagged_to_its_end_wherever_it_starts(spread):
    rows = groups()
    for start in range(1000, 5000, 173):
        p = model_of().update(with_burst(rows, start, spread=spread)[: start + 100]).anomaly_p
        assert rate(p[start:]) == 1


def test_a_burst_among_usual_rows_is_flagged_and_is_learned_once_it_has_ended():
    rows, model = groups(21_000), model_of()
    rows[20_000:20_200:4] = with_burst(rows, 0)[:50]
    assert rate(model.update(rows[:20_250]).anomaly_p[20_000:20_200:4]) == 1
    assert 20_200 < model._detector.schedule.renewed_at < 20_250


def test_a_young_model_is_slow_to_call_a_drift_one_in_a_thousand():
    walks = np.random.default_rng(0).normal(size=(30, 192, 3)).cumsum(axis=1)
    assert rate(np.array([model_of().update(rows).anomaly_p[64:] for rows in walks]), 0.001) < 0.02
    assert model_of().update([*walks[0, :80], [0, 0, 1000]]).anomaly_p[-1] < 0.001


@pytest.mark.parametrize("half_life", [None, 500])
@pytest.mark.parametrize("new_groups", [1, 5])
def test_a_lasting_change_stops_being_flagged(half_life, new_groups):
    new = groups(4000 * new_groups, new_groups) + 200
    p = model_of(half_life=half_life).update(np.vstack([groups(20_000), new])).anomaly_p[20_000:]
    assert rate(p[:100]) == 1
    assert rate(p[-1500:]) < 0.05  # each new group has a tenth of the rows by then


def test_p_follows_the_half_life():
    random = np.random.default_rng(0)
    rows = np.vstack([random.normal(size=(10_000, 2)) * 30, random.normal(size=(10_000, 2))])
    fading, lasting = model_of(half_life=500), model_of()
    assert rate(fading.update(rows).anomaly_p[16_000:]) == pytest.approx(0.01, rel=0.5)
    lasting.update(rows)
    assert fading.predict([[8, 8]]).anomaly_p[0] < 0.001 < 0.1 < lasting.predict([[8, 8]])[6][0]


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_the_reason_names_a_spiked_feature_whatever_its_unit(scale):
    rows, places, features = spiked(groups(10_000, features=6) * 10.0 ** np.arange(-6, 12, 3))
    reasons = model_of(scale=scale).update(pd.DataFrame(rows, columns=[*"abcdef"])).anomaly_reason
    assert [why[:2] for why in reasons[places]] == [f"{'abcdef'[each]} " for each in features]


def test_one_wild_value_hides_no_later_one():
    rows = np.random.default_rng(0).normal(size=(3000, 3))
    rows[[500, 2900], 1] = 1e100, 12
    result = model_of().update(rows)
    assert result.anomaly_reason[500].startswith("feature 2 1e+100, usually -1.")
    assert result.anomaly_p[2900] < 0.001


def test_a_value_that_is_odd_only_beside_the_others_is_compared_with_similar_rows():
    random = np.random.default_rng(0)
    is_on = random.integers(2, size=3000)
    load = random.normal(20 + 60 * is_on, 2)
    (model := model_of()).update(
        pd.DataFrame({"load": load, "heat": load + random.normal(size=3000)})
    )
    why = model.predict([[35, 20]]).anomaly_reason[0]
    assert why.startswith("load 35, usually ")
    assert why.endswith(" in similar rows")
    assert 15 < float(why.split()[3]) < float(why.split()[5]) < 26


def test_under_unit_scale_the_reason_has_the_inputs_value():
    (model := model_of(scale="unit")).update(np.random.default_rng(0).normal(50, 1, (500, 8)))
    result = model.predict([[5000] * 8, [50] * 7 + [90]])
    assert result.anomaly_p[0] > 0.5
    assert result.anomaly_reason[1].startswith("feature 8 90, usually 5")


@pytest.mark.parametrize("kind", [OnlineCluster, PreparedCluster])
def test_a_long_vector_is_blamed_as_a_whole_unless_one_coordinate_stands_out(kind):
    rows = groups(3000, features=100)
    odd = rows[:2] + np.array([0.1, 8])[:, None] * [np.ones(100), np.eye(100)[7]] * rows.std(axis=0)
    model, names = kind(8, anomaly=True), [f"v[{n}]" for n in range(100)]
    for each in rows, odd:
        table = {"v": list(each)} if kind is PreparedCluster else pd.DataFrame(each, columns=names)
        reasons = model.update(table).anomaly_reason
    found = re.fullmatch(r"v lies (.+) from similar rows, usually (.+)", reasons[0])
    distance = np.hypot(np.linalg.norm(odd[0] - rows[0]), 10)
    assert list(map(float, found.groups())) == pytest.approx([distance, 10], rel=0.15)
    assert reasons[1].startswith("v[7] ")


def test_it_can_be_turned_on_late_and_off_again():
    rows, model = groups(30_000), OnlineCluster(8)
    model.update(rows[:20_000])
    before, model.anomaly = model.to_bytes(), True
    assert rate(model.predict(rows[20_000:]).anomaly_p) == pytest.approx(0.01, rel=0.6)
    (plain := model.copy()).anomaly = False
    assert plain.to_bytes() == before
    p = model.update(rows[20_000:]).anomaly_p
    assert not np.isnan(p).any()
    assert rate(p) == pytest.approx(0.01, rel=0.3)


def test_merged_models_share_their_samples():
    rows = groups(20_000) * np.repeat([1, 2], 10_000)[:, None]
    parts = [model_of() for _ in range(4)]
    update_groups(parts, rows, range(0, 20_001, 5000))
    merged = OnlineCluster.merge(parts)
    p = predict_groups([merged], rows, [0, 20_000], are_learned=True).anomaly_p
    assert rate(p) == pytest.approx(0.01, rel=0.3)
    with pytest.raises(ValueError, match="all of the models must have `anomaly`"):
        update_groups([merged, OnlineCluster(8)], rows, [0, 5, 20_000])


def test_the_state_is_bounded():
    model, sizes = model_of(), []
    for rows in 20_000, 400_000:
        model.update(np.random.default_rng(0).normal(size=(rows, 2)))
        sizes.append(len(model.to_bytes()))
    assert sizes[1] < 1.5 * sizes[0] < 90_000


def test_thinning_keeps_the_weight_above_any_score():
    scores = np.random.default_rng(0).random(100_000)
    kept, weights = thinned(scores, np.ones(len(scores)), seed=1)
    assert len(kept) < 400
    above = len(scores) - np.sort(scores).searchsorted(scores[kept])
    assert (np.abs(weights.cumsum() - above) <= 1 + above / 32).all()


def test_sparse_rows_are_scored_as_dense_ones():
    rows = np.random.default_rng(0).poisson(0.2, (500, 20))
    assert_same(model_of().update(rows), model_of().update(sparse.csr_array(rows)))


def test_a_refusal_in_paper_mode_changes_nothing():
    with pytest.warns(GrowthWarning):
        model = model_of(scale="none", mode="paper", max_centers=600)
    assert model.update([*groups(300), [900] * 4]).anomaly_p[-1] < 0.001
    before = model.to_bytes()
    with pytest.raises(CapacityError):
        model.update(groups(2000, seed=1))
    assert model.to_bytes() == before


def test_a_damaged_model_is_refused():
    (model := model_of()).update(groups(300))
    data = model.to_bytes()
    reshaped = data[:-4].replace(b"[96, 4]", b"[48, 8]")
    for damaged in data[:-9], data[:35], reshaped + zlib.crc32(reshaped).to_bytes(4, "little"):
        with pytest.raises(ValueError, match="damaged"):
            OnlineCluster.from_bytes(damaged)


@pytest.mark.skipif(not FOLDER.is_dir(), reason="needs ../shared")
def test_real_anomalies_are_ranked_and_flagged_at_the_rate_asked_for():
    areas, rates = [], []
    for path in sorted(FOLDER.glob("anomalies/*.parquet")):
        labels = (table := pd.read_parquet(path)).pop("is_anomaly")
        result = model_of().update(table)
        areas.append(roc_auc_score(labels[256:], result.anomaly_score[256:]))
        rates.append(rate(result.anomaly_p[256:]))
    assert np.mean(areas) >= 0.86
    assert 0.007 <= np.median(rates) <= 0.013
    assert max(rates) <= 0.02


def test_p_is_found_by_a_scores_place_among_any_number_of_tied_others():
    draws = np.random.default_rng(0)
    for count in range(1, 70):
        known = np.sort(draws.integers(1, 20, count)).astype(float)
        scores = np.arange(0, known[-1] + 0.1, 0.5)
        places = Calibration(known, np.arange(count + 1.0), 1.0).p(scores)
        assert places.tolist() == known.searchsorted(scores).tolist()
