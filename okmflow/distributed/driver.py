"""The driver's side of a round: hand out portions, merge what was learned, commit what was staged.

A round that a kill has cut short is finished in the way that it began. So one that a plain run
began is finished in this process, and a plain run can finish one that workers began.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import aclosing
from typing import TYPE_CHECKING, TypeVar, cast

import anyio
from anyio.to_thread import run_sync

import okmflow
from okmflow.distributed import tasks
from okmflow.distributed.cluster import Cluster
from okmflow.distributed.refusals import leading_stage, refuse_unless_sharable
from okmflow.distributed.tasks import Briefing, Crew, Outcome, Portion, Sharing
from okmflow.engine.intake import Intake
from okmflow.engine.ledger import Plan
from okmflow.engine.lookahead import LookAhead, LookingAhead, cancelled_by
from okmflow.engine.member import Member
from okmflow.engine.monitor import Monitor
from okmflow.engine.replay import Replayable, make_plan
from okmflow.engine.session import Session

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")

# Neither depends on the number of workers, so the labels do not.
MOST_PORTIONS = 1000  # of a source
MERGED_AT_ONCE = 16


class Driver:
    def __init__(self, session: Session, cluster: Cluster) -> None:
        refuse_unless_sharable(session.cast)
        self._session = session
        self._cluster = cluster
        self._sources = cast(list[Replayable], session.cast.sources)
        self._sinks = cast(list[Sharing], session.cast.sinks)
        self.stage = leading_stage(session.cast)

    async def read_all(self, intake: Intake) -> None:
        try:
            if self.stage.component.looks_ahead:
                await _Rounds(self._session, self).read_all(intake)
            else:
                await self._label_by_frozen_model(intake)
        finally:
            await self._cluster.close()

    async def _label_by_frozen_model(self, intake: Intake) -> None:
        """No label depends on other rows, so there is no plan to keep for a resumed run."""
        self._session.ledger.plan = plan = None
        async with cancelled_by(intake.stopping):
            planned = await self.plan()
            await self._preview(planned, intake)
            plan = planned
        if plan:
            for source in self._sources:
                intake.conveyor.record(source)
            await self.label(plan, intake)

    async def plan(self) -> Plan:
        shares: dict[str, list[bytes]] = {}
        for source in self._sources:
            # A new instance, since the open one has not seen the changes that workers made.
            planner: Replayable = Member(source.step, source.state, self._session.surroundings)
            async with planner.opened():
                shares |= await make_plan([planner])
            source.state.apply(planner.state.take_changes())
            for reject in planner.take_cut().rejects:
                source.context.reject(reject)
        return Plan(shares, [self.stage.step.identity], absorbed=True)

    async def learn(self, plan: Plan, intake: Intake) -> bytes:
        """One summary of all the plan's rows."""
        monitor = self._session.monitor.first_pass = Monitor(self._session.pipeline, silent=True)
        await self._preview(plan, intake)
        await self._connect()
        portions = _portions(plan)
        briefing = self._cluster.share(Briefing.of(self._session))
        learning = self._hand_out(tasks.learn, briefing, portions)
        merged = self._merge(briefing, list(learning))
        while learning:
            await self._cluster.wait(learning.popleft())
            self._show_progress(monitor, len(portions) - len(learning), len(portions))
        return cast(bytes, await self._cluster.result(merged))

    async def _preview(self, plan: Plan, intake: Intake) -> None:
        briefing = Briefing.of(self._session)
        async with intake.conveyor.between_checkpoints():
            for portion in _portions(plan):
                crew = Crew(self._session.pipeline, briefing)
                async with aclosing(crew.rows_for_stage(portion)) as batches:
                    async for batch in batches:
                        with self.stage.blamed():
                            if await self.stage.component.preview(batch):
                                await self.stage.component.snapshot()
                                return

    async def _connect(self) -> None:
        async with anyio.create_task_group() as both:
            both.start_soon(run_sync, _fill_kernel_cache)
            await self._cluster.connect()

    def _hand_out(
        self, task: Callable[[Briefing, Portion], object], briefing: Future, portions: list[Portion]
    ) -> deque[Future]:
        """Results are taken in the plan's order, so the earliest are the most urgent."""
        return deque(
            self._cluster.submit(task, briefing, portion, priority=-place)
            for place, portion in enumerate(portions)
        )

    def _merge(self, briefing: Future, summaries: list[Future]) -> Future:
        """A tree of merges on the workers, so that the driver receives one summary."""
        while len(summaries) > 1:
            groups = _runs(summaries, MERGED_AT_ONCE)
            summaries = [self._cluster.submit(tasks.combine, briefing, each) for each in groups]
        return summaries[0]

    async def label(self, plan: Plan, intake: Intake) -> bool:
        """Have the plan's rows labelled and staged, and say whether they ended before a stop."""
        if not (portions := _portions(plan)):
            return True
        async with cancelled_by(intake.stopping):
            await self._connect()
        if intake.stopping.is_set():
            return False
        briefing = self._cluster.share(Briefing.of(self._session, await self._invite(intake)))
        labelling = self._hand_out(tasks.label, briefing, portions)
        while labelling:
            outcome = None
            async with cancelled_by(intake.stopping):
                outcome = await self._cluster.result(labelling.popleft())
            if outcome is None:
                return False
            await self._accept(outcome, intake)
            done = len(portions) - len(labelling)
            self._show_progress(self._session.monitor, done, len(portions))
        return True

    async def _invite(self, intake: Intake) -> dict[str, bytes]:
        invitations = {}
        async with intake.conveyor.between_checkpoints():
            for sink in self._sinks:
                with sink.blamed():
                    invitations[sink.step.identity] = await sink.component.invite()
        return invitations

    async def _accept(self, outcome: Outcome, intake: Intake) -> None:
        """A portion's position, rejects and staged rows all land in the same checkpoint."""
        async with intake.conveyor.between_checkpoints() as cut:
            for sink in self._sinks:
                with sink.blamed():
                    await sink.component.accept(outcome.tokens[sink.step.identity])
            entries = self._session.cast.entries()
            for owner, changes in outcome.cut.changes.items():
                entries[owner].apply(changes)
            cut.rejects += outcome.cut.rejects
            for source in self._sources:
                intake.conveyor.record(source)
        self._session.monitor.include(outcome.summary, outcome.failures)

    def _show_progress(self, monitor: Monitor, done: int, total: int) -> None:
        for source in self._sources:
            monitor.progress(source.step.name, done, total)


class _Rounds(LookAhead):
    """The rounds of a plain run, with the workers doing each step."""

    def __init__(self, session: Session, driver: Driver) -> None:
        super().__init__(session)
        self._driver = driver

    async def _plan(self) -> Plan:
        return await self._driver.plan()

    async def _study(self, plan: Plan, intake: Intake) -> dict[LookingAhead, bytes]:
        return {self._driver.stage: await self._driver.learn(plan, intake)}

    async def _adopt(self, stage: LookingAhead, findings: bytes) -> None:
        await self._driver.stage.component.absorb(findings)

    async def _pass_on(self, plan: Plan, intake: Intake) -> bool:
        pass_on = self._driver.label if plan.absorbed else super()._pass_on
        return await pass_on(plan, intake)


def _fill_kernel_cache() -> None:
    """Or else every worker would compile the kernels for itself."""
    okmflow.OnlineCluster(1).update([[0.0]])


def _portions(plan: Plan) -> list[Portion]:
    return [
        Portion(source, run)
        for source, shares in plan.shares.items()
        for run in _runs(shares, math.ceil(len(shares) / MOST_PORTIONS) or 1)
    ]


def _runs(items: list[T], length: int) -> list[list[T]]:
    return [items[start : start + length] for start in range(0, len(items), length)]
