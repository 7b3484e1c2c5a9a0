"""The paper's upper and lower bounds on the loss, checked on the running code."""

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow_plugins.sources.generate import generate
from tests.benchmarks import peers
from tests.cluster.exact import brute_force, bursts, line_cost, line_streams
from tests.cluster.inside import shrink

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")
both_modes = pytest.mark.parametrize("mode", ["paper", "compact"])

STREAMS = line_streams(120)
GEOMETRIC = generate(stream="geometric", alpha=1.7, rows=560)


@pytest.mark.parametrize("name", STREAMS)
def test_the_yardsticks_agree_with_brute_force(name):
    few = STREAMS[name][::15]
    for k in (1, 2, 3):
        assert line_cost(few, k) == pytest.approx(brute_force(few, k)[0], rel=1e-9)
    rows = np.concatenate([STREAMS[name] * factor for factor in range(1, 7)])
    plain = [((rows[:t] - rows[t]) ** 2).min() for t in range(1, len(rows))]
    np.testing.assert_allclose(peers.keep_everything(rows), [0, *plain], rtol=1e-12)


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("name", STREAMS)
def test_theorem_1_holds_at_every_prefix(name, k):
    rows = STREAMS[name]
    best = np.array([line_cost(rows[:n], k) for n in range(1, len(rows) + 1)])
    bound = 8 * peers.keep_everything(rows).cumsum() + 268 * best
    for seed in range(3):
        paid = OnlineCluster(k, "paper", seed=seed).update(rows).online_loss.cumsum()
        assert (paid <= bound).all()


@both_modes
def test_the_geometric_stream_needs_few_centers(mode):
    model = OnlineCluster(7, mode)
    sizes = []
    for row in GEOMETRIC:
        model.update([row])
        sizes.append(len(model.centers))
    assert max(sizes) <= 60
    assert len(peers.liberty_rule(GEOMETRIC, 7).centers) == len(GEOMETRIC)


@both_modes
@pytest.mark.parametrize("k", [1, 3, 10])
def test_a_cycle_is_paid_for_once(mode, k):
    rows = generate(stream="cycle", groups=k + 1, rows=200 * (k + 1))
    losses = OnlineCluster(k, mode).update(rows).online_loss
    np.testing.assert_allclose(losses[1 : k + 1], 1)
    assert not losses[k + 1 :].any()
    np.testing.assert_allclose(peers.keep_the_last(rows, k).losses[1:], 1)
    # The best k centers serve two of the points, 200 rows each, from halfway between them.
    assert losses.sum() <= 1.5 * (peers.keep_everything(rows).sum() + 400 / 4)


@both_modes
@pytest.mark.parametrize(
    ("rows", "k", "step"),
    [
        pytest.param(GEOMETRIC, 7, 35, id="geometric"),
        pytest.param(bursts(20, 20), 3, 20, id="short bursts"),
        pytest.param(bursts(4, 400), 5, 400, id="bursts that fill the summary"),
    ],
)
def test_hard_streams_cost_far_less_than_the_theorem_allows(mode, rows, k, step):
    paid = OnlineCluster(k, mode).update(rows).online_loss
    unavoidable = peers.keep_everything(rows)
    for n in range(step, len(rows) + 1, step):
        assert paid[:n].sum() <= 1.5 * (unavoidable[:n].sum() + line_cost(rows[:n], k)), n


def okmflow_learner(live=False, **options):
    def learn(rows, seed):
        model = OnlineCluster(3, seed=seed, **options)
        if model.mode == "paper" and seed:
            shrink(model, log_power=0, quota_factor=1.0)
        result = model.update(rows)
        if live:
            return peers.Outcome(result.cluster_distance**2, model.clusters.centers)
        return peers.Outcome(result.online_loss, model.centers)

    return learn


ROUNDS = 40
# Each learner, and the most centers that it holds over that many rows.
LEARNERS = {
    "paper": (okmflow_learner(mode="paper"), ROUNDS),
    "compact": (okmflow_learner(), ROUNDS),
    "compact and full": (okmflow_learner(max_centers=8), 8),
    "half-life": (okmflow_learner(max_centers=8, half_life=10), 8),
    "live clusters": (okmflow_learner(live=True), 3),
    "sequential": (lambda rows, seed: peers.sequential_kmeans(rows, 3), 3),
    "last k": (lambda rows, seed: peers.keep_the_last(rows, 3), 3),
    "Liberty": (lambda rows, seed: peers.liberty_rule(rows, 3, seed), ROUNDS),
}
NICE_SEQUENCES = {
    "diverging": lambda n: np.append(0, 2.1 ** np.arange(n))[:, None],
    "converging": lambda n: np.append(0, 2.1 ** -np.arange(n))[:, None],
    "axes": lambda n: np.eye(n + 1, n, k=-1),
}
SEEDS = range(3)


def distances(points, others):
    return np.linalg.norm(points[:, None] - others[None, :], axis=2)


def adversary(learn, most_centers, nice):
    """Theorem 2's stream: always a point whose ball the learner leaves empty two times in three."""
    candidates = nice[1:]
    radii = np.linalg.norm(candidates - nice[0], axis=1) / 4
    rows = nice[:1]
    while len(rows) < ROUNDS:
        held = [learn(rows, seed).centers for seed in SEEDS]
        assert max(map(len, held)) <= most_centers
        missed = np.sum([distances(candidates, S).min(axis=1) > radii for S in held], axis=0)
        rows = np.vstack([rows, candidates[3 * missed >= 2 * len(SEEDS)][0]])
    return rows


@pytest.mark.parametrize("sequence", NICE_SEQUENCES)
@pytest.mark.parametrize("name", LEARNERS)
def test_theorem_2_forces_a_24th_of_lambda(name, sequence):
    learn, most_centers = LEARNERS[name]
    nice = NICE_SEQUENCES[sequence](3 * most_centers)
    apart = distances(nice, nice)
    assert (apart[1:, 1:] > apart[0, 1:] / 2)[~np.eye(len(nice) - 1, dtype=bool)].all()

    rows = adversary(learn, most_centers, nice)
    expected = np.mean([learn(rows, seed).losses for seed in SEEDS], axis=0)
    assert (expected[1:] > 0).all()
    # Row by row, as the proof has it: in a sum, one large row would hide all the others.
    assert (expected >= peers.keep_everything(rows) / 24).all()
