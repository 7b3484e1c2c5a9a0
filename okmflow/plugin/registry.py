"""Finds plugins and keeps them apart, so that a broken one fails only the pipelines that use it.

An entry point named `KIND.TYPE`, such as `sink.webhook`, is imported only when that type is asked
for. One with any other name is imported for every run, which observers need.
"""

import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import pluggy

from okmflow.errors import PipelineError, suggest
from okmflow.plugin import hooks
from okmflow.plugin.contracts import Component, Sink, Source, Stage

KINDS = ("source", "stage", "sink")


@dataclass(frozen=True)
class Provided:
    """A component class, and the distribution or file that it came from."""

    component: type[Component[Any]]
    origin: str


@dataclass(frozen=True)
class Broken:
    """A plugin that could not be loaded."""

    name: str
    origin: str
    reason: str

    def __str__(self) -> str:
        return f"the plugin {self.name!r} from {self.origin} failed to load: {self.reason}"


class Registry:
    """The plugins of one pipeline or one command. Nothing here is global."""

    def __init__(self) -> None:
        self.broken: list[Broken] = []
        self._manager = pluggy.PluginManager("okmflow")
        self._manager.add_hookspecs(hooks)
        self._provided: list[Provided] = []
        self._origins: dict[object, str] = {}
        self._unloaded = list(entry_points(group="okmflow"))
        self._load_where(lambda name: name.partition(".")[0] not in KINDS)

    def add_file(self, path: Path) -> None:
        """Run a local Python file as a plugin."""
        if broken := self._add(path.stem, path.name, partial(_import_file, path)):
            raise PipelineError(str(broken))

    def find(self, kind: str, type_name: str) -> Provided:
        """The one class that provides a type, or an error that says why there is not one."""
        wanted = f"{kind}.{type_name}"
        self._load_where(lambda name: name == wanted)
        found = [
            provided
            for provided in self._provided
            if (provided.component.kind, provided.component.type_name) == (kind, type_name)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise PipelineError(
                f"the {kind} type {type_name!r} is provided by both "
                f"{' and '.join(provided.origin for provided in found)}. Remove one of them."
            )
        for broken in self.broken:
            if broken.name == wanted:
                raise PipelineError(str(broken))
        suspects = "".join(f" Note that {broken}." for broken in self.broken)
        hint = suggest(type_name, self._type_names(kind))
        raise PipelineError(f"there is no {kind} of type {type_name!r}. {hint}{suspects}")

    def everything(self) -> list[Provided]:
        """Load every installed plugin, and list the components by kind and name."""
        self._load_where(lambda _: True)
        return sorted(
            self._provided,
            key=lambda each: (KINDS.index(each.component.kind), each.component.type_name),
        )

    def notify(self, hook: str, **arguments: object) -> list[str]:
        """Call an observer hook on each plugin in turn, and describe the calls that failed."""
        observers = [each.plugin for each in getattr(self._manager.hook, hook).get_hookimpls()]
        failures = []
        for observer in observers:
            try:
                self._hook_of(observer, hook)(**arguments)
            except Exception as error:
                failures.append(f"{hook} of {self._origins[observer]} failed: {_describe(error)}")
        return failures

    def _type_names(self, kind: str) -> list[str]:
        loaded = {p.component.type_name for p in self._provided if p.component.kind == kind}
        promised = (point.name.partition(".") for point in self._unloaded)
        return sorted(loaded | {name for its_kind, _, name in promised if its_kind == kind})

    def _load_where(self, wanted: Callable[[str], bool]) -> None:
        for point in [point for point in self._unloaded if wanted(point.name)]:
            self._unloaded.remove(point)
            if broken := self._add(point.name, _distribution(point), point.load):
                self.broken.append(broken)

    def _add(self, name: str, origin: str, load: Callable[[], object]) -> Broken | None:
        plugin = None
        try:
            plugin = load()
            if self._manager.is_registered(plugin):  # one module behind several entry points
                return None
            self._manager.register(plugin, name=f"{origin}:{name}:{id(plugin)}")
            self._manager.check_pending()
            self._check_hooks(plugin)
            offers = self._hook_of(plugin, "okmflow_components")()
            components = [_checked(component) for offer in offers for component in offer]
        except (Exception, SystemExit) as error:
            if plugin is not None and self._manager.is_registered(plugin):
                self._manager.unregister(plugin)
            return Broken(name, origin, _describe(error))
        self._origins[plugin] = origin
        self._provided += [Provided(component, origin) for component in components]
        return None

    def _check_hooks(self, plugin: object) -> None:
        if not (used := self._manager.get_hookcallers(plugin)):
            raise TypeError("it has no hook. Mark one, such as okmflow_components, with @hookimpl")
        for hook in used:
            for each in hook.get_hookimpls():
                if each.plugin is plugin and inspect.iscoroutinefunction(each.function):
                    raise TypeError(f"{hook.name} is async, but hooks are ordinary functions")

    def _hook_of(self, plugin: object, hook: str) -> pluggy.HookCaller:
        return self._manager.subset_hook_caller(hook, self._manager.get_plugins() - {plugin})


def _checked(component: object) -> type[Component[Any]]:
    if not (isinstance(component, type) and issubclass(component, Source | Stage | Sink)):
        raise TypeError(f"{component!r} is not a subclass of Source, Stage or Sink")
    if not isinstance(getattr(component, "type_name", None), str):
        raise TypeError(f"{component.__name__} has no type_name")
    if missing := sorted(component.__abstractmethods__):
        raise TypeError(f"{component.__name__} does not define {', '.join(missing)}")
    contracts = [base for base in component.__mro__ if base.__module__.startswith("okmflow.")]
    for name, method in (item for base in contracts for item in vars(base).items()):
        own = getattr(component, name)
        if inspect.iscoroutinefunction(method) and not inspect.iscoroutinefunction(own):
            raise TypeError(f"{component.__name__}.{name} must be defined with 'async def'")
    reserved = {"type", "name"} | ({"where", "columns"} if component.kind == "sink" else set())
    if taken := sorted(reserved & component.options_model.model_fields.keys()):
        raise TypeError(
            f"every {component.kind} already has the option {taken[0]!r}, "
            f"so {component.__name__} must give its own another name"
        )
    return component


def _import_file(path: Path) -> object:
    # The name is the same in every process, and differs for two files with one stem.
    name = f"okmflow_local_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ValueError("a local plugin is a .py file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _distribution(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
