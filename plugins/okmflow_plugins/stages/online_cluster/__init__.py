"""The stage `online_cluster`: `OnlineCluster` on Arrow batches, with state and final labels."""

from okmflow.plugin import hookimpl

from .stage import OnlineClusterStage


@hookimpl
def okmflow_components() -> list[type[OnlineClusterStage]]:
    return [OnlineClusterStage]
