"""What cannot run on Dask is refused with the reason, and before any cluster is sought."""

import importlib
import socket
import sys

import anyio
import dask.config
import pytest
from distributed import Client

import okmflow
from okmflow.distributed.cluster import Cluster
from tests.distributed.job import PARQUET, STAGE
from tests.engine.job import PROBES


@pytest.fixture
def no_cluster(monkeypatch):
    monkeypatch.setattr(Cluster, "_connect", lambda _: pytest.fail("a cluster was sought"))


@pytest.fixture
def silent_address():
    """A port that is taken, and at which nothing listens."""
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{taken.getsockname()[1]}"


@pytest.mark.usefixtures("no_cluster")
@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ({"stage": {"labels": "live"}}, "labels: final"),
        ({"stages": []}, "labels: final"),
        ({"stage": {"mode": "paper"}}, "`mode: paper` depends on the order"),
        ({"stage": {"half_life": 100}}, "`half_life` depends on the order"),
        ({"stage": {"features": ["x", "yy"]}}, "yy"),
        ({"sources": [{"type": "files", "path": "in", "follow": True}]}, "read twice"),
        ({"sources": [{"type": "stdin"}]}, "read twice"),
        ({"stages": [STAGE, STAGE | {"prefix": "b_"}]}, "online_cluster-2 also looks ahead"),
        ({"stages": [STAGE, {"type": "tally"}], "plugins": [PROBES]}, "tally-1 needs to see all"),
        ({"sinks": [PARQUET, {"type": "stdout"}]}, "stdout-1 cannot take rows from workers"),
    ],
)
def test_a_pipeline_that_workers_cannot_share(job, parts, reason):
    job.add_files(1)
    job.write(**parts)
    with pytest.raises(okmflow.PipelineError, match=reason):
        job.run(workers=2)
    assert not list(job.folder.glob("out/*"))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"workers": 0}, "at least 1"),
        ({"scheduler": " "}, "needs an address"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
    ],
)
@pytest.mark.usefixtures("no_cluster")
def test_options_that_make_no_sense(job, options, reason):
    with pytest.raises(okmflow.PipelineError, match=reason):
        job.run(**options)


def test_without_the_extra_the_error_says_how_to_install_it(job, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(okmflow.PipelineError, match=r'pip install "okmflow\[dask\]"'):
        job.run(workers=2)


@pytest.mark.usefixtures("no_cluster")
def test_no_cluster_is_sought_when_nothing_is_new(job):
    job.add_files(1)
    job.run()
    assert job.run(workers=2).rows_read == 0


@pytest.mark.parametrize("scheme", ["tcp", "tls", "tpc"])
def test_a_scheduler_that_cannot_be_reached(job, silent_address, scheme):
    silent_address = f"{scheme}://{silent_address}"
    job.add_files(1)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}),
        pytest.raises(okmflow.RunError, match=f"cannot reach a Dask scheduler at {silent_address}"),
    ):
        job.run(scheduler=silent_address)
    job.run()
    job.assert_exactly_once()


@pytest.mark.asyncio
async def test_a_stop_does_not_wait_for_a_scheduler_to_answer(job):
    job.add_files(1)
    stop = anyio.Event()
    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        port = listener.extra(anyio.abc.SocketAttribute.local_port)

        async def stop_when_called():
            async with await listener.listeners[0].accept():
                stop.set()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(stop_when_called)
            summary = await okmflow.run_async(
                job.pipeline, scheduler=f"tcp://127.0.0.1:{port}", stop=stop
            )
    assert (summary.status, summary.rows_read) == ("stopped", 0)


def test_a_worker_of_another_release(job, scheduler, monkeypatch):
    job.add_files(1)
    monkeypatch.setitem(vars(okmflow), "__version__", "0.0.1")
    with pytest.raises(okmflow.RunError, match=r"the driver has 0\.0\.1"):
        job.run(scheduler=scheduler)


def test_workers_that_cannot_import_okmflow(job, scheduler):
    def hide():
        sys.modules["hidden"] = importlib.import_module("okmflow.distributed.tasks")
        sys.modules["okmflow.distributed.tasks"] = None

    def restore():
        sys.modules["okmflow.distributed.tasks"] = sys.modules.pop("hidden")

    job.add_files(1)
    with Client(scheduler, set_as_default=False) as client:
        client.run(hide)
        try:
            with pytest.raises(okmflow.RunError, match=r"ModuleNotFoundError.*releases of okmflow"):
                job.run(scheduler=scheduler)
        finally:
            client.run(restore)


def test_a_worker_that_cannot_see_the_output_folder(job, scheduler, monkeypatch):
    """The folder goes once the driver has described it, so that workers look for it in vain."""
    share = Cluster.share

    def share_without_folder(cluster, briefing):
        (job.folder / "out").rmdir()
        return share(cluster, briefing)

    job.add_files(1)
    monkeypatch.setattr(Cluster, "share", share_without_folder)
    with pytest.raises(okmflow.RunError, match=r"a worker cannot see .*out"):
        job.run(scheduler=scheduler)
