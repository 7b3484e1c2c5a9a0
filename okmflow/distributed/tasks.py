"""What a worker does. Each task builds the pipeline's members on a copy of the driver's state.

A task stores nothing and shows nothing, so it is safe to kill it, or to run it twice.
"""

import pickle
import secrets
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, aclosing
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import anyio
import pyarrow as pa

import okmflow
from okmflow.config import Pipeline, rebuild
from okmflow.distributed.refusals import leading_stage
from okmflow.engine.conveyor import process
from okmflow.engine.intake import next_batch
from okmflow.engine.member import Cut, Member, Surroundings
from okmflow.engine.monitor import Monitor
from okmflow.engine.replay import Replayable, read_shares, replay
from okmflow.engine.session import Cast, Session
from okmflow.errors import OkmflowError, PipelineError, RunError, first_error
from okmflow.plugin import SharedSink, Summary
from okmflow.state import Saved

T = TypeVar("T")
Sharing = Member[SharedSink[Any]]


@dataclass(frozen=True)
class Blueprint:
    """How a worker gets the driver's pipeline."""

    version: str
    paths: tuple[Path, ...]
    """Those that the driver sees, and so every worker must."""
    recipe: bytes
    nonce: str
    """A worker may outlast many runs, between which a local plugin's file may change."""

    @classmethod
    def of(cls, session: Session) -> Self:
        pipeline = session.pipeline
        return cls(
            str(okmflow.__version__),
            tuple(filter(Path.exists, [pipeline.folder, *session.surroundings.own_paths])),
            pickle.dumps((pipeline.name, pipeline.folder, pipeline.settings)),
            secrets.token_hex(8),
        )


@dataclass(frozen=True)
class Briefing:
    """What all tasks of one pass have in common."""

    blueprint: Blueprint
    pipeline_id: str
    saved: Saved
    invitations: dict[str, bytes]

    @classmethod
    def of(cls, session: Session, invitations: dict[str, bytes] | None = None) -> Self:
        return cls(
            Blueprint.of(session),
            session.ledger.pipeline_id,
            {owner: dict(entries) for owner, entries in session.cast.entries().items()},
            invitations or {},
        )


@dataclass(frozen=True)
class Portion:
    """The shares that one task reads: consecutive ones, of one source."""

    source: str
    shares: list[bytes]


@dataclass(frozen=True)
class Outcome:
    """All that the driver needs to commit a portion. It holds no row but the rejected ones."""

    cut: Cut
    tokens: dict[str, bytes]
    summary: Summary
    failures: list[str]


def learn(briefing: Briefing, portion: Portion) -> bytes:
    return _run(briefing, lambda crew: crew.learn(portion))


def combine(briefing: Briefing, summaries: Sequence[bytes]) -> bytes:
    return _run(briefing, lambda crew: crew.combine(summaries))


def label(briefing: Briefing, portion: Portion) -> Outcome:
    return _run(briefing, lambda crew: crew.label(portion))


def _run(briefing: Briefing, work: Callable[["Crew"], Awaitable[T]]) -> T:
    async def with_crew() -> T:
        return await work(Crew(_pipeline(briefing.blueprint), briefing))

    try:
        return anyio.run(with_crew)
    except ExceptionGroup as group:
        raise first_error(group) from None


@lru_cache(maxsize=4)
def _pipeline(blueprint: Blueprint) -> Pipeline:
    if blueprint.version != okmflow.__version__:
        raise RunError(
            f"a worker has okmflow {okmflow.__version__}, and the driver has {blueprint.version}. "
            "Install the same release on both."
        )
    for path in blueprint.paths:
        if not path.exists():
            raise RunError(f"a worker cannot see {path}. Workers need the driver's file system.")
    try:
        return rebuild(*pickle.loads(blueprint.recipe))
    except PipelineError as error:
        raise RunError(f"a worker needs the same plugins as the driver:\n{error}") from None


class Crew:
    """One task's members."""

    def __init__(self, pipeline: Pipeline, briefing: Briefing) -> None:
        self._invitations = briefing.invitations
        self._monitor = Monitor(pipeline, silent=True)
        self._cast = Cast(briefing.saved, Surroundings(self._monitor, briefing.pipeline_id))
        self.stage = leading_stage(self._cast)

    async def rows_for_stage(self, portion: Portion) -> AsyncGenerator[pa.RecordBatch, None]:
        """A portion's rows as they reach the merging stage."""
        source = self._source(portion)
        upstream = self._cast.stages[: self._cast.stages.index(self.stage)]
        async with AsyncExitStack() as stack:
            for member in [source, *upstream]:
                await stack.enter_async_context(member.opened())
            batches = replay([source], {portion.source: portion.shares}, upstream, self._monitor)
            async for batch in await stack.enter_async_context(aclosing(batches)):
                yield batch

    async def learn(self, portion: Portion) -> bytes:
        upstream_errors = []

        async def batches() -> AsyncGenerator[pa.RecordBatch, None]:
            try:
                async with aclosing(self.rows_for_stage(portion)) as rows:
                    async for batch in rows:
                        yield batch
            except OkmflowError as error:  # kept out of the stage, which would be blamed for it
                upstream_errors.append(error)

        async with self.stage.opened() as stage, aclosing(batches()) as rows:
            with self.stage.blamed():
                summary = await stage.summarise(rows)
        if upstream_errors:
            raise upstream_errors[0]
        return summary

    async def combine(self, summaries: Sequence[bytes]) -> bytes:
        async with self.stage.opened() as stage:
            with self.stage.blamed():
                return await stage.combine(summaries)

    async def label(self, portion: Portion) -> Outcome:
        self.stage.only_labels = True
        async with self.stage.opened():
            cut, tokens = await self._stage_rows(portion)
            # A copy, since the stage's closing advice would take one portion for the whole run.
            return Outcome(cut, tokens, *deepcopy((self._monitor.summary, self._monitor.failures)))

    async def _stage_rows(self, portion: Portion) -> tuple[Cut, dict[str, bytes]]:
        source, sinks = self._source(portion), cast(list[Sharing], self._cast.sinks)
        async with AsyncExitStack() as stack:
            for sink in sinks:
                opener = partial(sink.component.open_share, self._invitations[sink.step.identity])
                await stack.enter_async_context(sink.opened(opener))
            for member in [*self._cast.stages, source]:
                if member is not self.stage:
                    await stack.enter_async_context(member.opened())
            async with aclosing(read_shares(source, portion.shares)) as batches:
                while (batch := await next_batch(source, batches)) is not None:
                    await self._deliver(batch)
            tokens = {}
            for sink in sinks:
                with sink.blamed():
                    tokens[sink.step.identity] = await sink.component.end_share()
            return await self._take_cut(source), tokens

    async def _deliver(self, batch: pa.RecordBatch) -> None:
        summary = self._monitor.summary
        summary.rows_read += batch.num_rows
        for stage in self._cast.stages:
            if batch.num_rows:
                batch = await process(stage, batch)
        for sink in self._cast.sinks if batch.num_rows else ():
            summary.rows_written[sink.step.name] += await sink.write(batch)

    async def _take_cut(self, source: Replayable) -> Cut:
        cut = source.take_cut()
        self._monitor.summary.rows_read += len(cut.rejects)
        for stage in self._cast.stages:
            if stage is not self.stage:
                with stage.blamed():
                    await stage.component.snapshot()
        for member in [*self._cast.stages, *self._cast.sinks]:
            cut.extend(member.take_cut())
        for member in [self.stage, *self._cast.sinks]:  # these speak through summaries and tokens
            cut.changes.pop(member.step.identity, None)
        return cut

    def _source(self, portion: Portion) -> Replayable:
        sources = cast(list[Replayable], self._cast.sources)
        return next(source for source in sources if source.step.identity == portion.source)
