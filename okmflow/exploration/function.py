"""`okmflow.explore` and its result."""

import os
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa

from okmflow.api import run_interruptibly
from okmflow.cluster import OnlineCluster
from okmflow.config import rebuild
from okmflow.engine.execute import execute
from okmflow.engine.monitor import Monitor
from okmflow.errors import OkmflowError, PipelineError, Problem, RunError, problems_of
from okmflow.explain import to_table
from okmflow.formats import GrowingSchema
from okmflow.plugin import ReplayableSource, Sink, Summary

from .frames import ArrowFrame, frame_of
from .inputs import table_or_files
from .job import ExploringJob, Settings
from .overview import Overview
from .screen import as_text

_BATCH_ROWS = 1 << 15
_ONLY_IN_PIPELINES = ("by", "model", "learn", "labels")
_FOR_READING = ("format", "sheet", "header", "delimiter", "decimal", "encoding", "records")


@dataclass(frozen=True, eq=False, repr=False)
class Exploration:
    """What `explore` found. It shows as a table in a notebook, and as text elsewhere.

    Examples:
        >>> from okmflow import explore
        >>> found = explore({"plan": ["basic", "plus"] * 50, "calls": [2, 80, 4, 90] * 25}, k=2)
        >>> found.k, found.columns
        (2, {'plan': 'category', 'calls': 'number'})
    """

    table: Any
    """The rows with the added columns: pandas for pandas, Polars for Polars, else Arrow."""
    clusters: Any
    """A row for each cluster: `cluster`, `size`, `description`, and its center by column."""
    _overview: Overview = field(repr=False)

    @property
    def k(self) -> int:
        """The number of clusters."""
        return len(self._overview.profiles)

    @property
    def columns(self) -> dict[str, str]:
        """Each column's kind, which is `ignore` if it was left out."""
        return self._overview.kinds

    @property
    def examples(self) -> dict[int, list[dict[str, Any]]]:
        """By cluster, the input rows that are nearest to its center, as JSON values."""
        return self._overview.examples

    @property
    def model(self) -> OnlineCluster:
        """The model, whose `predict` labels further rows by these clusters."""
        return self._overview.model

    def __repr__(self) -> str:
        return as_text(self._overview)

    def _repr_html_(self) -> str:
        return self._overview.as_html()


def explore(
    table_or_path: Any,
    k: int | Literal["auto"] = "auto",
    *,
    text: str | None = None,
    text_model: str | os.PathLike[str] | None = None,
    **stage_options: Any,
) -> Exploration:
    """Cluster a raw table, and say what sets each cluster apart.

    Args:
        table_or_path: A pandas or Polars frame, a DuckDB relation or any other Arrow stream, a
            NumPy matrix or a dictionary of columns. Or a file, folder or glob, a list of them,
            or the folder of a Delta table. It is not changed.
        k: How many clusters, or `auto` to choose that.
        text: A column of free text, to cluster on its meaning alone. Each cluster's description
            is then its distinctive words. It needs the `embed` extra.
        text_model: The sentence model for that: a folder, or a name on the Hugging Face hub.
        **stage_options: Options of the `online_cluster` stage, such as `features`, `exclude`,
            `prepare`, `weight`, `anomaly`, `max_k` and `seed`. With a path, also `format`, `sheet`,
            `header`, `delimiter`, `decimal`, `encoding` and `records`, which say how to read it.

    Raises:
        PipelineError: An option is wrong, or no column can be used.
        RunError: The input could not be read, or has no rows.

    Examples:
        >>> found = explore({"plan": ["basic", "plus"] * 50, "calls": [2, 80, 4, 90] * 25}, k=2)
        >>> found.table.num_rows, found.clusters["size"].to_pylist()
        (100, [50, 50])
        >>> sorted(found.clusters["calls"].to_pylist())
        [3.0, 85.0]
    """
    for name in _ONLY_IN_PIPELINES:
        if name in stage_options and (name, stage_options[name]) != ("labels", "final"):
            raise PipelineError(
                f"`explore` learns one new model and labels all rows by its final clusters, so it "
                f"takes no `{name}`. Use `okmflow.run` for that."
            )
    paths = _paths(table_or_path)
    frame = None if paths else frame_of(table_or_path)
    options = {"k": k, **_with_names_as_text(stage_options)}
    source: Settings = {"type": "frame"}
    if frame:
        options = _with_categories(options, frame.categories if text is None else [])
    else:
        reading = {name: options.pop(name) for name in _FOR_READING if name in options}
        source = table_or_files({"type": "files", "path": paths, **reading}, paths)
    text, text_model = (None if each is None else str(each) for each in (text, text_model))
    job = ExploringJob(source, options, [{"type": "result"}], text=text, text_model=text_model)
    batches = list[pa.RecordBatch]()
    overview = job.run(partial(_run, job, _classes(frame, batches)))
    if frame is None:
        return Exploration(_joined(batches), to_table(overview.profiles), overview)
    if rejected := overview.summary.rows_rejected:
        raise RunError(
            f"the weight in {options['weight']!r} is negative or no number in {rejected:,} of the "
            "rows. Mend those rows, or leave them out."
        )
    table = frame.with_columns(pa.Table.from_batches(batches))
    return Exploration(table, frame.of_same_kind(to_table(overview.profiles)), overview)


def _paths(data: Any) -> list[str]:
    given = data if isinstance(data, list | tuple) else [data]
    are_paths = all(isinstance(each, str | os.PathLike) for each in given)
    return list(map(os.fspath, given)) if are_paths else []


def _with_names_as_text(options: Settings) -> Settings:
    """pandas may name a column by any value, and list the names in an `Index`."""
    named = dict(options)
    for option in "features", "exclude":
        if isinstance(names := options.get(option), Iterable) and not isinstance(names, str):
            named[option] = list(map(str, names))
    if options.get("weight") is not None:
        named["weight"] = str(options["weight"])
    return named


def _with_categories(options: Settings, names: list[str]) -> Settings:
    """Give these columns that kind, unless the caller has given another or does not use them."""
    said, used = options.get("prepare") or "auto", options.get("features") or names
    used = [used] if isinstance(used, str) else used
    kinds = {name: "category" for name in names if name in used and name != options.get("weight")}
    if not (kinds and (said == "auto" or isinstance(said, dict))):
        return options
    return options | {"prepare": kinds | (said if isinstance(said, dict) else {})}


def _run(job: ExploringJob, classes: list[type], recipe: Settings) -> Summary:
    try:
        # Not `load`, to which `${` in a name would be an environment variable.
        monitor = Monitor(rebuild("explore", Path.cwd(), recipe, [*job.classes, *classes]))
        return run_interruptibly(partial(execute, monitor, reader=job.reader))
    except OkmflowError as error:  # this caller has never seen the pipeline
        texts = (f"`{p.option}`: {p.text}" if p.option else p.text for p in problems_of(error))
        raise error.of(*map(Problem, texts)) from error.__cause__


def _classes(frame: ArrowFrame | None, results: list[pa.RecordBatch]) -> list[type]:
    """The source that reads a frame, and the sink that gathers what the caller does not have."""

    class FrameSource(ReplayableSource):
        type_name = "frame"

        async def plan(self) -> Sequence[bytes]:
            return [b"all"]

        async def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
            assert frame
            for batch in frame.rows.to_batches(_BATCH_ROWS):
                yield batch

    class ResultSink(Sink):
        type_name = "result"

        async def write(self, batch: pa.RecordBatch) -> None:
            first = frame.rows.num_columns if frame else 0
            results.append(batch.select(range(first, batch.num_columns)))

    return [FrameSource, ResultSink]


def _joined(batches: list[pa.RecordBatch]) -> pa.Table:
    """Files may differ in their columns and types."""
    schema = GrowingSchema()
    for batch in batches:
        schema.grow(batch)
    return pa.Table.from_batches(map(schema.conform, batches))
