"""Describes components and their options in words, for `okmflow plugins` and the manual."""

import inspect
import json
import string
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from okmflow.plugin import Component

_TYPE_WORDS = {
    "string": "text",
    "integer": "whole number",
    "number": "number",
    "boolean": "true or false",
    "array": "list",
    "object": "mapping",
}


class Option(NamedTuple):
    name: str
    takes: str
    default: str
    meaning: str


def purpose(component: type[Component[Any]]) -> str:
    """The first paragraph of the class's own docstring."""
    return " ".join(inspect.cleandoc(component.__doc__ or "").partition("\n\n")[0].split())


def options_of(model: type[BaseModel]) -> list[Option]:
    """Nested options follow their parent, with dotted names."""
    schema = model.model_json_schema()
    return list(_options(schema, schema.get("$defs", {}), ""))


def _options(schema: dict[str, Any], definitions: dict[str, Any], prefix: str) -> Iterator[Option]:
    for name, option in schema.get("properties", {}).items():
        forms = list(_forms(option, definitions))
        if name in schema.get("required", ()):
            default = "required"
        else:
            default = _shown(option.get("default"))
        if forms[:1] and forms[0].get("x-okmflow") == "duration" and default[-1:].isdigit():
            default += "s"
        takes = ", or ".join(dict.fromkeys(_words(form, definitions) for form in forms))
        yield Option(prefix + name, takes, default, option.get("description", ""))
        for form in forms:
            # A model that contains itself is described once.
            others = {key: each for key, each in definitions.items() if each is not form}
            yield from _options(form, others, f"{prefix}{name}.")


def _forms(schema: dict[str, Any], definitions: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if "$ref" in schema:
        yield definitions.get(schema["$ref"].rpartition("/")[2], {"type": "object"})
    elif "anyOf" in schema:
        for branch in schema["anyOf"]:
            yield from _forms(branch, definitions)
    elif schema.get("type") != "null":
        yield schema


def _words(form: dict[str, Any], definitions: dict[str, Any]) -> str:
    if "enum" in form or "const" in form:
        choices = map(_shown, form.get("enum") or [form["const"]])
        return ", ".join(f'"{each}"' if each in string.punctuation else each for each in choices)
    if form.get("format") == "path":
        return "path"
    if form.get("x-okmflow"):
        return str(form["x-okmflow"])
    return _TYPE_WORDS.get(str(form.get("type")), "any value")


def _shown(value: object) -> str:
    if value is None or value in ([], {}):
        return ""
    return value if isinstance(value, str) else json.dumps(value)
