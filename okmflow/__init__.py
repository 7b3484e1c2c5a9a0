"""Cluster data as it arrives.

Most names are imported on first use, so that `okmflow --help` waits for neither numba nor pyarrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from okmflow.errors import OkmflowError, PipelineError, RunError, StateLockedError

if TYPE_CHECKING:
    from okmflow.api import run, run_async
    from okmflow.cluster import OnlineCluster
    from okmflow.exploration.function import Exploration, explore
    from okmflow.plugin import Summary

__all__ = [
    "Exploration",
    "OkmflowError",
    "OnlineCluster",
    "PipelineError",
    "RunError",
    "StateLockedError",
    "Summary",
    "explore",
    "run",
    "run_async",
]

_HOMES = {
    "Exploration": "exploration.function",
    "OnlineCluster": "cluster",
    "Summary": "plugin",
    "explore": "exploration.function",
    "run": "api",
    "run_async": "api",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("okmflow")
    if name in _HOMES:
        return getattr(import_module(f"okmflow.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'okmflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
