"""`okmflow run --workers N`, as a real command."""

import json
import os
import pty
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from http.client import HTTPConnection

import psutil
import pytest

from tests.distributed.job import ROWS, Job
from tests.support import okmflow_command, wait_until


def have_ended(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return wait_until(lambda: not any(map(is_alive, processes)))


def test_ctrl_c_drains_quietly_and_another_number_of_workers_goes_on(job, tmp_path, scheduler):
    job.add_files(6)
    job.hold("label", 3)
    with job.command("--workers", "2", "--log-format", "json") as driver:
        job.holder()
        wait_until(lambda: len(job.rejects()) == 3)
        children = driver.children(recursive=True)
        sockets = [each for process in [driver, *children] for each in process.net_connections()]
        os.killpg(driver.pid, signal.SIGINT)
        _, said = driver.communicate()

    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
    assert sum(each.status == psutil.CONN_LISTEN for each in sockets) >= 3
    assert driver.returncode == 0
    (summary,) = [json.loads(line)["summary"] for line in said.splitlines()]
    assert (summary["status"], summary["rows_read"]) == ("stopped", 3 * (ROWS + 1))
    assert job.table().num_rows == 3 * ROWS
    assert have_ended(children)

    done = okmflow_command("run", job.pipeline, "--workers", 1)
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.startswith("Finished in")
    job.assert_exactly_once()

    other = Job(tmp_path / "other")
    other.add_files(6)
    other.run(scheduler=scheduler)
    assert job.table() == other.table()


def test_workers_end_with_a_killed_driver_that_showed_its_progress(job):
    job.add_files(4)
    job.hold("learn", 2)
    screen, terminal = pty.openpty()
    shown = bytearray()

    def watch():
        with suppress(OSError), open(screen, "rb", buffering=0) as output:  # noqa: PTH123
            while chunk := output.read(4096):
                shown.extend(chunk)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    environment = os.environ | {"TERM": "xterm"}
    with job.command("--workers", "1", stderr=terminal, env=environment) as driver:
        os.close(terminal)
        worker = job.holder()
        wait_until(lambda: b"Looking ahead" in shown and b" left" in shown)
        children = driver.children(recursive=True)
        driver.kill()
    assert worker in children
    assert have_ended(children)
    watcher.join()
    assert b"Warning" not in shown
    job.run()
    job.assert_exactly_once()


@pytest.mark.parametrize("page", ["/", "/status", "/metrics", "/info/main/workers.html"])
def test_a_local_cluster_serves_no_page(cluster, scheduler, page):
    workers = cluster.scheduler.workers.values()
    for services in [cluster.scheduler.service_ports, *(worker.services for worker in workers)]:
        connection = HTTPConnection("127.0.0.1", services["dashboard"])
        connection.request("GET", page)
        assert connection.getresponse().status == 404
        connection.close()


def test_a_script_without_a_main_guard_is_told_so(job):
    job.add_files(1)
    script = job.folder / "script.py"
    script.write_text("import okmflow\nokmflow.run('pipeline.yaml', workers=1)\n")
    done = subprocess.run([sys.executable, script], cwd=job.folder, capture_output=True, text=True)
    assert done.returncode == 1
    assert 'if __name__ == "__main__":' in done.stderr.splitlines()[-1]
