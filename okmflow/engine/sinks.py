"""A sink's task: it writes batches, and at each barrier prepares, awaits the commit and publishes.

Reading, the stages and the other sinks go on until the end of `publish`. What arrives meanwhile
waits in a backlog, unless the sink `writes_while_publishing`.
"""

import math
import time
from collections import deque
from typing import Any

import anyio
from anyio.streams.memory import MemoryObjectReceiveStream

from okmflow.engine.barrier import Barrier
from okmflow.engine.operators import SinkOperator

_BACKLOG_BYTES = 128 * 2**20
_BYTES_PER_COLUMN = 512  # what Arrow takes besides the buffers, which tiny batches mostly are


async def run_sink(sink: SinkOperator, inbox: MemoryObjectReceiveStream[Any]) -> None:
    backlog = _Backlog(inbox)
    async with anyio.create_task_group() as background:
        while True:
            if not isinstance(item := await backlog.next(), Barrier):
                await sink.write(item)
                continue
            with sink.blamed(), item.timed():
                await sink.component.prepare(item.final)
            item.changeset.extend(sink.take_changeset())
            item.prepared.arrive()
            if sink.component.writes_while_publishing:  # no barrier comes until it has published
                background.start_soon(_publish, sink, item, backlog)
                continue
            async with anyio.create_task_group() as meanwhile:
                meanwhile.start_soon(backlog.fill)
                await _publish(sink, item, backlog)
                meanwhile.cancel_scope.cancel()


async def _publish(sink: SinkOperator, barrier: Barrier, backlog: "_Backlog") -> None:
    await barrier.committed.wait()
    start = time.monotonic()
    with sink.blamed():
        await sink.component.publish()
    stalled = time.monotonic() - max(start, backlog.full_since)
    barrier.stalled_seconds = max(barrier.stalled_seconds, stalled)
    barrier.published.arrive()


class _Backlog:
    def __init__(self, inbox: MemoryObjectReceiveStream[Any]) -> None:
        self.full_since = math.inf
        self._inbox = inbox
        self._items: deque[Any] = deque()

    async def next(self) -> Any:
        return self._items.popleft() if self._items else await self._inbox.receive()

    async def fill(self) -> None:
        """Take from the queue until there is no more room, or this is cancelled."""
        self.full_since, size = math.inf, sum(map(_size, self._items))
        while size < _BACKLOG_BYTES:
            self._items.append(await self._inbox.receive())
            size += _size(self._items[-1])
        self.full_since = time.monotonic()


def _size(item: Any) -> int:
    if isinstance(item, Barrier):
        return 0
    return int(item.get_total_buffer_size() + _BYTES_PER_COLUMN * (item.num_columns + 1))
