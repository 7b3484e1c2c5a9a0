"""`okmflow new pipeline`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from okmflow.cli.messages import log
from okmflow.errors import PipelineError


def pipeline(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The YAML file to write.")],
    data: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="DATA",
            help="A file, folder or glob to fit it to. Without one, it clusters generated rows.",
        ),
    ] = None,
) -> None:
    """Write a commented pipeline that fits your data."""
    from okmflow.cli.draft import draft

    if file.exists():
        raise PipelineError(f"{file} exists already. Remove it, or choose another name.")
    text = draft(file, data)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    log.info("Wrote %s. Look it over, and then: okmflow run %s", file, shlex.quote(str(file)))
