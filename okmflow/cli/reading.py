"""The arguments that say what to read and how, which `cluster` and `explore` both take."""

import inspect
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from typing import Annotated, Any

import typer

from okmflow.errors import PipelineError

_READING = "Reading, where detection is not enough"


def _reading(help_text: str, *flags: str) -> Any:
    return typer.Option(*flags, help=help_text, rich_help_panel=_READING, show_default=False)


def source_of(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Files, folders, globs or URLs; or - for standard input."
        ),
    ],
    input_format: Annotated[
        str | None,
        _reading("The input's format: csv, jsonl, parquet, excel, npy, or another.", "--format"),
    ] = None,
    format_option: Annotated[
        list[str] | None, _reading("KEY=VALUE, for the named format. Write a list as [1, 2].")
    ] = None,
    header: Annotated[
        str | None, _reading("true, false, or the number of the line that names the columns.")
    ] = None,
    delimiter: Annotated[str | None, _reading("What separates the cells.")] = None,
    decimal: Annotated[str | None, _reading("The decimal mark: a point or a comma.")] = None,
    encoding: Annotated[str | None, _reading("The text encoding, such as cp1252.")] = None,
    records: Annotated[
        str | None, _reading("The array in a JSON object that holds the rows, or false.")
    ] = None,
    sheet: Annotated[str | None, _reading("A workbook's sheet, by name or number from 1.")] = None,
    quote: Annotated[str | None, _reading("What encloses a cell: double, single or none.")] = None,
    escape: Annotated[str | None, _reading("What escapes a quote: backslash or none.")] = None,
) -> dict[str, Any]:
    """The source of a pipeline."""
    if sheet and _source(files)["type"] == "stdin":
        raise PipelineError("--sheet is for a workbook, which can be read only from a file.")
    return _source(files) | given(
        format=input_format and literal(input_format),
        format_options=format_option and dict(map(_format_option, format_option)),
        header=_header(header),
        delimiter=delimiter,
        quote=quote,
        escape=escape,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet and literal(sheet),
        records=records != "false" and records and literal(records),
    )


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments of `source_of`, in place of its first, which gets the source."""
    files, *flags = (reading := inspect.signature(source_of).parameters).values()
    _, *own = inspect.signature(command).parameters.values()

    @wraps(command)
    def with_source(**arguments: Any) -> None:
        command(source_of(**{name: arguments.pop(name) for name in reading}), **arguments)

    vars(with_source)["__signature__"] = inspect.Signature([files, *own, *flags])
    with_source.__annotations__ = source_of.__annotations__ | command.__annotations__
    return with_source


def inputs_of(source: Mapping[str, Any]) -> list[str]:
    """Its files, folders and globs, as they were typed."""
    paths = source.get("path", "/dev/stdin")
    return [path.replace("$${", "${") for path in ([paths] if isinstance(paths, str) else paths)]


def literal(text: str) -> str:
    """Text for a pipeline, in which `${` would otherwise name an environment variable."""
    return text.replace("${", "$${")


def _source(files: list[str]) -> dict[str, Any]:
    if files in (["-"], ["/dev/stdin"]):
        return {"type": "stdin"}
    if "-" in files:
        raise PipelineError("give either files or - for standard input, not both.")
    return {"type": "files", "path": list(map(literal, files))}


def _header(text: str | None) -> bool | int | None:
    if text is None:
        return None
    if text.isdecimal():
        return int(text)
    if text.lower() not in ("true", "false"):
        raise PipelineError(f"--header takes true, false or a line number, not {text!r}.")
    return text.lower() == "true"


def _format_option(text: str) -> tuple[str, object]:
    key, equals, value = literal(text).partition("=")
    if not (key and equals):
        raise PipelineError(f"--format-option takes KEY=VALUE, not {text!r}.")
    with suppress(ValueError):
        if value.startswith(("[", "{")):
            return key, json.loads(value)
    return key, value


def given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
