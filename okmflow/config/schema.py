"""The JSON Schema of a pipeline file, with the options of every installed component."""

from typing import Any

from pydantic.json_schema import models_json_schema

from okmflow.config.shape import SECTIONS, Outline, SinkKeys, StepKeys, common_keys
from okmflow.plugin import Options
from okmflow.plugin.registry import Registry

Schema = dict[str, Any]


def pipeline_schema(registry: Registry) -> Schema:
    components = [provided.component for provided in registry.everything()]
    own: list[type[Options]] = [Outline, StepKeys, SinkKeys]
    models = dict.fromkeys(own + [component.options_model for component in components])
    references, top = models_json_schema([(model, "validation") for model in models])
    definitions: dict[str, Schema] = top["$defs"]
    schemas = {
        model: definitions[references[model, "validation"]["$ref"].rpartition("/")[2]]
        for model in models
    }
    for definition in definitions.values():
        _allow_variables(definition)
    outline = schemas[Outline]
    for kind, section in SECTIONS.items():
        common = schemas[common_keys(kind)]["properties"]
        choices = {c.type_name: schemas[c.options_model] for c in components if c.kind == kind}
        outline["properties"][section] |= {"items": _step_schema(common, choices)}
    for optional in "stages", "plugins":  # a key whose entries are all commented out
        outline["properties"][optional]["type"] = ["array", "null"]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **outline,
        "title": "okmflow pipeline",
        "$defs": {name: each for name, each in definitions.items() if each is not outline},
    }


def _step_schema(common: Schema, choices: dict[str, Schema]) -> Schema:
    """With `if` and `then`, an editor reports only the errors of the type that was named."""
    return {
        "type": "object",
        "required": ["type"],
        "properties": common | {"type": common["type"] | {"enum": list(choices)}},
        "allOf": [
            {
                "if": {"properties": {"type": {"const": name}}, "required": ["type"]},
                "then": options
                | {"properties": dict.fromkeys(common, True) | options["properties"]},
            }
            for name, options in choices.items()
        ],
    }


def _allow_variables(definition: Schema) -> None:
    """`${NAME}` may stand for a number or a choice as well as for text."""
    properties = definition.get("properties", {})
    for name, schema in properties.items():
        if schema.get("type") != "array" and name != "type":
            notes = {key: schema.pop(key) for key in ("description", "default") if key in schema}
            properties[name] = notes | {"anyOf": [schema, {"type": "string", "pattern": r"\$\{"}]}
