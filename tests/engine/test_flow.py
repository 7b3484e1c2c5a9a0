"""How rows and checkpoints move through a run."""

import time
from types import SimpleNamespace

import anyio
import pytest

import okmflow
from okmflow.config import load
from okmflow.engine.execute import execute
from okmflow.engine.monitor import Monitor
from okmflow.plugin import Stage
from tests.engine.job import PARQUET, files_in, numbers, tallied, tap
from tests.live import rejects_in, running


def test_calls_come_in_the_order_of_the_contracts(job):
    job.run(numbers(rows=1), sinks=[tap()], every="1h")
    assert [call for call in job.trace() if not call.endswith("serve")] == [
        "tap-1 open",
        "tally-1 open",
        "numbers-1 open",
        "tap-1 publish",
        "numbers-1 read 0",
        "tally-1 process 0",
        *sorted(["tally-1 snapshot", "tap-1 write 0"], key=job.trace().index),  # side by side
        "tap-1 prepare final",
        "tap-1 publish",
        "numbers-1 acknowledge",
        "tap-1 finish",
        "numbers-1 close",
        "tally-1 close",
        "tap-1 close",
    ]


def test_finite_sources_go_in_turn_to_every_sink(job):
    odd = {"type": "parquet", "path": "odd", "where": "n in [1, 3, 41]", "columns": ["n"]}
    summary = job.run(numbers(rows=40), numbers(start=40, rows=30), sinks=[PARQUET, odd])
    assert job.rows() == tallied(70)
    assert job.rows("odd") == [{"n": 1}, {"n": 3}, {"n": 41}]
    assert (summary.status, summary.rows_read) == ("finished", 70)
    assert summary.rows_written == {"parquet-1": 70, "parquet-2": 3}


def test_a_waiting_live_source_holds_up_no_other(job):
    sources = numbers(rows=2, live=True), numbers(start=2, rows=2, live=True)
    with running(job.write(*sources, numbers(start=4, rows=2))) as run:
        run.wait_until(lambda: job.calls("tap-1 write") == 6)
        assert run.stop().status == "stopped"
    assert sorted(row["n"] for row in job.rows()) == list(range(6))


def test_a_stalled_sink_stops_the_source_and_a_stop_loses_nothing(job):
    with running(job.write(numbers(), sinks=[PARQUET, tap(at="write 0", then="wait")])) as run:
        run.wait_until(lambda: "tap-1 write 0" in job.trace())
        time.sleep(0.3)  # an unbounded queue would take thousands of rows meanwhile
        # Two batches in each of two queues, and one with each of three components.
        assert job.calls("numbers-1 read") <= 7
        run.request_stop()
        job.release()
        summary = run.result()
    assert job.rows() == tallied(summary.rows_read) == tallied(job.calls("numbers-1 read"))


@pytest.mark.asyncio
async def test_a_slow_checkpoint_stretches_the_interval(job):
    pipeline = job.write(numbers(rows=1), sinks=[tap(at="prepare final", then="dawdle")])
    monitor = Monitor(load(pipeline))
    await execute(monitor, anyio.Event())
    assert monitor.checkpoint_interval > 80 * monitor.pipeline.checkpoint_every


@pytest.mark.parametrize("guess", [0, 60])
def test_a_stage_that_expects_a_slow_checkpoint_puts_off_the_first(tmp_path, guess):
    class Large(Stage):
        type_name = "large"
        checkpoint_seconds = guess

        async def process(self, batch):
            await anyio.sleep(0.1)
            return batch

        async def snapshot(self):
            snapshots.append(None)

    snapshots, source = [], {"type": "generate", "rows": 200, "rate": 1000}
    sink, state = {"type": "parquet", "path": tmp_path / "out"}, tmp_path / "state"
    pipeline = {"sources": [source], "stages": [{"type": "large"}], "sinks": [sink]}
    okmflow.run(pipeline | {"checkpoint": {"path": state, "every": 0.01}}, plugins=[Large])
    assert (len(snapshots) == 1) == bool(guess)


def test_a_slow_publish_holds_back_nothing_until_its_backlog_is_full(job, monkeypatch):
    monkeypatch.setattr("okmflow.engine.sinks._BACKLOG_BYTES", 200_000)
    slow = tap(at="publish", then="wait", spare=1)
    with running(job.write(numbers(), sinks=[PARQUET, tap(name="quick"), slow])) as run:
        run.wait_until(lambda: job.calls("numbers-1 acknowledge"))
        run.wait_until(lambda: job.calls("tap-2 publish") == 2)
        written = job.calls("tap-2 write")
        run.wait_until(lambda: job.calls("quick write") > written + 50)
        time.sleep(0.5)  # an unbounded backlog would take thousands of rows meanwhile
        assert job.calls("numbers-1 read") < written + 300
        assert [call for call in job.trace() if call.startswith("tap-2")][-1] == "tap-2 publish"
        run.request_stop()
        job.release()
        summary = run.result()
    assert job.rows() == tallied(summary.rows_read) == tallied(job.calls("tap-2 write"))


@pytest.mark.asyncio
async def test_a_slow_publish_does_not_stretch_the_interval(job, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100 * job.calls("tap-1 publish"))
    for module in "barrier", "sinks":
        monkeypatch.setattr(f"okmflow.engine.{module}.time", clock)
    monitor = Monitor(load(job.write(numbers(rows=50), sinks=[tap()])))
    await execute(monitor, anyio.Event())
    assert monitor.checkpoint_interval == monitor.pipeline.checkpoint_every


@pytest.mark.parametrize("more", [{}, {"checkpoint": False}])
def test_a_sink_knows_the_number_of_each_checkpoint(job, more):
    for rows in 30, 60:
        job.run(numbers(rows=rows), sinks=[tap(numbered=True)], **more)
    pairs = [tuple(map(int, call.split()[2:])) for call in job.trace() if " number " in call]
    assert len(pairs) >= 2
    # The `publish` after `open` repeats an earlier number.
    assert all(expected == told for expected, told in dict(reversed(pairs)).items())
    assert more or pairs == sorted(pairs)


def test_a_second_run_reads_and_counts_only_what_is_new(job):
    job.run(numbers(rows=3))
    assert job.run(numbers(rows=5)).rows_read == 2
    assert job.rows() == tallied(5)


def test_a_run_with_nothing_to_read_leaves_the_checkpoint_and_the_output_alone(job):
    job.run(numbers(rows=3, reject=[1]))
    before = files_in(job.folder)
    summary = job.run(numbers(rows=3, reject=[1]))
    changed = {path.name for path, _ in files_in(job.folder).items() ^ before.items()}
    assert changed <= {"trace", "pipeline.yaml", "lock"}
    assert (summary.rows_read, summary.checkpoints) == (0, 0)


def test_an_idle_pipeline_writes_nothing(job):
    (job.folder / "in.csv").write_text("n\n1\n2\n3\n")
    source, stage = {"type": "files", "path": "in.csv"}, {"type": "online_cluster", "k": 2}
    with running(job.write(source | {"follow": True}, stages=[stage])) as run:

        def files_after_some_barriers():
            passed = job.calls("tap-1 publish")
            run.wait_until(lambda: job.calls("tap-1 publish") > passed + 5)
            return files_in(job.folder) | {job.folder / "trace": None}

        run.wait_until(lambda: "tap-1 write 1 2 3" in job.trace())
        assert files_after_some_barriers() == files_after_some_barriers()


def test_rejects_are_counted_as_read_and_kept_in_the_state_folder(job):
    summary = job.run(numbers(rows=5, reject=[1, 4]))
    assert (summary.rows_read, summary.rows_rejected, len(job.rows())) == (5, 2, 3)
    assert summary.rejects == str(job.state / "rejects")
    assert rejects_in(job.state) == [
        {"origin": "numbers", "line": n, "reason": "unlucky", "raw": f"\x1b[2J{n}"} for n in (1, 4)
    ]


def test_without_state_rejects_are_reported_and_each_run_starts_over(job, caplog):
    for _ in range(2):
        assert job.run(numbers(rows=3, reject=[1]), sinks=[tap()], checkpoint=False).rows_read == 3
    assert caplog.text.count(r"rejected numbers:1: unlucky: '\x1b[2J1'") == 2
    assert {path.name for path in job.folder.iterdir()} == {"pipeline.yaml", "trace"}


@pytest.mark.parametrize("stages", [[], [{"type": "filter", "where": "n < 0"}]])
def test_a_sink_is_never_given_an_empty_batch(job, stages):
    job.run(numbers(rows=2, reject=[0]), stages=stages, sinks=[tap(where="n > 5")])
    assert job.calls("numbers-1 read") == 2
    assert job.calls("tap-1 write") == 0
