"""`--metrics`, scraped over loopback."""

import re
import signal
import socket

import httpx2
import pytest
from prometheus_client.parser import text_string_to_metric_families

from okmflow import PipelineError, RunError
from okmflow.cli.metrics import health, serving_metrics
from okmflow.config import load
from okmflow.engine.monitor import Monitor
from tests.engine.job import Job, numbers, tap
from tests.live import PATIENCE, process
from tests.support import wait_until


@pytest.fixture
def monitor(tmp_path):
    return Monitor(load(Job(tmp_path).write(numbers(), every="1s")))


def scrape(client):
    families = list(text_string_to_metric_families(client.get("/metrics").text))
    assert len(families) == len({family.name for family in families})
    samples = (sample for family in families for sample in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in samples}


def test_a_live_run_serves_its_figures_and_its_health(tmp_path):
    awkward = 'a "tap"\\'
    pipeline = Job(tmp_path).write(
        numbers(rows=10, reject=[4], live=True),
        stages=[{"type": "online_cluster", "k": 2}],
        sinks=[tap(name=awkward)],
    )
    expected = {
        ("okmflow_rows_read_total",): 10,
        ("okmflow_rows_rejected_total",): 1,
        ("okmflow_rows_written_total", awkward): 9,
        ("okmflow_component_rows_written_total", awkward): 9,  # the tap's own count of that name
    }
    with process("run", pipeline, "--metrics", "127.0.0.1:0") as child:
        (address,) = re.findall(r"http://127.0.0.1:\d+", child.stderr.readline().decode())
        with httpx2.Client(base_url=address, trust_env=False, timeout=PATIENCE) as client:
            wait_until(lambda: expected.items() <= scrape(client).items())
            figures = scrape(client)
            assert (client.get("/health").status_code, client.get("/").status_code) == (200, 404)
        child.send_signal(signal.SIGTERM)
        assert child.wait(PATIENCE) == 0
    for name in "centers", "loss", "scale_changes_total":
        assert figures[f"okmflow_{name}", "online_cluster-1"] > 0
    assert figures["okmflow_checkpoints_total",] > 0
    assert figures["okmflow_checkpoint_age_seconds",] >= 0
    assert figures["okmflow_queue_depth", f"sink {awkward}"] <= 1  # at most a marker


@pytest.mark.parametrize(
    ("age", "interval", "status"),
    [(30, 1, "200"), (90, 1, "503"), (90, 60, "200"), (400, 60, "503")],
)
def test_a_run_is_unhealthy_once_checkpoints_have_stopped_passing(monitor, age, interval, status):
    monitor.checkpointed_at -= age
    monitor.checkpoint_interval = interval
    assert health(monitor)[0].startswith(status)


@pytest.mark.parametrize("address", ["9464", ":9464", "127.0.0.1", "127.0.0.1:70000"])
def test_an_address_needs_a_host_and_a_port(monitor, address):
    with pytest.raises(PipelineError, match="takes HOST:PORT"), serving_metrics(monitor, address):
        pass


def test_a_port_in_use_is_named(monitor):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(RunError, match=address), serving_metrics(monitor, address):
            pass
