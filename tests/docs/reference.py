"""Writes docs/reference.md from the option models: `make reference`."""

from okmflow.config.reference import options_of, purpose
from okmflow.config.shape import Outline, SinkKeys
from okmflow.plugin.registry import Registry
from tests.support import ROOT

PAGE = ROOT / "docs/reference.md"
INTRODUCTION = """\
# Pipeline reference

<!-- Generated from the option models by `make reference`. -->

Every key of a [pipeline file](pipelines.md). `okmflow plugins NAME` shows the same for any
installed component.
"""


def table(model):
    lines = ["| option | takes | default | meaning |", "|---|---|---|---|"]
    for option in options_of(model):
        default = option.default if option.default in ("", "required") else f"`{option.default}`"
        cells = f"`{option.name}`", option.takes, default, option.meaning
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines) + "\n"


def page():
    parts = [INTRODUCTION, "## The file\n", table(Outline)]
    parts += ["## Every component\n", "`where` and `columns` are for sinks.\n", table(SinkKeys)]
    built_in = [each.component for each in Registry().everything()]
    for component in built_in:
        if component.__module__.startswith("okmflow_plugins."):
            heading = f"## {component.kind.capitalize()} `{component.type_name}`\n"
            parts += [heading, purpose(component) + "\n", table(component.options_model)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
