"""Joins the batches that wait for a stage, if it prefers larger ones."""

from collections.abc import AsyncGenerator
from typing import Any, TypeAlias

import anyio
import pyarrow as pa
from anyio.abc import TaskGroup
from anyio.streams.memory import MemoryObjectReceiveStream

from okmflow.engine.barrier import Barrier
from okmflow.plugin import Stage

_MOST_BYTES = 32 << 20
_MOST_WAIT = 0.1  # seconds, for all of a joined batch

Item: TypeAlias = pa.RecordBatch | Barrier


async def joined_for(
    stage: Stage[Any], inbox: MemoryObjectReceiveStream[Item], tasks: TaskGroup
) -> AsyncGenerator[Item, None]:
    """The same rows and barriers in the same order. A live stream's rows never wait for more.

    In a finite run, one of the `tasks` collects the next batches while the stage works.
    """
    waiting = _Joinable(stage, inbox)
    while True:
        if not waiting.items:
            await waiting.receive()
        if not waiting.is_full:
            with anyio.move_on_after(_MOST_WAIT):
                await waiting.fill()
        items, ahead = waiting.take(), None
        if stage.preferred_rows and stage.context.finite:
            ahead, done = anyio.CancelScope(), anyio.Event()
            tasks.start_soon(waiting.fill_within, ahead, done)
        for item in items:
            yield item
        if ahead:
            ahead.cancel()
            await done.wait()


class _Joinable:
    """Batches of one schema, and after them at most one item that cannot join them."""

    def __init__(self, stage: Stage[Any], inbox: MemoryObjectReceiveStream[Item]) -> None:
        self._stage, self._inbox = stage, inbox
        self.items: list[Item] = []
        self._rows = self._bytes = 0

    @property
    def is_full(self) -> bool:
        is_enough = self._rows >= self._stage.preferred_rows or self._bytes >= _MOST_BYTES
        return bool(self.items) and (is_enough or not self._joins(self.items[-1]))

    async def receive(self) -> None:
        self._add(await self._inbox.receive())

    async def fill(self) -> None:
        while not self.is_full and (
            self._stage.context.finite or self._inbox.statistics().current_buffer_used
        ):
            await self.receive()

    async def fill_within(self, scope: anyio.CancelScope, done: anyio.Event) -> None:
        with scope:
            await self.fill()
        done.set()

    def take(self) -> list[Item]:
        is_split = len(self.items) > 1 and not self._joins(self.items[-1])
        taken, self.items, self._rows, self._bytes = self.items, [], 0, 0
        if is_split:
            self._add(taken.pop())
        try:
            return [pa.concat_batches(taken)] if len(taken) > 1 else taken
        except pa.ArrowException:  # such as dictionaries whose union outgrows their index
            return taken

    def _add(self, item: Item) -> None:
        self.items.append(item)
        if not isinstance(item, Barrier) and self._stage.preferred_rows:
            self._rows += item.num_rows
            self._bytes += item.get_total_buffer_size()

    def _joins(self, item: Item) -> bool:
        first = self.items[0]
        if isinstance(item, Barrier) or isinstance(first, Barrier):
            return False
        return bool(item.schema.equals(first.schema, True))
