"""A pipeline that has passed validation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from okmflow.config.shape import SECTIONS
from okmflow.plugin import Component, Options
from okmflow.plugin.registry import Registry
from okmflow.storage import Location

if TYPE_CHECKING:
    from okmflow.tables import Where


@dataclass(frozen=True)
class Step:
    """One source, stage or sink, as the file describes it."""

    name: str
    component: type[Component[Any]]
    options: Options
    where: Where | None = None
    columns: list[str] | None = None
    written: Mapping[str, object] = field(default_factory=dict, repr=False)
    """Its keys before any variable was filled in."""

    @property
    def is_named(self) -> bool:
        return self.written.get("name") is not None

    def called(self, name: str) -> Self:
        return replace(self, name=name)

    @property
    def identity(self) -> str:
        """Its name in the checkpoint and in messages, such as `sink parquet-1`."""
        return f"{self.component.kind} {self.name}"

    @property
    def required_options(self) -> list[str]:
        """Those without a default, such as `path` or `url`, which say where the rows are."""
        fields = self.component.options_model.model_fields
        return [name for name, option in fields.items() if option.is_required()]


@dataclass(frozen=True)
class Pipeline:
    name: str
    folder: Path
    sources: tuple[Step, ...]
    stages: tuple[Step, ...]
    sinks: tuple[Step, ...]
    state_folder: Path | Location | None
    """None under `checkpoint: false`."""
    checkpoint_every: float
    registry: Registry
    settings: Mapping[str, Any] = field(repr=False)
    """The file's content with its variables filled in, from which `rebuild` makes this again."""
    file: Path | None = None
    """None for a dictionary."""
    has_default_state: bool = True
    """False if `checkpoint.path` names the state folder."""
    classes: tuple[type, ...] = ()
    """The components and formats that the caller gave directly."""
    checkpoint_lease: float = 0

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.sources + self.stages + self.sinks

    def renamed(self, names: Mapping[str, str]) -> Self:
        """With these names, by identity, also in what `rebuild` makes."""
        sections: dict[str, Any] = {}
        settings = dict(self.settings)
        for section in SECTIONS.values():
            if steps := getattr(self, section):
                sections[section] = tuple(s.called(names.get(s.identity, s.name)) for s in steps)
                entries = zip(settings[section], sections[section], strict=True)
                settings[section] = [{**entry, "name": step.name} for entry, step in entries]
        return replace(self, **sections, settings=settings)

    def with_state_in(self, folder: Path | Location) -> Self:
        checkpoint = {"path": folder, "every": self.checkpoint_every}
        settings = {**self.settings, "checkpoint": checkpoint}
        return replace(self, state_folder=folder, settings=settings)


def default_state_folder(folder: Path, name: str) -> Path:
    return folder / ".okmflow" / name
