"""Runs whose stages want to see all the input first.

The plan and the findings are committed before the first row is passed on. After a crash the run
therefore goes on with the same labels, and leaves input that arrived meanwhile to a second round.
"""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import replace
from typing import Any, cast

import anyio
import pyarrow as pa

from okmflow.engine.intake import Intake
from okmflow.engine.ledger import Plan
from okmflow.engine.member import Member
from okmflow.engine.monitor import Monitor
from okmflow.engine.replay import make_plan, read_shares, replay, replayable
from okmflow.engine.session import Session
from okmflow.plugin import LookAheadStage, Stage

LookingAhead = Member[LookAheadStage[Any]]


def looking_ahead(stages: Sequence[Member[Stage[Any]]]) -> list[LookingAhead]:
    return [
        cast(LookingAhead, stage)
        for stage in stages
        if isinstance(stage.component, LookAheadStage) and stage.component.looks_ahead
    ]


class LookAhead:
    """Reads in rounds: `_plan`, `_study`, `_adopt`, `_pass_on`. The driver has its own of each."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._stages = looking_ahead(session.cast.stages)
        self._names = [stage.step.identity for stage in self._stages]
        self._sources = replayable(session.cast.sources, f"{self._names[0]} looks ahead, which")

    async def read_all(self, intake: Intake) -> None:
        unfinished = self._session.ledger.plan
        if unfinished and unfinished.stages == self._names:
            await self._follow(unfinished, intake)
        if not intake.stopping.is_set() and (plan := await self._prepare(intake)):
            await self._follow(plan, intake)

    async def _prepare(self, intake: Intake) -> Plan | None:
        """Plan, study and commit. None if there is nothing to read, or the run was stopped."""
        plan = findings = None
        try:
            async with cancelled_by(intake.stopping):
                plan = await self._plan()
                findings = await self._study(plan, intake) if any(plan.shares.values()) else {}
        finally:
            self._session.monitor.first_pass = None
        if findings is None:
            return None
        async with intake.conveyor.one_commit():
            for stage, found in findings.items():
                with stage.blamed():
                    await self._adopt(stage, found)
            for source in self._sources:
                intake.conveyor.record(source)
            self._session.ledger.plan = plan if findings else None
        return plan if findings else None

    async def _follow(self, plan: Plan, intake: Intake) -> None:
        if await self._pass_on(plan, intake):
            async with intake.conveyor.one_commit():
                self._session.ledger.plan = None
            for stage in self._stages:
                stage.only_labels = False

    async def _plan(self) -> Plan:
        return Plan(await make_plan(self._sources), self._names)

    async def _adopt(self, stage: LookingAhead, findings: bytes) -> None:
        await stage.component.adopt(findings)

    async def _pass_on(self, plan: Plan, intake: Intake) -> bool:
        """Take the plan's rows to the sinks, and say whether they ended before a stop."""
        for stage in self._stages:
            stage.only_labels = plan.absorbed
        for source in self._sources:
            shares = plan.shares.get(source.step.identity, [])
            if not await intake.read(source, read_shares(source, shares)):
                return False
        return True

    async def _study(self, plan: Plan, intake: Intake) -> dict[LookingAhead, bytes]:
        findings: dict[LookingAhead, bytes] = {}
        for stage in self._stages:
            findings[stage] = await self._study_one(stage, plan, findings)
        return findings

    async def _study_one(
        self, stage: LookingAhead, plan: Plan, earlier: dict[LookingAhead, bytes]
    ) -> bytes:
        monitor = self._session.monitor.first_pass = Monitor(self._session.pipeline, silent=True)
        surroundings = replace(self._session.surroundings, monitor=monitor)
        stages = self._session.cast.stages
        async with AsyncExitStack() as stack:

            async def double(member: Member[Any]) -> Member[Any]:
                copy: Member[Any] = Member(member.step, member.state, surroundings)
                await stack.enter_async_context(copy.opened())
                if member in earlier:
                    with copy.blamed():
                        await copy.component.adopt(earlier[member])
                return copy

            sources = [await double(source) for source in self._sources]
            upstream = [await double(each) for each in stages[: stages.index(stage)]]
            student: LookingAhead = await double(stage)
            async with aclosing(replay(sources, plan.shares, upstream, monitor)) as batches:
                await _study_while_reading(student, batches)
            with student.blamed():
                return await student.component.findings()


async def _study_while_reading(
    student: LookingAhead, batches: AsyncIterator[pa.RecordBatch]
) -> None:
    send, receive = anyio.create_memory_object_stream[Any](1)

    async def study() -> None:
        async for batch in receive:
            with student.blamed():
                await student.component.study(batch)
            student.take_cut()

    with send, receive:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(study)
            async for batch in batches:
                await send.send(batch)
            send.close()


@asynccontextmanager
async def cancelled_by(event: anyio.Event) -> AsyncIterator[None]:
    async def cancel() -> None:
        await event.wait()
        tasks.cancel_scope.cancel()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(cancel)
        yield
        tasks.cancel_scope.cancel()
