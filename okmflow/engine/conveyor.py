"""Moves batches through the stages to the sinks, with checkpoint markers in the same queues.

A marker collects each member's state as it passes, so the state that it commits is that of exactly
the batches ahead of it. Every queue is bounded: a slow sink slows the sources.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import anyio
import pyarrow as pa
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

from okmflow.engine.member import Cut, Member
from okmflow.engine.outlet import Outlet
from okmflow.engine.session import Session
from okmflow.plugin import MergingStage, Source, Stage

_QUEUE_BATCHES = 2  # enough to keep neighbours busy at once; more would only hold memory
_WORK_PER_CHECKPOINT = 9  # so that checkpoints take at most a tenth of the run
_REQUEST_POLL = 0.02  # seconds; requests come from any thread, so they are a flag
_MOST_HELD_REJECT_BYTES = 16 * 2**20


@dataclass
class Marker:
    cut: Cut
    final: bool
    sinks: int
    seconds: float = 0.0
    prepared: _Countdown = field(init=False)
    published: _Countdown = field(init=False)
    committed: anyio.Event = field(default_factory=anyio.Event)

    def __post_init__(self) -> None:
        self.prepared, self.published = _Countdown(self.sinks), _Countdown(self.sinks)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count work, but not the time in queues, which is spent on rows."""
        start = time.monotonic()
        yield
        self.seconds += time.monotonic() - start


class _Countdown:
    def __init__(self, count: int) -> None:
        self._left = count
        self.done = anyio.Event()

    def arrive(self) -> None:
        self._left -= 1
        if not self._left:
            self.done.set()


Inbox = MemoryObjectReceiveStream["pa.RecordBatch | Marker"]
Exits = list[MemoryObjectSendStream["pa.RecordBatch | Marker"]]


class Conveyor:
    """Made by `running_conveyor`."""

    def __init__(self, session: Session, entrance: Exits) -> None:
        self._session = session
        self._entrance = entrance
        self._gate = anyio.Lock(fast_acquire=True)  # orders batches and markers at the entrance
        self._one_checkpoint = anyio.Lock()
        self._entered = Cut()
        self._batches: Counter[Member[Source[Any]]] = Counter()
        self._reject_bytes = 0
        self._is_torn = False
        """Whether changes that belong together were left half made."""

    async def put(self, source: Member[Source[Any]], batch: pa.RecordBatch) -> None:
        """Take a batch that the source has just yielded, with its position and rejects."""
        cut = source.take_cut()
        self._session.monitor.summary.rows_read += batch.num_rows + len(cut.rejects)
        async with self._gate:
            self._entered.extend(cut)
            self._batches[source] += 1
            self._reject_bytes += sum(len(each.raw) + len(each.reason) for each in cut.rejects)
            if batch.num_rows:
                await _send(self._entrance, batch)
        if self._reject_bytes > _MOST_HELD_REJECT_BYTES:
            await self.checkpoint()
        await anyio.lowlevel.checkpoint()

    def record(self, source: Member[Source[Any]]) -> None:
        """Take what a source changed or rejected without yielding."""
        cut = source.take_cut()
        self._session.monitor.summary.rows_read += len(cut.rejects)
        self._entered.extend(cut)

    @asynccontextmanager
    async def between_checkpoints(self) -> AsyncIterator[Cut]:
        """Hold off checkpoints. What is added to the cut is committed by the next one."""
        async with self._one_checkpoint:
            try:
                yield self._entered
            except Exception:
                self._is_torn = True
                raise

    async def checkpoint(self, *, final: bool = False) -> None:
        async with self._one_checkpoint:
            if self._is_torn:  # the error is on its way to end the run
                await anyio.sleep_forever()
            await self._checkpoint(final)

    @asynccontextmanager
    async def one_commit(self) -> AsyncIterator[None]:
        """Hold off checkpoints, and then take one, so that all changes inside land together."""
        async with self.between_checkpoints():
            yield
            await self._checkpoint(final=False)

    async def checkpoint_until(self, done: anyio.Event) -> None:
        """Take checkpoints at the interval, and on request."""
        surroundings = self._session.surroundings
        while not done.is_set():
            with anyio.move_on_after(self._session.monitor.checkpoint_interval):
                while not (done.is_set() or surroundings.checkpoint_wanted):
                    with anyio.move_on_after(_REQUEST_POLL):
                        await done.wait()
            if not done.is_set():
                await self.checkpoint()

    async def _checkpoint(self, final: bool) -> None:
        self._session.surroundings.checkpoint_wanted = False
        async with self._gate:
            marker = Marker(self._entered, final, sinks=len(self._session.cast.sinks))
            self._entered, self._reject_bytes, batches = Cut(), 0, self._batches.copy()
            await _send(self._entrance, marker)
        await marker.prepared.done.wait()
        with marker.timed():
            await self._session.commit(marker.cut)
            marker.committed.set()
            await marker.published.done.wait()
        for source, count in batches.items():
            with source.blamed():
                await source.component.acknowledge(count)
        self._session.monitor.checkpoint_interval = max(
            self._session.pipeline.checkpoint_every, _WORK_PER_CHECKPOINT * marker.seconds
        )


@asynccontextmanager
async def running_conveyor(session: Session) -> AsyncIterator[Conveyor]:
    """Run a task for each stage and sink. Leaving the block takes the final checkpoint."""
    with ExitStack() as queues:

        def queue(member: Member[Any]) -> tuple[Exits, Inbox]:
            send, receive = anyio.create_memory_object_stream[Any](_QUEUE_BATCHES)
            depths = session.monitor.queue_depths
            depths[member.step.identity] = lambda: send.statistics().current_buffer_used
            return [queues.enter_context(send)], queues.enter_context(receive)

        async with anyio.create_task_group() as tasks:
            exits: Exits = []
            for sink in session.cast.sinks:
                entrance, inbox = queue(sink)
                tasks.start_soon(_run_sink, sink, inbox, session.monitor.summary.rows_written)
                exits += entrance
            for stage in reversed(session.cast.stages):
                entrance, inbox = queue(stage)
                tasks.start_soon(_run_stage, stage, inbox, exits)
                exits = entrance
            conveyor = Conveyor(session, exits)
            yield conveyor
            await conveyor.checkpoint(final=True)


async def _send(exits: Exits, item: pa.RecordBatch | Marker) -> None:
    for stream in exits:
        await stream.send(item)


async def _run_stage(stage: Member[Stage[Any]], inbox: Inbox, exits: Exits) -> None:
    async for item in inbox:
        if isinstance(item, Marker):
            with stage.blamed(), item.timed():
                await stage.component.snapshot()
            item.cut.extend(stage.take_cut())
            await _send(exits, item)
            if item.final:
                return
        elif (batch := await process(stage, item)).num_rows:
            await _send(exits, batch)


async def _run_sink(sink: Outlet, inbox: Inbox, written: dict[str, int]) -> None:
    async for item in inbox:
        if not isinstance(item, Marker):
            written[sink.step.name] += await sink.write(item)
            continue
        with sink.blamed(), item.timed():
            await sink.component.prepare(item.final)
        item.cut.extend(sink.take_cut())
        item.prepared.arrive()
        await item.committed.wait()
        with sink.blamed():
            await sink.component.publish()
        item.published.arrive()
        if item.final:
            return


async def process(stage: Member[Stage[Any]], batch: pa.RecordBatch) -> pa.RecordBatch:
    with stage.blamed():
        if stage.only_labels and isinstance(stage.component, MergingStage):
            return checked_batch(await stage.component.label(batch))
        return checked_batch(await stage.component.process(batch))


def checked_batch(batch: object) -> pa.RecordBatch:
    if not isinstance(batch, pa.RecordBatch):
        raise TypeError(f"expected a pyarrow.RecordBatch, and got {type(batch).__name__}")
    return batch
