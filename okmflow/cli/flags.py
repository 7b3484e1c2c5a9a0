"""Flags that stand for the stage's options, and messages that speak of them."""

import csv
import inspect
import logging
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from okmflow.cli.messages import log
from okmflow.cli.reading import inputs_of, literal, source_of
from okmflow.errors import OkmflowError, PipelineError, Problem, problems_of
from okmflow.spelling import is_punctuation, spelled_by

_FLAGS = {"k": "-k", "format_options": "--format-option", "text_model": "--text-model"} | {
    name: f"--{name}"
    for name in (
        *("features", "exclude", "prepare", "weight", "scale", "mode", "seed", "prefix", "format"),
        "text",
        "anomaly",
        *inspect.signature(source_of).parameters,
    )
}
_KINDS = ("number", "log", "category", "vector", "ignore")


def names_flag(help_text: str) -> Any:
    return typer.Option(metavar="A,B", help=help_text, show_default=False)


K = Annotated[
    str, typer.Option("-k", metavar="N", help="How many clusters, or auto to choose that.")
]
Exclude = Annotated[list[str] | None, names_flag("Columns to leave out of the features.")]
Weight = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="The column that says how many rows each row stands for."),
]
Anomaly = Annotated[
    bool,
    typer.Option("--anomaly", help="Also say how strange each row is, and why."),
]
Seed = Annotated[int, typer.Option(help="Fixes the random choices.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
Prefix = Annotated[str, typer.Option(help="Put before the names of the added columns.")]


def k_of(text: str) -> int | str:
    if text == "auto":
        return text
    with suppress(ValueError):
        if int(text) >= 1:
            return int(text)
    raise PipelineError(f"-k takes a whole number from 1, or auto, not {text!r}.")


def names_of(lists: list[str] | None) -> list[str] | None:
    return None if lists is None else list(map(literal, _split(lists)))


def prepare_of(lists: list[str] | None) -> dict[str, Any] | str | None:
    """From `auto`, and from items such as `zip=category`, `age=2` and `income=log:0.5`."""
    if lists is None:
        return None
    return dict(_choice(item) for item in _split(lists) if item != "auto") or "auto"


def _choice(item: str) -> tuple[str, dict[str, Any]]:
    name, _, said = item.rpartition("=")
    choice: dict[str, Any] = {}
    with suppress(ValueError):
        for part in said.split(":"):
            choice |= {"as": part} if part in _KINDS else {"weight": float(part)}
        if name:
            return name, choice
    raise PipelineError(
        f"--prepare takes auto, or COLUMN=KIND as in zip=category,income=log, not {item!r}. "
        f"The kinds are {', '.join(_KINDS)}. A weight is written as age=2 or income=log:2."
    )


def _split(lists: Iterable[str]) -> list[str]:
    """Read as CSV, so that a name with a comma can be put in double quotes."""
    return [name for names in csv.reader(lists, skipinitialspace=True) for name in names if name]


def file_sink(output: Path, source: dict[str, Any]) -> dict[str, Any]:
    """The sink for `-o`."""
    from okmflow.cli.outputs import prepare_output
    from okmflow.storage import Location

    prepare_output(output, inputs_of(source))
    return {"type": "file", "name": "the output file", "path": literal(str(Location.of(output)))}


@contextmanager
def in_terms_of_flags(command: str) -> Iterator[None]:
    """This user has never seen the pipeline, so messages name neither its keys nor its parts."""

    def word_warning(record: logging.LogRecord) -> bool:
        match record.args:
            case (Problem() as problem,):
                record.args = (_without_pipeline(problem),)
        return True

    log.addFilter(word_warning)
    try:
        with spelled_by(partial(_as_flag, command)):
            yield
    except OkmflowError as error:
        raise error.of(*map(_without_pipeline, problems_of(error))) from error
    finally:
        log.removeFilter(word_warning)


def _without_pipeline(problem: Problem) -> Problem:
    if problem.option in _FLAGS:
        return Problem(f"{_FLAGS[problem.option]}: {problem.text}")
    if problem.option.startswith("prepare."):
        return Problem(f"--prepare: {problem.option.removeprefix('prepare.')} {problem.text}")
    if problem.option or problem.component in ("sink stdout", "sink the output file"):
        return replace(problem, place="")
    return Problem(problem.text)


def _as_flag(command: str, option: str, value: str | None) -> str | None:
    if (option, value) == ("source", "stdin"):
        return f"`okmflow {command} -`"
    if option not in _FLAGS or value is None:
        return _FLAGS.get(option)
    quoted = shlex.quote(value)
    return (
        f"{_FLAGS[option]} {repr(value) if quoted == value and is_punctuation(value) else quoted}"
    )
