"""A component as the engine holds it: with its state, its context and the blame for its errors."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import anyio

from okmflow.config import Step
from okmflow.engine.monitor import Monitor
from okmflow.errors import OkmflowError, OutputClosed, PipelineError, RunError, first_error
from okmflow.plugin import Component, Context, Entries, Reject
from okmflow.plugin.entries import Changes

ComponentT = TypeVar("ComponentT", bound=Component[Any], covariant=True)


@dataclass
class Surroundings:
    """What the members of one run share."""

    monitor: Monitor
    pipeline_id: str
    fresh: bool = False
    finite: bool = True
    own_paths: list[Path] = field(default_factory=list)
    stopping: anyio.Event = field(default_factory=anyio.Event)
    checkpoint_wanted: bool = False


@dataclass
class Cut:
    """All that one checkpoint commits."""

    changes: dict[str, Changes] = field(default_factory=dict)
    rejects: list[Reject] = field(default_factory=list)
    pending_rows: dict[str, int] = field(default_factory=dict)

    def extend(self, later: Cut) -> None:
        for owner, changes in later.changes.items():
            self.changes.setdefault(owner, {}).update(changes)
        self.rejects += later.rejects
        self.pending_rows |= later.pending_rows


class Member(Generic[ComponentT]):
    def __init__(self, step: Step, saved: Mapping[str, bytes], surroundings: Surroundings) -> None:
        self.step = step
        self.state = Entries(saved)
        self.owned = {step.identity: self.state}
        """All the entries that are stored on its behalf, by owner."""
        self.only_labels = False
        """Set on a merging stage while it is given rows that workers have already learned."""
        self._monitor = surroundings.monitor
        self.context = _MemberContext(step, surroundings)
        with self.blamed():
            component = step.component(step.options, self.context, self.state)
        self.component = cast(ComponentT, component)

    def take_cut(self) -> Cut:
        """What the component has changed and rejected since the last call."""
        cut = Cut(rejects=self.context.take_rejects())
        for owner, entries in self.owned.items():
            if changes := entries.take_changes():
                cut.changes[owner] = changes
        return cut

    @asynccontextmanager
    async def opened(
        self, opener: Callable[[], Awaitable[None]] | None = None
    ) -> AsyncIterator[ComponentT]:
        try:
            with self.blamed():
                await (opener or self.component.open)()
            yield self.component
        except BaseException:
            try:
                await self._close()
            except Exception as error:  # the first failure is the one that explains the run
                self._monitor.warn(str(error))
            raise
        await self._close()

    async def serve(self) -> None:
        with self.blamed():
            await self.component.serve()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn whatever goes wrong inside into one error that names this component."""
        try:
            yield
        except (Exception, SystemExit) as raised:
            error = first_error(raised)
            if isinstance(error, OutputClosed):
                raise error from None
            kind = PipelineError if isinstance(error, PipelineError) else RunError
            raise kind(f"{self.step.identity}: {_reason(error)}") from error

    async def _close(self) -> None:
        with anyio.CancelScope(shield=True), self.blamed():
            await self.component.close()


def _reason(error: BaseException) -> str:
    if isinstance(error, OkmflowError | OSError) and str(error):
        return str(error)
    described = f"{type(error).__name__}: {error}".removesuffix(": ")
    return f"{described} (OKMFLOW_TRACEBACK=1 shows where)"


class _MemberContext(Context):
    def __init__(self, step: Step, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._monitor = surroundings.monitor
        self._identity = step.identity
        self._rejects: deque[Reject] = deque()
        self.name = step.name
        self.pipeline_id = surroundings.pipeline_id
        self.pipeline_folder = self._monitor.pipeline.folder
        self.durable = self._monitor.pipeline.state_folder is not None
        self.fresh = surroundings.fresh
        self.own_paths = tuple(surroundings.own_paths)
        self.stopping = surroundings.stopping

    @property
    def finite(self) -> bool:
        return self._surroundings.finite

    @property
    def failing(self) -> bool:
        return bool(self._monitor.failures)

    def take_rejects(self) -> list[Reject]:
        return [self._rejects.popleft() for _ in range(len(self._rejects))]

    def reject(self, reject: Reject) -> None:
        self._rejects.append(reject)

    def count(self, what: str, amount: int = 1) -> None:
        self._monitor.count(self.name, what, amount)

    def gauge(self, what: str, value: float) -> None:
        self._monitor.gauges.setdefault(self.name, {})[what] = float(value)

    def note(self, message: str) -> None:
        self._monitor.note(message)

    def warn(self, message: str) -> None:
        self._monitor.warn(f"{self._identity}: {message}")

    def fail_at_end(self, message: str) -> None:
        self._monitor.fail_at_end(f"{self._identity}: {message}")

    def progress(self, done: float, total: float) -> None:
        self._monitor.progress(self.name, done, total)

    def scale_changed(self, row: int) -> None:
        self._monitor.notify("okmflow_scale_changed", stage=self.name, row=row)

    def request_checkpoint(self) -> None:
        self._surroundings.checkpoint_wanted = True
