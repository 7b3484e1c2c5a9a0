"""Puts pydantic's findings into the words of someone who is editing a pipeline file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from okmflow.config.document import Place
from okmflow.errors import Problem, suggest

_MAPPING = "should hold keys and values"
_PLAINER = {
    "list_type": "should be a list, as in [a, b]",
    "tuple_type": "should be a list, as in [a, b]",
    "dict_type": _MAPPING,
    "model_type": _MAPPING,
    "string_type": "should be text (put quotes around it)",
    "path_type": "should be a path (put quotes around it)",
    "int_parsing": "should be a whole number",
    "float_parsing": "should be a number",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
}


def explain(
    error: ValidationError,
    model: type[BaseModel],
    data: object,
    subject: str,
    other_keys: Iterable[str] = (),
) -> Iterator[tuple[Place, Problem | str]]:
    """One message for each faulty place. Values are never repeated: they may be secrets."""
    by_place: dict[Place, list[ErrorDetails]] = {}
    for finding in error.errors():
        by_place.setdefault(_place_of(finding, data), []).append(finding)
    for place, findings in by_place.items():
        # Each branch of a union fails for itself. The one that got furthest is the one meant.
        if any(other[: len(place)] == place != other for other in by_place):
            continue
        valid = [*_keys_at(model, place[:-1]), *(other_keys if len(place) == 1 else ())]
        if findings[0]["input"] is None and (slip := _slip(place, valid, findings[0]["type"])):
            yield place, f"{subject} has {slip}"
        elif findings[0]["type"] == "extra_forbidden":
            hint = suggest(str(place[-1]), valid)
            yield place, f"{subject} has no option {_dotted(place)!r}. {hint}".rstrip()
        elif findings[0]["type"] == "missing":
            yield place, f"{subject} needs {_dotted(place)!r}."
        else:
            yield place, Problem(_problem(findings), subject, _dotted(place))


def _slip(place: Place, valid: list[str], finding: str) -> str | None:
    """A key without a value may be a value itself, as in `{url:http://...}`, so it is not shown."""
    key = place[-1] if place else None
    if not isinstance(key, str) or key in valid:
        return None
    if joined := re.match(r"([A-Za-z_][\w-]*):(?!//)", key):
        return f"no space after '{joined[1]}:'. Put one there."
    if finding == "extra_forbidden" and key.isidentifier() and suggest(key, valid).endswith("?"):
        return None
    return "a key without a value. Write 'key: value', with quotes around a value that has a comma."


def _place_of(finding: ErrorDetails, data: object) -> Place:
    """The finding's location, without the names that pydantic gives to a union's branches."""
    place: list[str | int] = []
    for part in finding["loc"]:
        inside = dict(enumerate(data)) if isinstance(data, list) else data
        if isinstance(inside, Mapping) and part in inside:
            data = inside[part]
            place.append(part)
    return (*place, finding["loc"][-1]) if finding["type"] == "missing" else tuple(place)


def _problem(findings: list[ErrorDetails]) -> str:
    own = [finding for finding in findings if finding["type"] == "value_error"]
    problems = dict.fromkeys(_sentence(finding) for finding in own or findings)
    text = ", or ".join(problems)
    ends_in_command = "Install it with: " in text  # which would be pasted with the full stop
    return text if ends_in_command or text.endswith((".", "?")) else f"{text}."


def _sentence(finding: ErrorDetails) -> str:
    message = finding["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if finding["type"] == "literal_error":
        hint = suggest(str(finding["input"]), re.findall(r"'([^']*)'", message))
        return f"{message}. {hint}" if hint.endswith("?") else message
    if finding["type"] == "too_short" and not finding["input"]:
        return "should not be empty"
    return _PLAINER.get(finding["type"], message)


def _keys_at(model: type[BaseModel], place: Place) -> list[str]:
    models = [model]
    for part in place:
        fields = [each.model_fields[part] for each in models if part in each.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return [field.alias or name for each in models for name, field in each.model_fields.items()]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _dotted(place: Place) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
