"""`okmflow explore`: `cluster` with every choice made for the user, and the clusters explained."""

import json
import shlex
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from okmflow.cli import flags
from okmflow.cli.messages import log
from okmflow.cli.reading import given, inputs_of, literal, reads_files
from okmflow.errors import PipelineError, RunError
from okmflow.storage import Location, is_url

if TYPE_CHECKING:
    from okmflow.exploration.overview import Overview

_LINES_FOR_PROMPTS = 2


@reads_files
def explore(
    source: dict[str, Any],
    k: flags.K = "auto",
    features: Annotated[
        list[str] | None, flags.names_flag("The columns to cluster on. By default, all that suit.")
    ] = None,
    exclude: flags.Exclude = None,
    prepare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOW", help="The kinds of some columns, as in zip=category,income=log."
        ),
    ] = None,
    text: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Find the topics in this column of free text."),
    ] = None,
    text_model: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL",
            help="The sentence model for --text: a folder, or a name on the Hugging Face hub.",
        ),
    ] = None,
    weight: flags.Weight = None,
    anomaly: flags.Anomaly = False,
    seed: flags.Seed = 0,
    prefix: flags.Prefix = "",
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="Write the labelled rows to this .parquet, .csv or .jsonl file.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the clusters on this HTML page.")
    ] = None,
    save_pipeline: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a pipeline that repeats these choices."),
    ] = None,
    as_json: flags.AsJson = False,
) -> None:
    """Find the clusters in a raw table, and say what sets each apart."""
    from okmflow.cli.draft import repeating
    from okmflow.cli.supervise import supervise
    from okmflow.exploration.inputs import table_or_files
    from okmflow.exploration.job import ExploringJob

    options = given(
        k=flags.k_of(k),
        features=flags.names_of(features),
        exclude=flags.names_of(exclude),
        prepare=flags.prepare_of(prepare),
        weight=weight and literal(weight),
        anomaly=anomaly or None,
        seed=seed,
        prefix=literal(prefix),
    )
    _check_outputs(source, output, report, save_pipeline)
    source = table_or_files(source, inputs_of(source))
    whole = output if not output or is_url(output) else output.expanduser().absolute()
    sinks = [flags.file_sink(whole, source)] if whole else []
    if text_model and source["type"] == "stdin" and Path(text_model).is_dir():
        text_model = str(Path(text_model).absolute())  # `_as_files` changes the folder
    texts = given(text=text and literal(text), text_model=text_model and literal(text_model))
    with flags.in_terms_of_flags("explore"), _as_files(source) as files:
        job = ExploringJob(files, options, sinks, wants_novel_rows=bool(report), **texts)
        overview = job.run(partial(supervise, classes=job.classes, reader=job.reader, quiet=True))
    notes = list(overview.summary.notes)
    if report:
        from okmflow.analysis.report.page import render

        title = ", ".join(Location.of(name).name for name in inputs_of(source))
        novel, profiles, examples = job.stage.novel_rows(), overview.profiles, overview.examples
        page = render(
            title,
            overview.model,
            novel,
            profiles=profiles,
            examples=examples,
            columns=overview.columns,
            strange_rows=overview.strange_rows or (),
        )
        Location.of(report).put(page.encode())
    if save_pipeline:
        Location.of(save_pipeline).put(repeating(save_pipeline, source, job, overview).encode())
    _print(overview, notes, [each for each in (output, report) if each], save_pipeline, as_json)


def _check_outputs(
    source: dict[str, Any], output: Path | None, report: Path | None, pipeline: Path | None
) -> None:
    """Before any row is read."""
    from okmflow.cli.outputs import need_report_extra, prepare_output, refuse_to_replace

    if report:
        need_report_extra("--report")
    if pipeline:
        refuse_to_replace(pipeline)
        if source["type"] == "stdin":
            raise PipelineError(
                "--save-pipeline needs files that a later run can read, and not standard input."
            )
    paths = {"-o": output, "--report": report, "--save-pipeline": pipeline}
    flag_of: dict[Path, str] = {}
    for flag, path in paths.items():
        if path:
            prepare_output(path, inputs_of(source), flag=flag)
            if (other := flag_of.setdefault(path.resolve(), flag)) != flag:
                raise PipelineError(f"{other} and {flag} both name {path}. Give each its own file.")


@contextmanager
def _as_files(source: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Standard input is copied to a temporary file, since the rows are read twice."""
    if source["type"] != "stdin":
        yield source
        return
    if sys.stdin is None:
        raise RunError("standard input is closed. Pipe or redirect rows into it.")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # to remove the copy
    # From inside the folder, messages call the file just `stdin`.
    with TemporaryDirectory(prefix="okmflow-") as folder, chdir(folder):
        with Path("stdin").open("wb") as copy:
            shutil.copyfileobj(sys.stdin.buffer, copy)
        yield source | {"type": "files", "path": "stdin"}


def _print(
    overview: "Overview", notes: list[str], files: list[Path], pipeline: Path | None, as_json: bool
) -> None:
    from okmflow.exploration.screen import as_text

    last = [f"Wrote {' and '.join(str(Location.of(file)) for file in files)}."] if files else []
    if pipeline:
        last.append(f"To repeat these choices: okmflow run {shlex.quote(str(pipeline))}")
    for note in [*notes, overview.hint] if as_json and overview.hint else notes:
        log.info("%s", note)
    if as_json:
        print(json.dumps(overview.as_json(), indent=2), flush=True)
    else:
        width, height = shutil.get_terminal_size()
        height -= _LINES_FOR_PROMPTS + sum(1 + len(line) // width for line in notes + last)
        print(as_text(overview, width, height, may_cut=sys.stdout.isatty()), flush=True)
    for line in last:
        log.info("%s", line)
