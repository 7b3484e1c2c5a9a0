"""A run that fails gives one error, closes everything, and leaves a good checkpoint."""

import pytest

from okmflow import RunError
from okmflow.engine import execute
from tests.engine.job import PARQUET, numbers, tallied, tally, tap
from tests.live import running

CALLS = {
    "source numbers-1": ["open", "serve", "read 7", "acknowledge", "close"],
    "stage tally-1": ["open", "serve", "process 7", "snapshot", "close"],
    "sink tap-1": ["open", "serve", "write 7", "prepare final", "publish", "finish", "close"],
}


@pytest.mark.parametrize(("culprit", "call"), [(who, at) for who in CALLS for at in CALLS[who]])
def test_a_failure_at_any_call_is_one_error_and_the_next_run_completes(job, culprit, call):
    job.run(numbers(rows=3))
    source, stage, sink = ({"at": call} if who == culprit else {} for who in CALLS)
    with pytest.raises(RunError) as raised:
        job.run(numbers(rows=12, **source), stages=[tally(**stage)], sinks=[PARQUET, tap(**sink)])
    assert str(raised.value) == f"{culprit}: out of order"
    for name in "numbers-1", "tally-1", "tap-1":
        assert job.calls(f"{name} close") == job.calls(f"{name} open")
    job.run(numbers(rows=12))
    assert job.rows() == tallied(12)


@pytest.mark.parametrize(
    ("then", "words"), [("crash", "ZeroDivisionError: division by zero"), ("exit", "SystemExit: 3")]
)
def test_a_bug_in_a_plugin_is_laid_at_its_door(job, then, words):
    with pytest.raises(RunError, match=f"^sink tap-1: {words} .*OKMFLOW_TRACEBACK=1"):
        job.run(numbers(rows=1), sinks=[tap(at="write 0", then=then)])


def test_a_failure_while_closing_does_not_hide_the_first(job, caplog):
    with pytest.raises(RunError, match=r"^source numbers-1"):
        job.run(numbers(rows=1, at="read 0"), sinks=[tap(at="close")])
    assert "sink tap-1: out of order" in caplog.text


def test_a_failure_ends_a_run_whose_other_sink_is_stalled(job):
    with pytest.raises(RunError, match=r"^sink tap-2"):
        job.run(numbers(), sinks=[tap(at="write 0", then="wait"), tap(at="write 1")])


def test_a_drain_that_cannot_end_fails_at_the_deadline(job, monkeypatch):
    monkeypatch.setattr(execute, "DRAIN_SECONDS", 0.05)
    with running(job.write(numbers(), sinks=[PARQUET, tap(at="write 3", then="wait")])) as run:
        run.wait_until(lambda: "tap-1 write 3" in job.trace())
        with pytest.raises(RunError, match="did not drain"):
            run.stop()
    job.run(numbers(rows=6))
    assert job.rows() == tallied(6)
