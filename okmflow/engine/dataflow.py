"""Moves batches through the stages to the sinks, with checkpoint barriers in the same queues.

A barrier collects each operator's state as it passes, so the state that it commits is that of
exactly the batches ahead of it. Every queue is bounded: a slow sink slows the sources.
"""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import ExitStack, aclosing, asynccontextmanager
from typing import Any

import anyio
import pyarrow as pa
from anyio.abc import TaskGroup
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

from okmflow.engine.barrier import Barrier
from okmflow.engine.joining import joined_for
from okmflow.engine.operators import ChangeSet, Operator
from okmflow.engine.session import Session
from okmflow.engine.sinks import run_sink
from okmflow.engine.stages import run_stages
from okmflow.plugin import Source, Stage

_QUEUE_BATCHES = 2  # enough to keep neighbours busy at once; more would only hold memory
_WORK_PER_CHECKPOINT = 9  # so that checkpoints take at most a tenth of the run
_REQUEST_POLL = 0.02  # seconds; requests come from any thread, so they are a flag
_MOST_HELD_REJECT_BYTES = 16 * 2**20

Inbox = MemoryObjectReceiveStream[Any]
Queues = list[MemoryObjectSendStream[Any]]


class Dataflow:
    """The entrance for batches, and the coordinator of checkpoints. Made by `running_dataflow`."""

    def __init__(self, session: Session, entrance: Queues) -> None:
        self._session = session
        self._entrance = entrance
        self._gate = anyio.Lock(fast_acquire=True)  # orders batches and barriers at the entrance
        self._one_checkpoint = anyio.Lock()
        self._entered = ChangeSet()
        self._batches: Counter[Operator[Source[Any]]] = Counter()
        self._reject_bytes = 0
        self._last = Barrier(ChangeSet(), final=False, sinks=0)
        self._is_torn = False
        """Whether changes that belong together were left half made."""

    async def put(self, source: Operator[Source[Any]], batch: pa.RecordBatch) -> None:
        """Take a batch that the source has just yielded, with its position and rejects."""
        changeset = source.take_changeset()
        self._session.monitor.summary.rows_read += batch.num_rows + len(changeset.rejects)
        async with self._gate:
            self._entered.extend(changeset)
            self._batches[source] += 1
            self._reject_bytes += sum(len(r.raw) + len(r.reason) for r in changeset.rejects)
            if batch.num_rows:
                await _send(self._entrance, batch)
        if self._reject_bytes > _MOST_HELD_REJECT_BYTES:
            await self.checkpoint()
        await anyio.lowlevel.checkpoint()

    def record(self, *sources: Operator[Source[Any]]) -> None:
        """Take what sources changed or rejected without yielding."""
        for source in sources:
            changeset = source.take_changeset()
            self._session.monitor.summary.rows_read += len(changeset.rejects)
            self._entered.extend(changeset)

    @asynccontextmanager
    async def between_checkpoints(self, *, commit: bool = False) -> AsyncIterator[ChangeSet]:
        """Hold off checkpoints and publishing, so that all changes inside are committed together.

        With `commit` that happens on leaving, and otherwise at the next checkpoint.
        """
        async with self._one_checkpoint:
            await self._last.published.wait()
            try:
                yield self._entered
                if commit:
                    await self._checkpoint(final=False)
            except Exception:
                self._is_torn = True
                raise

    async def adapt_stages(self) -> None:
        """Call it while no row is on its way."""
        async with self.between_checkpoints():
            self._session.monitor.adapting = True
            for stage in self._session.operators.stages:
                with stage.blamed():
                    await stage.component.adapt()
            self._session.monitor.adapting = False

    async def checkpoint(self, *, final: bool = False) -> None:
        async with self._one_checkpoint:
            if self._is_torn:  # the error is on its way to end the run
                await anyio.sleep_forever()
            await self._checkpoint(final)

    async def checkpoint_until(self, done: anyio.Event) -> None:
        """Take checkpoints at the interval, and on request."""
        session, since = self._session, anyio.current_time()
        while not done.is_set():
            if session.run.finite and not self._last.seconds:  # none has been timed yet
                stages = session.operators.stages
                self._space_for(sum(stage.component.checkpoint_seconds for stage in stages))
            left = since + session.monitor.checkpoint_interval - anyio.current_time()
            if left <= 0 or session.run.checkpoint_wanted:
                await self.checkpoint()
                since = anyio.current_time()
            else:
                with anyio.move_on_after(min(left, _REQUEST_POLL)):
                    await done.wait()

    def _space_for(self, cost: float) -> None:
        every = self._session.pipeline.checkpoint_every
        self._session.monitor.checkpoint_interval = max(every, _WORK_PER_CHECKPOINT * cost)

    async def _checkpoint(self, final: bool) -> None:
        """Send a barrier, commit once every sink has prepared, and leave them to publish."""
        session = self._session
        # A sink that is still publishing could not prepare, and the others would wait with it.
        await self._last.published.wait()
        session.run.checkpoint_wanted = False
        async with self._gate:
            barrier = Barrier(self._entered, final, sinks=len(session.operators.sinks))
            self._entered, self._reject_bytes, batches = ChangeSet(), 0, self._batches.copy()
            await _send(self._entrance, barrier)
        await barrier.prepared.wait()
        with barrier.timed():
            await session.commit(barrier.changeset)
        barrier.changeset = ChangeSet()  # or the old version of each entry would stay in memory
        barrier.committed.set()
        cost, self._last = barrier.seconds + self._last.stalled_seconds, barrier
        # Otherwise the rows are safe already: if the sinks do not publish them, the next run will.
        if final or session.pipeline.state_folder is None:
            await barrier.published.wait()
        for source, count in batches.items():
            with source.blamed():
                await source.component.acknowledge(count)
        self._space_for(cost)


@asynccontextmanager
async def running_dataflow(session: Session) -> AsyncIterator[Dataflow]:
    """Run a task for each stage and sink. Leaving the block takes the final checkpoint."""
    with ExitStack() as streams:

        def queue(operator: Operator[Any]) -> tuple[Queues, Inbox]:
            send, receive = anyio.create_memory_object_stream[Any](_QUEUE_BATCHES)
            depths = session.monitor.queue_depths
            depths[operator.step.identity] = lambda: send.statistics().current_buffer_used
            return [streams.enter_context(send)], streams.enter_context(receive)

        async with anyio.create_task_group() as tasks:
            downstream: Queues = []
            for sink in session.operators.sinks:
                entrance, inbox = queue(sink)
                tasks.start_soon(run_sink, sink, inbox)
                downstream += entrance
            for stage in reversed(session.operators.stages):
                entrance, inbox = queue(stage)
                tasks.start_soon(_run_stage, stage, inbox, downstream, tasks)
                downstream = entrance
            dataflow = Dataflow(session, downstream)
            yield dataflow
            await dataflow.checkpoint(final=True)
            tasks.cancel_scope.cancel()


async def _run_stage(
    stage: Operator[Stage[Any]], inbox: Inbox, downstream: Queues, tasks: TaskGroup
) -> None:
    async with (
        aclosing(joined_for(stage.component, inbox, tasks)) as joined,
        aclosing(run_stages([stage], joined)) as items,
    ):
        async for item in items:
            await _send(downstream, item)


async def _send(queues: Queues, item: pa.RecordBatch | Barrier) -> None:
    for queue in queues:
        await queue.send(item)
