"""The `path` option of a sink that writes files."""

import re
from typing import Annotated

from pydantic import BeforeValidator

from okmflow.plugin import PipelinePath


def _names_one_local_place(path: object) -> object:
    """Otherwise the rows would go, without a word, to a folder called `s3:` or `*.parquet`."""
    if isinstance(path, str):
        if re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", path):
            raise ValueError("write a path on a local or mounted file system, not a URL")
        if "*" in path:
            raise ValueError("name the place to write to, without a *")
    return path


OutputPath = Annotated[PipelinePath, BeforeValidator(_names_one_local_place)]
