"""Which source reads what the user has named."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from okmflow.errors import RunError
from okmflow.storage import Location, is_url
from okmflow.storage.retries import TransientError


def table_or_files(source: dict[str, Any], paths: list[str]) -> dict[str, Any]:
    """A Delta table's files also hold its deleted and rewritten rows, so it has its own source.

    `paths` are those of a `files` source, as they were typed.
    """
    is_table = source["type"] == "files" and len(paths) == 1 and _has_delta_log(paths[0])
    return {"type": "delta", "path": source["path"][0]} if is_table else source


def _has_delta_log(path: str) -> bool:
    # Whatever else is wrong with the path, the `files` source says it better.
    with suppress(OSError, ValueError, RuntimeError):
        folder = Location.of(path if is_url(path) else Path(path).expanduser())
        try:
            return any((folder / "_delta_log").list())
        except TransientError as error:  # which has been waited for once already
            raise RunError(str(error)) from None
    return False
