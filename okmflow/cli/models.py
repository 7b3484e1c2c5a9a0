"""What the commands that look at a model share: `--key`, `--stage`, and finding that stage."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, cast

import typer

from okmflow.errors import PipelineError, suggest

if TYPE_CHECKING:
    from okmflow.engine.member import Member
    from okmflow.engine.offline import Offline
    from okmflow.plugin import ClusteringStage

T = TypeVar("T")

Key = Annotated[
    str | None,
    typer.Option(
        "--key",
        metavar="KEY",
        help="With `by`: whose model. Separate the values of several columns with commas.",
    ),
]
StageName = Annotated[
    str | None,
    typer.Option("--stage", metavar="NAME", help="Which stage, if more than one holds models."),
]


def clustering_stage(offline: Offline, name: str | None) -> Member[ClusteringStage[Any]]:
    """The stage that `--stage` names, or else the only one that holds models."""
    from okmflow.plugin import ClusteringStage

    stages = {
        stage.step.name: cast("Member[ClusteringStage[Any]]", stage)
        for stage in offline.stages
        if isinstance(stage.component, ClusteringStage)
    }
    if not stages:
        raise PipelineError("this pipeline has no clustering stage, such as online_cluster.")
    if name is None and len(stages) > 1:
        raise PipelineError(f"choose a stage with --stage: {', '.join(stages)}.")
    if name is not None and name not in stages:
        raise PipelineError(f"no clustering stage is called {name!r}. {suggest(name, stages)}")
    return stages[name or next(iter(stages))]


def from_saved_stage(
    pipeline: Path, name: str | None, look: Callable[[ClusteringStage[Any]], T]
) -> T:
    """Look at a clustering stage as the last checkpoint left it, even during a run."""
    import anyio

    from okmflow.config import load
    from okmflow.engine.offline import open_offline

    async def opened() -> T:
        async with open_offline(load(pipeline), from_checkpoint=True) as offline:
            return look(clustering_stage(offline, name).component)

    return anyio.run(opened)


def prepare_output(output: Path, *inputs: Path) -> None:
    """Make the folder for `-o`, and refuse to replace a folder or one of the command's inputs."""
    if output.is_dir():
        raise PipelineError(f"-o names a file, and {output} is a folder.")
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise PipelineError(f"-o would replace {output}, which is an input. Name another file.")
    output.parent.mkdir(parents=True, exist_ok=True)
