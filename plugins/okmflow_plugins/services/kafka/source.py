"""The `kafka` source. Its offsets are in the checkpoint, and a group only gets a copy of them."""

import json
from collections import deque
from collections.abc import AsyncIterator, Iterator
from typing import Literal

import anyio
import pyarrow as pa
from anyio.to_thread import run_sync
from pydantic import Field

from okmflow.formats import ReadOptions, Types
from okmflow.plugin import PipelineError, Reject, ReplayableSource, RunError, back_off
from okmflow.tables import OPEN_SCHEMA
from okmflow_plugins.services.kafka.client import KafkaOptions
from okmflow_plugins.services.kafka.decoding import FROM_REGISTRY, Decoded, MessageDecoder
from okmflow_plugins.services.kafka.messages import MessageColumns, Metadata
from okmflow_plugins.services.kafka.partitions import Fetched, Partitions
from okmflow_plugins.services.kafka.progress import Offset, TopicProgress

BATCH_MESSAGES = 20_000
REFRESH_SECONDS = 2.0
_NO_ROWS = pa.RecordBatch.from_arrays([], names=[])


class KafkaSourceOptions(ReadOptions, KafkaOptions):
    format: str = Field(
        "json", description="That of each message: `json`, `jsonl`, or any other that is read."
    )
    follow: bool = Field(False, description="Whether to keep running, and read new messages.")
    start: Literal["earliest", "latest"] = Field(
        "earliest", description="Where a run without a checkpoint begins."
    )
    group: str | None = Field(
        None,
        min_length=1,
        description="The consumer group that is told the offsets, for lag monitors. By default it "
        "is `okmflow-` and the job's id.",
    )
    metadata: dict[Metadata, str] = Field(
        {},
        description="Columns to add for each message's `key`, `timestamp`, `partition` or "
        "`offset`, as in `{key: device}`.",
    )
    on_expired: Literal["fail", "skip"] = Field(
        "fail", description="What to do if retention has removed messages that were not read."
    )


class KafkaSource(ReplayableSource[KafkaSourceOptions]):
    """Reads the committed messages of a Kafka topic, each exactly once."""

    type_name = "kafka"
    gives_way = True
    fixed_options = ("topic",)
    _refreshed_at = 0.0

    @property
    def finite(self) -> bool:
        return not self.options.follow

    async def open(self) -> None:
        options = self.options
        self._decoder = MessageDecoder(options, options.format)
        self._yields, self._unacknowledged = 0, deque[tuple[int, int, int]]()
        group = options.group or f"okmflow-{self.context.pipeline_id}"
        self._partitions = Partitions(
            options, self.context, group, options.follow, options.metadata
        )
        self._progress = TopicProgress(self.state, options.topic, options.on_expired, self.context)
        self._progress.begin(await run_sync(self._partitions.ranges), options.start)

    async def plan(self) -> list[bytes]:
        """A share for each partition. They are read in turn, so the order can be repeated."""
        await self._refresh()
        await self._confirm_topic()
        return [json.dumps(share).encode() for share in self._progress.unread().items()]

    async def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
        number, end = json.loads(share)
        await self._assign([number])
        while (left := end - self._progress[number].next) > 0:
            fetched = await self._fetch(min(left, BATCH_MESSAGES))
            messages, reached = fetched.messages[number], fetched.ends.get(number)
            if messages.drop_from(end) or (reached or 0) > end:
                reached = end
            if reached is not None or end - 1 in messages.offsets[-1:]:
                await self._expect_partition_after(number)
            elif messages:
                self._partitions.prefetch(min(end - messages.offsets[-1] - 1, BATCH_MESSAGES))
            async for batch in self._pass_on(number, messages, reached):
                yield batch
            if reached is not None:
                return
            if fetched.is_out_of_range or (not messages and self._is_refresh_due):
                was_lost = await self._refresh()
                if was_lost or fetched.is_out_of_range:
                    await self._assign([number])

    def read(self) -> AsyncIterator[pa.RecordBatch]:
        return super().read() if self.finite else self._follow()

    async def acknowledge(self, batches: int) -> None:
        offsets = {}
        while self._unacknowledged and self._unacknowledged[0][0] <= batches:
            _, number, offset = self._unacknowledged.popleft()
            offsets[number] = offset
        if offsets:
            self._partitions.commit(offsets)

    async def close(self) -> None:
        if hasattr(self, "_partitions"):
            await run_sync(self._partitions.close)

    async def _follow(self) -> AsyncIterator[pa.RecordBatch]:
        assigned: list[int] = []
        while True:
            if not assigned or self._is_refresh_due:
                was_lost = await self._refresh()
                if was_lost or assigned != list(self._progress.ranges):
                    await self._confirm_topic()
                    await self._assign(assigned := list(self._progress.ranges))
            fetched = await self._fetch(BATCH_MESSAGES)
            self._partitions.prefetch(BATCH_MESSAGES)
            for number in sorted({*fetched.messages, *fetched.ends}):
                messages = fetched.messages[number]
                async for batch in self._pass_on(number, messages, fetched.ends.get(number)):
                    yield batch
            if fetched.is_out_of_range:
                assigned = []

    @property
    def _is_refresh_due(self) -> bool:
        return anyio.current_time() - self._refreshed_at > REFRESH_SECONDS

    async def _refresh(self) -> bool:
        """Learn which offsets there are now. Returns whether the brokers had been lost.

        If so, assign again, since asking the client for the cause may have taken a message.
        """
        began, delays, was_lost = anyio.current_time(), back_off(5), False
        while True:
            try:
                ranges = await run_sync(self._partitions.ranges)
                break
            except RunError as error:
                if anyio.current_time() - began > self.options.retry_for:
                    raise RunError(
                        f"{error}. Nothing is lost, so run again when it is back."
                    ) from None
                if not was_lost:
                    self.context.warn(f"{error}; trying again.")
            was_lost = True
            self.context.count("retries")
            await anyio.sleep(next(delays))
        self._refreshed_at = anyio.current_time()
        self._progress.update(ranges)
        return was_lost

    async def _confirm_topic(self) -> None:
        """A topic that was made anew may have grown past the old offsets already."""
        for number, last in self._progress.last_read().items():
            await run_sync(self._partitions.assign, {number: last})
            while not any(fetched := await self._fetch(1)):
                if self._is_refresh_due and await self._refresh():
                    await run_sync(self._partitions.assign, {number: last})
            if found := fetched.messages[number].last:
                self._progress.confirm(number, *found)

    async def _assign(self, numbers: list[int]) -> None:
        await run_sync(self._partitions.assign, {n: self._progress[n].next for n in numbers})

    async def _expect_partition_after(self, number: int) -> None:
        """So that the brokers' first answer for it overlaps the parsing of this one's end."""
        unread = self._progress.unread()
        if (later := next((n for n in unread if n > number), None)) is not None:
            start = self._progress[later].next
            most = min(unread[later] - start, BATCH_MESSAGES)
            await run_sync(self._partitions.expect, {later: start}, most)

    async def _fetch(self, most: int) -> Fetched:
        return await run_sync(self._partitions.fetch, most)

    async def _pass_on(
        self, number: int, messages: MessageColumns, reached: int | None
    ) -> AsyncIterator[pa.RecordBatch]:
        """Compaction and transactions leave offsets with no message, so `reached` may be later."""
        types = Types.from_json(json.loads(self.state.get("types", b"[]")))
        parts = self._decode(messages, types)
        while messages and (part := await run_sync(next, parts, None)):
            self._reject(part, number, messages)
            self.state["types"] = json.dumps((types := part.types).to_json()).encode()
            is_all = part.stop == len(messages)
            last = (is_all and messages.last) or self._progress[number][1:]
            self._move(number, Offset(messages.offsets[part.stop - 1] + 1, *last))
            yield _NO_ROWS if part.batch is None else part.batch
        if reached is not None and reached > self._progress[number].next:
            self._move(number, self._progress[number]._replace(next=reached))
            yield _NO_ROWS

    def _move(self, number: int, offset: Offset) -> None:
        """Call it just before each yield."""
        self._progress[number] = offset
        self._progress.report_lag()
        self._yields += 1
        self._unacknowledged.append((self._yields, number, offset.next))

    def _decode(self, messages: MessageColumns, types: Types) -> Iterator[Decoded]:
        values = [value or b"" for value in messages.values]
        if empty := values.count(b""):
            self.context.count("empty_messages", empty)
        filled = filter(None, values)
        if not types and any(values) and all(map(self._decoder.is_from_registry, filled)):
            raise PipelineError(
                f"the messages of {self.options.topic!r} are {FROM_REGISTRY}, and not "
                f"{self.options.format}. Convert them to JSON, or name a plugin's `format` that "
                "reads them."
            )
        for part in self._decoder.decode(values, types):
            if part.batch is not None:
                batch = messages.add_columns(part.batch, part.places, self.options.metadata)
                part.batch = batch.replace_schema_metadata(OPEN_SCHEMA)
            yield part

    def _reject(self, part: Decoded, number: int, messages: MessageColumns) -> None:
        for place, reason, raw in part.faults:
            origin = f"{self.options.topic}, partition {number}, offset {messages.offsets[place]}"
            if self.options.on_bad_row == "fail":
                raise RunError(
                    f"{origin}: this message cannot be read: {reason}. "
                    "Set `on_bad_row: reject` to set such messages aside."
                )
            self.context.reject(Reject(origin, None, reason, raw))
