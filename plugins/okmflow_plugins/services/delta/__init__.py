"""The `delta` source and sink. Neither imports deltalake until a run opens it."""

from typing import Any

from okmflow.plugin import Component, hookimpl
from okmflow_plugins.services.delta.sink import DeltaSink
from okmflow_plugins.services.delta.source import DeltaSource


@hookimpl
def okmflow_components() -> list[type[Component[Any]]]:
    return [DeltaSource, DeltaSink]
