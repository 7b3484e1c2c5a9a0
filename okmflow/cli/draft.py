"""Writes pipeline files: one drafted from the first rows, and one that repeats an exploration."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import aclosing
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

import anyio

from okmflow.cli.reading import inputs_of, literal
from okmflow.config import load
from okmflow.engine.offline import open_offline
from okmflow.errors import PipelineError
from okmflow.exploration.inputs import table_or_files
from okmflow.exploration.job import ExploringJob, apart_from
from okmflow.exploration.overview import Overview
from okmflow.prepare import FIRST_ROWS, Cells, Column, PreparedCluster
from okmflow.prepare.preparation import ASKED, TOO_FEW
from okmflow.spelling import listed
from okmflow.storage import is_url
from okmflow.tables import printable

_PLAIN = re.compile(r"(?!(true|false|null|yes|no|on|off)$)[a-z_][\w./-]*", re.ASCII | re.IGNORECASE)
_MOST_NAMES_LISTED = 30

_TEMPLATE = Path(__file__).with_name("pipeline.yaml.tmpl")
_PATH_COMMENTS = {
    "files": "Files, folders or globs. Their format and dialect are detected.",
    "delta": "A later run reads the rows that have been appended to the table.",
}
_GENERATED = """\
  # Made-up rows. For your own, write `type: files` and a `path`.
  - type: generate
    stream: blobs
    rows: 100000"""


def draft(file: Path, data: str | None) -> str:
    source: dict[str, Any] = {"type": "generate"}
    if data:
        source = {"type": "files", "path": [literal(data)]}
        if find_spec("deltalake"):  # or else the pipeline reads the table's files, and warns
            source = table_or_files(source, [data])
    columns, names = anyio.run(_sample, source)
    prefix, earlier = apart_from(names)
    columns = [column for column in columns if column.name not in earlier]
    if all(column.kind == "ignore" for column in columns):
        reasons = [f"{column.name} ({column.reason})" for column in columns]
        raise PipelineError(
            f"no column can be clustered on: {listed(reasons, _MOST_NAMES_LISTED)}."
        )
    stage = [
        "# How many clusters, or auto to choose that from the data.",
        "k: auto",
        "# auto uses numbers, categories and rows with holes, and gives each column an equal say.",
        "# These kinds fit the first rows. To set one, remove `auto` and the # before its line.",
        "prepare: auto",
        *(f"  # {_kind_line(column)}" for column in columns),
    ]
    if earlier:
        stage += ["# An earlier clustering added these.", f"exclude: {_yaml(earlier)}"]
    return _pipeline(file, source, stage, prefix)


def repeating(file: Path, source: Mapping[str, Any], job: ExploringJob, overview: Overview) -> str:
    model, options = overview.model, job.options
    lines = [] if job.embedding else _kind_lines(source, model)
    kept = [key for key in ("features", "exclude", "weight", "seed", "anomaly") if options.get(key)]
    stage = [
        "# With this k, summary and these kinds, a first run gives the explored clusters again.",
        f"k: {model.k}",
        f"max_centers: {model.max_centers}",
        "prepare:" + " auto" * all(line.startswith("  #") for line in lines),
        *lines,
        *(f"{key}: {_yaml(options[key])}" for key in kept),
    ]
    embed = "".join(_embed_lines(file, job.embedding)) if job.embedding else ""
    return _pipeline(file, source, stage, options.get("prefix", ""), embed)


def _kind_lines(source: Mapping[str, Any], model: PreparedCluster) -> list[str]:
    first, names = anyio.run(_sample, source)
    # Any other column would be refused as absent if named, or be taken up sooner than it was.
    early = {column.name for column in first if column.name in names and column.reason != TOO_FEW}
    return [
        f"  {_kind_line(column)}"
        if column.name in early or (column.name in names and column.reason == ASKED)
        else f"  # {_yaml(column.name)} is empty in the first rows, and so stays automatic."
        for column in model.columns
    ]


def _embed_lines(file: Path, stage: Mapping[str, str]) -> Iterator[str]:
    for key, value in stage.items():
        is_folder = key == "model" and Path(value).is_dir()
        shown = _yaml(_seen_from(file, Path(value)) if is_folder else value)
        yield f"  {'-' if key == 'type' else ' '} {key}: {shown}\n"


async def _sample(source: Mapping[str, Any]) -> tuple[list[Column], list[str]]:
    """What a model makes of the rows that settle the kinds, and the first batch's columns."""
    model, names = PreparedCluster(1), list[str]()
    pipeline = load({"sources": [source], "sinks": [{"type": "stdout"}]})
    async with (
        open_offline(pipeline, from_checkpoint=False) as offline,
        aclosing(offline.replay(purpose="--from")) as batches,
    ):
        async for batch in batches:
            names = names or Cells(batch).names
            model.learn(Cells(batch)[: FIRST_ROWS - model.n_seen])
            if model.is_settled:
                break
    if not model.n_seen:
        reasons = [*map(str, offline.monitor.failures), *offline.monitor.summary.warnings]
        raise PipelineError("\n".join(reasons) or "the data holds no row to fit a pipeline to.")
    return model.flushed().columns, names


def _pipeline(
    file: Path, source: Mapping[str, Any], stage: list[str], prefix: str, embed: str = ""
) -> str:
    if prefix:
        stage = [*stage, "# Before the names of the added columns.", f"prefix: {_yaml(prefix)}"]
    return Template(_TEMPLATE.read_text(encoding="utf-8")).substitute(
        source="\n".join(_source_lines(file, source)) if "path" in source else _GENERATED,
        embed=embed,
        stage="\n".join(f"    {line}" for line in stage),
        out=_yaml(literal(f"out/{file.stem}")),
        p=printable(f"{prefix}anomaly_p"),
    )


def _source_lines(file: Path, source: Mapping[str, Any]) -> Iterator[str]:
    paths = [
        literal(path if is_url(path) else _seen_from(file, Path(path)))
        for path in inputs_of(source)
    ]
    yield f"  - type: {source['type']}"
    yield f"    # {_PATH_COMMENTS[source['type']]}"
    for key, value in {**source, "path": paths if len(paths) > 1 else paths[0]}.items():
        if key != "type":
            yield f"    {key}: {_yaml(value)}"


def _kind_line(column: Column) -> str:
    kind = column.kind if column.weight == 1 else f"{{as: {column.kind}, weight: {column.weight}}}"
    return f"{_yaml(column.name)}: {kind}" + f"  # {column.reason}" * (column.kind == "ignore")


def _seen_from(file: Path, data: Path) -> str:
    if data.is_absolute() and not data.is_relative_to(file.absolute().parent):
        return data.as_posix()
    return Path(
        os.path.relpath(data.parent.resolve() / data.name, file.parent.resolve())
    ).as_posix()


def _yaml(value: object) -> str:
    """What the pipeline's parser reads as this value."""
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str) and _PLAIN.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
