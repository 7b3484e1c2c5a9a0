"""One run from start to end, which gives a summary or one clear error."""

import time
from collections.abc import Awaitable, Callable

import anyio

from okmflow.engine.dataflow import running_dataflow
from okmflow.engine.lookahead import LookAhead, looking_ahead
from okmflow.engine.monitor import Monitor
from okmflow.engine.operators import take_changeset
from okmflow.engine.scratch import scratch_folder
from okmflow.engine.session import Session, held_session
from okmflow.engine.sources import SourceRunner
from okmflow.errors import OutputClosed, RunError, first_error
from okmflow.plugin import Summary

DRAIN_SECONDS = 20  # inside the 30 that Kubernetes allows by default


Reader = Callable[[SourceRunner], Awaitable[None]]
"""Brings in all of a run's input."""


def local_reader(session: Session) -> Reader:
    if looking_ahead(session.operators.stages):
        return LookAhead(session).read_all
    session.metadata.plan = None

    async def read_all(runner: SourceRunner) -> None:
        await runner.dataflow.adapt_stages()
        await runner.read_all(session.operators.sources)

    return read_all


async def execute(
    monitor: Monitor,
    stopping: anyio.Event,
    *,
    fresh: bool = False,
    discard_pending: bool = False,
    reader: Callable[[Session], Reader] = local_reader,
) -> Summary:
    """Run the monitor's pipeline. Its summary is complete even when this raises."""
    summary, start = monitor.summary, time.monotonic()
    try:
        async with held_session(
            monitor, stopping, fresh=fresh, discard_pending=discard_pending
        ) as session:
            with scratch_folder(session):
                await _run(session, reader(session))
        if monitor.failures:
            raise RunError.of(*monitor.failures)
        summary.status = "stopped" if stopping.is_set() else "finished"
    except Exception as raised:
        error = first_error(raised)
        if not isinstance(error, OutputClosed):
            summary.error = str(error)
            raise error from error.__cause__
        summary.status = "stopped"
        monitor.note("the output was closed by its reader")
    finally:
        if summary.status == "running":
            summary.status = "failed"
        summary.seconds = time.monotonic() - start
        if monitor.started:
            monitor.notify("okmflow_run_ended", summary=summary)
    return summary


async def _run(session: Session, read: Reader) -> None:
    async with session.opened(), anyio.create_task_group() as background:
        background.start_soon(_enforce_deadline, session.run.stopping)
        for operator in session.operators.all:
            background.start_soon(operator.serve)
        await _flow(session, read)
        await _finish_sinks(session)
        background.cancel_scope.cancel()


async def _flow(session: Session, read: Reader) -> None:
    """Take all rows from the sources to the sinks, and end with the final checkpoint."""
    async with running_dataflow(session) as dataflow, anyio.create_task_group() as tasks:
        runner, all_read = SourceRunner(dataflow, session.run.stopping), anyio.Event()
        tasks.start_soon(dataflow.checkpoint_until, all_read)
        async with anyio.create_task_group() as watcher:
            watcher.start_soon(runner.interrupt_on_stop)
            await read(runner)
            watcher.cancel_scope.cancel()
        all_read.set()
        session.monitor.finishing = True


async def _enforce_deadline(stopping: anyio.Event) -> None:
    await stopping.wait()
    await anyio.sleep(DRAIN_SECONDS)
    raise RunError(
        f"the run did not drain within {DRAIN_SECONDS} s of being asked to stop. "
        "The next run goes on from the last checkpoint."
    )


async def _finish_sinks(session: Session) -> None:
    """Wait for background delivery, and go on recording how far it has come."""
    finished = anyio.Event()

    async def finish_all() -> None:
        for sink in session.operators.sinks:
            with sink.blamed():
                await sink.component.finish()
        finished.set()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(finish_all)
        last = False
        while not last:
            with anyio.move_on_after(session.pipeline.checkpoint_every):
                await finished.wait()
            last = finished.is_set()
            await session.commit(take_changeset(session.operators.sinks))
