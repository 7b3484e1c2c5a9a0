"""`okmflow run` as a real process: exit codes, the lock, signals, and what it says."""

import json
import os
import re
import shutil
import signal
import subprocess

import pytest

from okmflow import PipelineError
from tests.cli.in_process import command
from tests.engine.job import PARQUET, Job, numbers, tallied, tap
from tests.live import PATIENCE, process
from tests.support import COMMAND, okmflow_command, wait_until

resource = pytest.importorskip("resource", reason="these tests need POSIX")


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


def test_a_run_sums_itself_up_and_the_next_has_nothing_new(job):
    pipeline = job.write(numbers(rows=4, reject=[2]), sinks=[{"type": "stdout"}])
    summary = job.folder / "logs" / "summary.json"
    first = okmflow_command("run", pipeline, "--summary", summary)
    assert first.returncode == 0
    assert [json.loads(line)["n"] for line in first.stdout.splitlines()] == [0, 1, 3]
    assert re.sub(r"[\d.]+ s:", "_ s:", first.stderr).splitlines() == [
        "Finished in _ s: 4 rows read.",
        "  3 rows to stdout-1",
        f"  1 row rejected, kept in {job.state / 'rejects'}",
    ]
    figures = {"status": "finished", "rows_read": 4, "rows_rejected": 1, "rows_unlabelled": 0}
    assert figures.items() <= json.loads(summary.read_text()).items()

    second = okmflow_command("run", pipeline, "--summary", summary)
    assert (second.returncode, second.stdout) == (0, "")
    assert "nothing new to read" in second.stderr
    assert json.loads(summary.read_text())["rows_read"] == 0


@pytest.mark.parametrize(("source", "code"), [(numbers(at="read 0"), 1), (numbers(rowz=1), 2)])
def test_a_failure_is_one_line_and_is_in_the_summary_file(job, source, code):
    summary = job.folder / "summary.json"
    done = okmflow_command("run", job.write(source), "--summary", summary)
    written = json.loads(summary.read_text())
    assert (done.returncode, written["status"]) == (code, "failed")
    assert done.stderr == f"error: {written['error']}\n"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (".", "cannot write"),
        ("s3://bucket/a.json", "not a URL"),
        ("pipeline.yaml", "would replace"),
    ],
)
def test_an_unfit_summary_file_is_refused_before_the_run(job, monkeypatch, name, words):
    pipeline = job.write(numbers(rows=1))
    before = set(job.folder.iterdir())
    monkeypatch.chdir(job.folder)
    with pytest.raises(PipelineError, match=words):
        command("run", pipeline, "--summary", name)
    assert (set(job.folder.iterdir()), job.trace()) == (before, [])


def test_a_dash_sends_the_summary_to_stdout(job):
    done = okmflow_command("run", job.write(numbers(rows=3)), "--summary", "-", cwd=job.folder)
    assert json.loads(done.stdout)["rows_read"] == 3
    assert not (job.folder / "-").exists()


def test_json_logs_hold_warnings_the_summary_the_traceback_and_the_error(job):
    sinks = [tap(at="finish", then="crash")]
    pipeline = job.write(numbers(rows=2, reject=[0]), sinks=sinks, checkpoint=False)
    done = okmflow_command("run", pipeline, "--log-format", "json", env={"OKMFLOW_TRACEBACK": "1"})
    warning, summary, traceback, error = map(json.loads, done.stderr.splitlines())
    assert (warning["level"], error["level"], done.returncode) == ("warning", "error", 1)
    assert summary["summary"]["rows_rejected"] == 1
    assert "probes.py" in traceback["message"]
    assert error["message"].startswith("sink tap-1: ZeroDivisionError")


def test_control_characters_in_a_message_are_shown_as_text(job):
    done = okmflow_command("run", job.write(numbers(name="a\x1b[2Jb", at="open")))
    assert done.stderr == "error: source a\\x1b[2Jb: out of order\n"


def test_a_closed_stderr_leaves_stdout_to_the_rows(job):
    pipeline = job.write(numbers(rows=1), sinks=[{"type": "stdout"}])
    done = okmflow_command("run", pipeline, preexec_fn=lambda: os.close(2))
    assert (done.returncode, json.loads(done.stdout)) == (0, {"n": 0, "total": 0})


def test_a_second_run_exits_75_naming_the_holder_until_a_kill_frees_the_lock(job):
    pipeline, summary = job.write(numbers(rows=3, live=True)), job.folder / "summary.json"
    summary.write_text('{"status": "finished"}')
    with process("run", pipeline, "--summary", summary) as holder:
        wait_until(lambda: job.calls("numbers-1 acknowledge"))
        second = okmflow_command("run", pipeline, "--fresh", "--discard-pending")
        assert second.returncode == 75
        assert f"process {holder.pid} on " in second.stderr
    assert holder.returncode == -signal.SIGKILL
    assert not summary.exists()  # an older run's cannot pass for the killed one's
    job.run(numbers(rows=5))
    assert job.rows() == tallied(5)


def test_fresh_drops_undelivered_rows_only_with_discard_pending(job):
    job.run(numbers(rows=2), sinks=[tap(hold=True)])
    pipeline = job.folder / "pipeline.yaml"
    assert okmflow_command("run", pipeline, "--fresh").returncode == 2
    assert "2 rows read" in okmflow_command("run", pipeline, "--fresh", "--discard-pending").stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_drains_and_exits_0(job, number):
    with process("run", job.write(numbers(), every="1h")) as child:
        wait_until(lambda: job.calls("tap-1 write") > 10)
        child.send_signal(number)
        assert child.wait(PATIENCE) == 0
        assert child.stderr.read().startswith(b"Stopped after")
    assert job.rows() == tallied(job.calls("numbers-1 read"))


def test_a_second_signal_exits_even_while_a_plugin_blocks_the_event_loop(job):
    pipeline = job.write(numbers(), sinks=[PARQUET, tap(at="write 5", then="block")])
    with process("run", pipeline) as child:
        wait_until(lambda: "tap-1 write 5" in job.trace())
        wait_until(lambda: child.send_signal(signal.SIGTERM) or child.poll())
        assert child.returncode == 128 + signal.SIGTERM
        assert b"second signal" in child.stderr.read()
    job.run(numbers(rows=20))
    assert job.rows() == tallied(20)


@pytest.mark.parametrize(("room", "words"), [(10_000, "checkpoint"), (100_000, "sink parquet-1")])
def test_a_run_out_of_room_exits_1_and_the_next_completes_it(job, room, words):
    source = {"type": "generate", "stream": "blobs", "rows": 20_000}
    done = okmflow_command(
        "run",
        job.write(source, stages=[], sinks=[PARQUET]),
        env={"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 1
    assert words in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    job.run(source, stages=[], sinks=[PARQUET])
    assert len(job.rows()) == len({row["x1"] for row in job.rows()}) == 20_000


def bound_by_permissions():
    """What to put before a command so that permissions hold for it, as they do not for root."""
    if os.geteuid():
        return []
    prefix = ["setpriv", "--bounding-set=-dac_override"]
    if not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("root can write anywhere, and cannot give that up here")
    return prefix


@pytest.mark.parametrize("name", ["out", "state"])
def test_an_unwritable_folder_exits_1_and_the_next_run_completes(job, name):
    command = [*bound_by_permissions(), *COMMAND, "run"]
    job.run(numbers(rows=2))
    (job.folder / name).chmod(0o555)
    done = subprocess.run([*command, job.write(numbers(rows=4))], capture_output=True, text=True)
    (job.folder / name).chmod(0o755)
    assert done.returncode == 1
    assert str(job.folder / name) in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    job.run(numbers(rows=4))
    assert job.rows() == tallied(4)
