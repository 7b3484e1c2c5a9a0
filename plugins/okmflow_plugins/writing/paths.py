"""The `path` option of a sink that writes files."""

from typing import Annotated

from pydantic import BeforeValidator

from okmflow.plugin import PipelinePath


def _names_one_place(path: object) -> object:
    """Otherwise the rows would go, without a word, to a folder called `*.parquet`."""
    if isinstance(path, str) and "*" in path:
        raise ValueError("name the place to write to, without a *")
    return path


OutputPath = Annotated[PipelinePath, BeforeValidator(_names_one_place)]
