"""A Dask client, for a caller that must not block. This module alone imports Dask."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import anyio
import dask.config
from anyio.to_thread import run_sync
from distributed import Client, Future, KilledWorker, LocalCluster, wait

from okmflow.engine.monitor import log
from okmflow.errors import OkmflowError, RunError

__all__ = ["Cluster", "Future"]

_LOOPBACK = "127.0.0.1"
# The profiler samples every thread a hundred times a second, for a dashboard that nobody opens.
_LOCAL_SETTINGS = {"distributed.worker.profile.enabled": False}


class Cluster:
    """Local worker processes, or else the scheduler at an address."""

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        self._workers = workers
        self._scheduler = scheduler
        self._client: Client | None = None
        self._resources = ExitStack()

    async def connect(self) -> None:
        if self._client is None:
            await run_sync(self._connect)

    async def close(self) -> None:
        """Dask then drops the tasks that have not started."""
        with anyio.CancelScope(shield=True):
            await run_sync(self._resources.close)

    def submit(self, task: Callable[..., object], *arguments: object, priority: int = 0) -> Future:
        assert self._client is not None
        return self._client.submit(task, *arguments, pure=False, priority=priority)

    def share(self, value: object) -> Future:
        """Send a value once for many tasks. Unlike scattered data, it outlives any worker."""
        return self.submit(_same, value)

    async def wait(self, future: Future) -> None:
        """Wait for a task, or raise its error, without fetching its result."""
        with _explained():
            await run_sync(wait, [future], abandon_on_cancel=True)
        if future.status == "error":
            await self.result(future)

    async def result(self, future: Future) -> Any:
        with _explained():
            return await run_sync(future.result, abandon_on_cancel=True)

    def _connect(self) -> None:
        target = self._scheduler or self._start_workers()
        try:
            self._client = Client(target, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(
                f"cannot reach a Dask scheduler at {self._scheduler}: {error}. "
                "Check the address, or start a local cluster with --workers."
            ) from error
        self._resources.callback(self._client.close)
        if not self._client.nthreads():
            log.info("the Dask scheduler has no workers yet, so the run waits for one")

    def _start_workers(self) -> LocalCluster:
        self._resources.enter_context(dask.config.set(_LOCAL_SETTINGS))
        scratch = TemporaryDirectory(prefix="okmflow-dask-", ignore_cleanup_errors=True)
        cluster = LocalCluster(
            n_workers=self._workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=self._resources.enter_context(scratch),
            silence_logs=logging.CRITICAL,  # a task's error reaches the user through the driver
        )
        self._resources.callback(cluster.close)
        return cluster


def _same(value: object) -> object:
    return value


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OkmflowError:
        raise
    except Exception as error:
        cause = f"Dask gave up on a task: {type(error).__name__}: {error}"
        if isinstance(error, KilledWorker):
            cause = "one share ended every worker that tried it, perhaps for want of memory"
        raise RunError(f"{cause}. The next run goes on from the last checkpoint.") from error
