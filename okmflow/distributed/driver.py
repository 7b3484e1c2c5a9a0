"""The driver's side of a round: hand out portions, merge what was learned, commit what was staged.

A round that a kill has cut short is finished in the way that it began. So one that a plain run
began is finished in this process, and a plain run can finish one that workers began.
"""

import math
from collections import deque
from contextlib import aclosing
from typing import TypeVar, cast

from okmflow.distributed import tasks
from okmflow.distributed.cluster import Cluster, Future
from okmflow.distributed.tasks import Briefing, Crew, Merging, Outcome, Portion, Sharing
from okmflow.engine.intake import Intake
from okmflow.engine.ledger import Plan
from okmflow.engine.lookahead import LookAhead, LookingAhead, cancelled_by, looking_ahead
from okmflow.engine.member import Member
from okmflow.engine.monitor import Monitor
from okmflow.engine.replay import Replayable, make_plan, replayable
from okmflow.engine.session import Cast, Session
from okmflow.errors import PipelineError
from okmflow.plugin import MergingStage, SharedSink

T = TypeVar("T")

# Neither depends on the number of workers, so the labels do not.
_MOST_PORTIONS = 1000  # of a source
_MERGED_AT_ONCE = 16


class Driver(LookAhead):
    def __init__(self, session: Session, cluster: Cluster) -> None:
        _check(session.cast)
        super().__init__(session)
        self._cluster = cluster
        self._stage = cast(Merging, self._stages[0])
        self._sinks = cast(list[Sharing], session.cast.sinks)

    async def read_all(self, intake: Intake) -> None:
        try:
            await super().read_all(intake)
        finally:
            await self._cluster.close()

    async def _plan(self) -> Plan:
        shares: dict[str, list[bytes]] = {}
        for source in self._sources:
            # A new instance, since the open one has not seen the changes that workers made.
            planner: Replayable = Member(source.step, source.state, self._session.surroundings)
            async with planner.opened():
                shares |= await make_plan([planner])
            source.state.apply(planner.state.take_changes())
            for reject in planner.take_cut().rejects:
                source.context.reject(reject)
        return Plan(shares, self._names, absorbed=True)

    async def _study(self, plan: Plan, intake: Intake) -> dict[LookingAhead, bytes]:
        monitor = self._session.monitor.first_pass = Monitor(self._session.pipeline, silent=True)
        portions = _portions(plan)
        async with intake.conveyor.between_checkpoints():
            await self._preview(portions)
        await self._cluster.connect()
        briefing = self._cluster.share(Briefing.of(self._session))
        learning = deque(self._cluster.submit(tasks.learn, briefing, each) for each in portions)
        merged = self._merge(briefing, list(learning))
        while learning:
            await self._cluster.wait(learning.popleft())
            self._show_progress(monitor, len(portions) - len(learning), len(portions))
        return {self._stage: await self._cluster.result(merged)}

    async def _preview(self, portions: list[Portion]) -> None:
        briefing = Briefing.of(self._session)
        for portion in portions:
            crew = Crew(self._session.pipeline, briefing)
            async with aclosing(crew.rows_for_stage(portion)) as batches:
                async for batch in batches:
                    with self._stage.blamed():
                        if await self._stage.component.preview(batch):
                            await self._stage.component.snapshot()
                            return

    def _merge(self, briefing: Future, summaries: list[Future]) -> Future:
        """A tree of merges on the workers, so that the driver receives one summary."""
        while len(summaries) > 1:
            groups = _runs(summaries, _MERGED_AT_ONCE)
            summaries = [self._cluster.submit(tasks.combine, briefing, each) for each in groups]
        return summaries[0]

    async def _adopt(self, stage: LookingAhead, findings: bytes) -> None:
        await self._stage.component.absorb(findings)

    async def _pass_on(self, plan: Plan, intake: Intake) -> bool:
        if not plan.absorbed:
            return await super()._pass_on(plan, intake)
        invitations = {}
        async with intake.conveyor.between_checkpoints():
            for sink in self._sinks:
                with sink.blamed():
                    invitations[sink.step.identity] = await sink.component.invite()
        await self._cluster.connect()
        briefing = self._cluster.share(Briefing.of(self._session, invitations))
        portions = _portions(plan)
        # Outcomes are committed in the plan's order, so the earliest are the most urgent.
        labelling = deque(
            self._cluster.submit(tasks.label, briefing, portion, priority=-place)
            for place, portion in enumerate(portions)
        )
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


def _check(members: Cast) -> None:
    replayable(members.sources, "Dask")
    merging = looking_ahead(members.stages)
    if not merging:
        raise PipelineError(
            "Dask needs a clustering stage that learns, with `labels: final`: live labels depend "
            "on the order of the rows, which workers do not keep. Set it, or run without Dask."
        )
    reasons = [
        f"{stage.step.identity} also looks ahead, and only one stage can" for stage in merging[1:]
    ]
    if not isinstance(merging[0].component, MergingStage):
        reasons.append(f"{merging[0].step.identity} cannot merge what workers learn")
    reasons += [
        f"{stage.step.identity} needs to see all rows in order"
        for stage in members.stages
        if stage not in merging and not stage.component.row_by_row
    ]
    reasons += [
        f"{sink.step.identity} cannot take rows from workers, as a parquet sink can"
        for sink in members.sinks
        if not isinstance(sink.component, SharedSink)
    ]
    if reasons:
        raise PipelineError("\n".join(f"{why}. Remove it, or run without Dask." for why in reasons))


def _portions(plan: Plan) -> list[Portion]:
    return [
        Portion(source, run)
        for source, shares in plan.shares.items()
        for run in _runs(shares, math.ceil(len(shares) / _MOST_PORTIONS) or 1)
    ]


def _runs(items: list[T], length: int) -> list[list[T]]:
    return [items[start : start + length] for start in range(0, len(items), length)]
