"""The paper's lemmas about each step: scale tracking, deletion and selection."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from okmflow import OnlineCluster
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.peers import keep_everything, squared_distances
from tests.cluster.exact import brute_force, bursts, line_cost, line_streams
from tests.cluster.inside import peek, shrink

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")

STREAMS = line_streams(120)
ROUNDING = 1 + 1e-9
DELTA = 0.05

values = st.builds(lambda digit, power: digit * 10.0**power, st.integers(-9, 9), st.integers(-3, 6))
few_rows = st.integers(1, 3).flatmap(
    lambda width: st.lists(st.tuples(*[values] * width), min_size=4, max_size=7).map(np.array)
)


def distances(rows, centers):
    return np.sqrt(squared_distances(rows, centers))


def check_tracker(model, rows, best_cost):
    tracker = peek(model)
    assert len(tracker.Z) <= model.k
    assert distances(rows, tracker.Z).max() <= tracker.w * ROUNDING
    assert tracker.w**2 / 128 <= best_cost * ROUNDING
    assert best_cost <= len(rows) * tracker.w**2 * ROUNDING


@pytest.mark.parametrize("mode", ["paper", "compact"])
@given(rows=few_rows, k=st.integers(1, 3))
def test_the_tracker_is_within_8_times_the_best_radius(mode, rows, k):
    model = OnlineCluster(k, mode)
    for n in range(1, len(rows) + 1):
        model.update(rows[n - 1 : n])
        best_cost, best_radius = brute_force(rows[:n], k)
        check_tracker(model, rows[:n], best_cost)
        assert peek(model).w <= 8 * best_radius * ROUNDING


@pytest.mark.parametrize("mode", ["paper", "compact"])
@pytest.mark.parametrize("name", STREAMS)
def test_the_tracker_brackets_the_best_cost_on_long_streams(name, mode):
    rows, model = STREAMS[name], OnlineCluster(4, mode)
    for n in range(1, len(rows) + 1):
        model.update(rows[n - 1 : n])
        check_tracker(model, rows[:n], line_cost(rows[:n], 4))


@pytest.mark.parametrize("log_power", [4, 0])
@pytest.mark.parametrize(
    "rows",
    [STREAMS["growing"], STREAMS["alternating"], STREAMS["bursts"], bursts(8, 30, features=3)],
    ids=["growing", "alternating", "bursts", "bursts in 3 dimensions"],
)
def test_deletion_moves_no_row_farther_than_the_old_scale(rows, log_power):
    """For t ≤ t′ < τ[l+2]: d(x_t, S_t′) ≤ d(x_t, S_t), plus w at τ[l] if t ≤ τ[l+1]."""
    model = shrink(OnlineCluster(3, "paper"), log_power=log_power)
    on_arrival, changes, worsened = [], [(0, 0.0), (0, 0.0)], False
    for t in range(1, len(rows) + 1):
        model.update(rows[t - 1 : t])
        if model.scale_changes[-1:] == [t]:
            changes.append((t, peek(model).w))
        now = distances(rows[:t], model.centers)
        on_arrival.append(now[-1])
        (_, older_w), (latest_change, _) = changes[-2:]
        allowance = older_w * (np.arange(1, t + 1) <= latest_change)
        assert (now <= (on_arrival + allowance) * ROUNDING).all(), t
        worsened |= (now > on_arrival).any()
    assert model.n_scale_changes >= 4
    assert worsened, "no center was deleted, so the lemma was not put to the test"


@pytest.mark.parametrize("name", ["growing", "bursts", "heavy tails"])
def test_scale_changes_come_when_the_definition_says(name):
    model, expected, w_before = OnlineCluster(3, "paper"), [], 0.0
    for t, row in enumerate(STREAMS[name], start=1):
        model.update([row])
        state = peek(model)
        if state.w > 16 * math.sqrt(t) * w_before:
            expected.append(t)
            w_before = state.w
            assert pytest.approx(state.w**2 / (128 * 3)) == state.R
    assert len(expected) > 1
    assert model.scale_changes == expected


@pytest.fixture(scope="module")
def steps():
    """Each ordinary step of a run whose constants are small enough for chance to matter."""
    k, log_power, quota_factor = 2, 1, 0.25
    model = shrink(OnlineCluster(k, "paper", delta=DELTA), log_power, quota_factor)
    rows = generate(features=3, groups=12, rows=4000)
    model.update(rows[: k + 1])
    record = []
    for t, row in enumerate(rows[k + 1 :], start=k + 2):
        before, size = peek(model), model.n_centers
        loss = model.update([row]).online_loss[0]
        if model.scale_changes[-1] != t:
            log = math.log(2 * t / DELTA)
            chance = min(1.0, loss * log**log_power / before.R)
            quota = quota_factor * k * log ** (log_power + 1)
            record.append((before, peek(model), chance, quota, model.n_centers > size))
    return record


def test_r_doubles_exactly_when_selections_pass_the_quota(steps):
    doublings = 0
    for before, after, _, quota, selected in steps:
        doubles = before.F + selected > quota
        expected = (2 * before.R, 0) if doubles else (before.R, before.F + selected)
        assert expected == (after.R, after.F)
        doublings += doubles
    assert doublings >= 5


@pytest.mark.parametrize(("low", "high"), [(0, 0.05), (0.05, 0.2), (0.2, 1)])
def test_rows_are_selected_as_often_as_their_chance_says(steps, low, high):
    chance, selected = np.array([(p, took) for _, _, p, _, took in steps if low < p < high]).T
    deviation = math.sqrt((chance * (1 - chance)).sum())
    assert 4 * deviation < chance.sum(), "too few rows to tell"
    assert abs(selected.sum() - chance.sum()) <= 3 * deviation


def test_a_row_with_a_chance_of_one_is_always_selected(steps):
    certain = [selected for _, _, chance, _, selected in steps if chance == 1]
    assert certain
    assert all(certain)


@pytest.mark.parametrize("seed", range(3))
def test_theorem_1_survives_smaller_constants(seed):
    """Not proved for these constants, but only with them does a short stream skip any rows."""
    rows = generate(features=1, groups=6, rows=600, seed=seed)
    model = shrink(OnlineCluster(2, "paper", seed=seed), log_power=0, quota_factor=1.0)
    paid = model.update(rows).online_loss.cumsum()
    assert model.n_centers < len(rows) / 3
    unavoidable = keep_everything(rows).cumsum()
    for n in range(10, len(rows) + 1, 10):
        assert paid[n - 1] <= 8 * unavoidable[n - 1] + 268 * line_cost(rows[:n], 2)
