"""The same pipeline on Dask. Dask schedules and retries; the driver alone commits."""

from collections.abc import Callable
from importlib.util import find_spec

from okmflow.engine.execute import Reader, local_reader
from okmflow.engine.session import Session
from okmflow.errors import PipelineError, missing_extra


def choose_reader(workers: int | None, scheduler: str | None) -> Callable[[Session], Reader]:
    """Read in this process, unless a cluster is asked for. Only then is Dask imported."""
    if workers is None and scheduler is None:
        return local_reader
    if workers is not None and scheduler is not None:
        raise PipelineError("--workers starts a cluster and --scheduler joins one. Give only one.")
    if workers is not None and workers < 1:
        raise PipelineError("--workers must be at least 1.")
    if scheduler is not None and not scheduler.strip():
        raise PipelineError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    if find_spec("distributed") is None:
        raise missing_extra("running on Dask", "dask")
    from okmflow.distributed.cluster import Cluster
    from okmflow.distributed.driver import Driver

    return lambda session: Driver(session, Cluster(workers, scheduler)).read_all
