"""The second thread changes no result, and nothing depends on its coming."""

import os
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow.cluster import CapacityError, scouting
from okmflow_plugins.sources.generate import generate
from tests.cluster.exact import STREAMS, bits

pytestmark = [
    pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning"),
    pytest.mark.skipif(not hasattr(os, "sched_yield"), reason="there is never a scout here"),
]

LEARN = """
import os, threading
from okmflow import OnlineCluster
from okmflow.cluster import scouting
from okmflow_plugins.sources.generate import generate

rows = generate(features=16, rows=40_000)

def learn():
    model = OnlineCluster(10)
    model.update(rows)
    return model.to_bytes()

def has_scout():
    return any("scout" in thread.name for thread in threading.enumerate())
"""


@pytest.fixture
def crews(monkeypatch):
    """Every call gets a scout, on any machine. Lists the crews that it joined."""
    joined, scout = [], scouting._scout

    def noted(crew, *arguments):
        joined.append(crew)
        scout(crew, *arguments)

    monkeypatch.setattr(scouting, "_scout", noted)
    monkeypatch.setattr(scouting, "_LEAST_WORK", 0)
    monkeypatch.setattr(scouting, "_has_second_core", lambda: True)
    return joined


def searched_a_chunk(crews):
    return any(crew["scout_ring"].any() for crew in crews)


def outcome(rows, cuts, **options):
    model = OnlineCluster(**{"k": 6} | options)
    results = [model.update(batch) for batch in np.split(rows, cuts)]
    return bits(*results, model.predict(rows)), model.to_bytes()


def alone(rows, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scouting, "_has_second_core", lambda: False)
        return outcome(rows, [], **options)


@pytest.mark.parametrize("stream", ["blobs", "drift"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 40},
        {"scale": "standard"},
        {"scale": "unit"},
        {"half_life": 700},
        {"half_life": 90},
    ],
    ids=str,
)
def test_a_scout_changes_no_bit(crews, stream, options):
    rows = generate(stream=stream, features=20, groups=9, rows=120_000)
    assert outcome(rows, [1, 300, 9001, 9130, 50_000], **options) == alone(rows, **options)
    assert searched_a_chunk(crews)


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize(("mode", "length"), [("compact", 28_000), ("paper", 2800)])
def test_a_scout_changes_no_bit_where_the_screen_is_strained(crews, name, mode, length):
    rows = STREAMS[name](np.random.default_rng(1), (length, 5))
    assert outcome(rows, [777], mode=mode) == alone(rows, mode=mode)


@pytest.mark.parametrize("features", [700, 5000])
def test_a_scout_changes_no_bit_of_wide_rows_in_another_layout(crews, features):
    rows = np.asfortranarray(generate(features=features, rows=1500), np.float32)
    assert outcome(rows, [333], max_centers=70) == alone(rows, max_centers=70)
    assert searched_a_chunk(crews)


def test_a_model_whose_centers_keep_moving_learns_alone(monkeypatch):
    monkeypatch.setattr(scouting, "_has_second_core", lambda: True)
    rows = generate(features=16, rows=300_000)
    steady, restless = OnlineCluster(10), OnlineCluster(10, half_life=100)
    steady.update(rows)
    restless.update(rows[:9000])
    assert scouting.is_worthwhile("learn", steady._state, 8192)
    assert not scouting.is_worthwhile("learn", restless._state, 8192)
    assert scouting.is_worthwhile("predict", restless._state, 8192)


def test_a_model_does_not_wait_for_a_scout_that_is_busy(crews):
    rows, release = generate(features=8, rows=30_000), threading.Event()
    scouting._thread().submit(release.wait)
    try:
        assert outcome(rows, [10_000]) == alone(rows)
    finally:
        release.set()
    assert not crews


def test_a_process_that_may_start_no_thread_learns_and_keeps_no_rows(crews, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    scouting._thread.cache_clear()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    rows = generate(features=8, rows=30_000).copy()
    assert outcome(rows, [10_000]) == alone(rows)
    kept = weakref.ref(rows)
    del rows
    assert kept() is None


def test_the_scout_leaves_when_paper_mode_stops_early(crews):
    model = OnlineCluster(3, mode="paper", max_centers=3000)
    with pytest.raises(CapacityError):
        model.update(generate(features=8, rows=30_000))
    assert scouting._thread().submit(lambda: "free").result(timeout=30) == "free"


def run(script, **variables):
    env = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    command = [sys.executable, "-c", LEARN + script]
    return subprocess.check_output(command, env=env | variables, text=True, timeout=100).split()


def test_omp_num_threads_keeps_a_model_on_one_thread():
    assert run("learn(); print(has_scout())", OMP_NUM_THREADS="1") == ["False"]


def test_a_forked_child_and_an_exit_handler_still_learn():
    script = """
import atexit
scouting._has_second_core = lambda: True
expected = learn()
if not os.fork():
    print(learn() == expected, has_scout(), flush=True)
    os._exit(0)
os.wait()
atexit.register(lambda: print(learn() == expected))
"""
    assert run(script) == ["True", "True", "True"]


@pytest.mark.parametrize(
    ("quota", "expected"),
    [("max 100000", True), ("200000 100000", True), ("150000 100000", False), (None, True)],
)
def test_a_container_s_quota_counts_as_its_cores(tmp_path, monkeypatch, quota, expected):
    if quota:
        (tmp_path / "cpu.max").write_text(f"{quota}\n")
    monkeypatch.setattr(scouting, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert scouting._has_second_core() == expected
