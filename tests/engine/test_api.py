"""`okmflow.run` and `okmflow.run_async`, from the places that people call them."""

import asyncio
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import okmflow
from tests.engine.job import PARQUET, numbers, tallied, tap
from tests.live import running
from tests.support import wait_until


def test_a_dictionary_runs_in_the_working_folder(job, monkeypatch):
    monkeypatch.chdir(job.folder)
    summary = okmflow.run({"sources": [{"type": "generate", "rows": 4}], "sinks": [PARQUET]})
    assert summary.rows_read == len(job.rows()) == 4
    assert (job.folder / ".okmflow" / "pipeline" / "checkpoint.sqlite").is_file()


@pytest.mark.asyncio
async def test_both_work_inside_a_running_event_loop(job):
    assert okmflow.run(job.write(numbers(rows=2))).rows_read == 2
    assert (await okmflow.run_async(job.write(numbers(rows=5)))).rows_read == 3
    assert job.rows() == tallied(5)


def test_run_works_off_the_main_thread(job):
    with ThreadPoolExecutor() as threads:
        assert threads.submit(job.run, numbers(rows=2)).result().rows_read == 2


@pytest.mark.asyncio
async def test_cancelling_frees_the_state_and_loses_nothing(job):
    task = asyncio.create_task(okmflow.run_async(job.write(numbers())))
    await asyncio.to_thread(wait_until, lambda: job.calls("numbers-1 acknowledge"))
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert job.calls("tap-1 close") == 1
    rows = job.calls("numbers-1 read")
    await okmflow.run_async(job.write(numbers(rows=rows)))
    assert job.rows() == tallied(rows)


def test_ctrl_c_drains_and_then_interrupts_the_caller(job):
    def interrupt():
        wait_until(lambda: job.calls("tap-1 write"))
        signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            job.run(numbers())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert job.rows() == tallied(job.calls("numbers-1 read"))


def test_two_runs_in_one_process_do_not_share_a_state(job):
    pipeline = job.write(numbers(rows=1, live=True), sinks=[tap()])
    with running(pipeline) as run:
        run.wait_until(lambda: job.calls("tap-1 write"))
        for _ in range(2):  # a refused run must not let go of the other's lock
            with pytest.raises(okmflow.StateLockedError):
                okmflow.run(pipeline)
