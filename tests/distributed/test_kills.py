"""Workers and drivers that end in mid-run."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
from distributed import Client

import okmflow
from tests.distributed.job import ROWS, Job
from tests.support import wait_until

FILES, HELD = 8, 3


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, cluster):
    job = Job(tmp_path_factory.mktemp("undisturbed"))
    job.add_files(FILES)
    job.run(scheduler=cluster.scheduler_address)
    return job.table()


@contextmanager
def held_run(job, scheduler, gate, file=HELD):
    job.add_files(FILES)
    job.hold(gate, file)
    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(job.run, scheduler=scheduler)
        finally:
            job.release()


def kill_driver(job, gate, *arguments):
    """Where workers are labelling, the files before the held one are committed first."""
    job.add_files(FILES)
    job.hold(gate, HELD)
    with job.command(*arguments) as driver:
        job.holder()
        if gate == "label" and arguments:
            wait_until(lambda: len(job.rejects()) == HELD)
        driver.kill()


@pytest.mark.parametrize("gate", ["learn", "label"])
def test_a_killed_worker_changes_nothing(job, scheduler, undisturbed, gate):
    with held_run(job, scheduler, gate) as run:
        job.holder().kill()
        assert run.result().rows_read == FILES * (ROWS + 1)
    assert len(set(job.passes(gate, HELD))) >= 2
    job.assert_exactly_once()
    assert job.table() == undisturbed


def test_a_task_that_runs_to_its_end_twice_counts_once(job, cluster, scheduler, undisturbed):
    def staged_and_waiting():
        tasks = list(cluster.scheduler.tasks.values())
        return sum(task.key.startswith("label") and task.state == "memory" for task in tasks)

    with held_run(job, scheduler, "label", file=0) as run:
        holder = job.holder()
        wait_until(lambda: staged_and_waiting() >= 2)
        (other,) = {nanny.pid for nanny in cluster.workers.values()} - {holder.pid}
        psutil.Process(other).kill()  # and with it the outcomes that the driver has yet to fetch
        job.release()
        assert run.result().rows_rejected == FILES
    assert sum(len(job.passes("label", file)) == 2 for file in range(FILES)) >= 2
    job.assert_exactly_once()
    assert job.table() == undisturbed


def test_a_task_that_ends_too_many_workers_fails_the_run(job, cluster, scheduler, monkeypatch):
    with monkeypatch.context() as patch, held_run(job, scheduler, "label") as run:
        patch.setattr(cluster.scheduler, "allowed_failures", 0)
        job.holder().kill()
        with pytest.raises(okmflow.RunError, match="ended every worker that tried it"):
            run.result()
    job.run(scheduler=scheduler)
    job.assert_exactly_once()


def test_a_driver_killed_while_workers_learn_has_stored_nothing(job, scheduler, undisturbed):
    kill_driver(job, "learn", "--scheduler", scheduler)
    assert job.models() == job.rejects() == []
    job.release()
    job.run(scheduler=scheduler)
    job.assert_exactly_once()
    assert job.table() == undisturbed


def test_workers_finish_a_killed_round_before_they_take_new_files(job, scheduler, undisturbed):
    kill_driver(job, "label", "--scheduler", scheduler)
    job.release()
    job.add_files(2)
    assert job.run(scheduler=scheduler).rows_read == (FILES - HELD + 2) * (ROWS + 1)
    job.assert_exactly_once()
    job.assert_one_number_for_each_cluster()
    assert job.table().slice(0, FILES * ROWS) == undisturbed


def test_a_plain_run_finishes_a_round_whose_task_is_still_running(job, scheduler, undisturbed):
    def running_tasks(dask_worker):
        return dask_worker.state.executing_count

    kill_driver(job, "label", "--scheduler", scheduler)
    assert job.run().rows_read == (FILES - HELD) * (ROWS + 1)
    job.release()
    with Client(scheduler, set_as_default=False) as client:
        wait_until(lambda: not any(client.run(running_tasks).values()))
    job.assert_exactly_once()
    assert job.table() == undisturbed


def test_a_round_that_a_plain_run_began_is_finished_by_the_driver(job, scheduler):
    kill_driver(job, "label")
    job.add_files(2)
    job.run(scheduler=scheduler)
    job.assert_exactly_once()
    job.assert_one_number_for_each_cluster()
    assert job.passes("label", FILES - 1) == [os.getpid()]
    assert os.getpid() not in job.passes("label", FILES)
