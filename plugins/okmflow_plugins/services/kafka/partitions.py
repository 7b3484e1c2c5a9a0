"""The source's consumer: where partitions begin and end, and their messages from given offsets.

It is assigned its partitions and joins no group, so the checkpoint alone says what is read.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from typing import Any, NamedTuple

from okmflow.plugin import Context, RunError
from okmflow_plugins.services.kafka.client import KafkaClient, KafkaOptions
from okmflow_plugins.services.kafka.messages import MessageColumns, Metadata

_OLDEST, _NEWEST = -2, -1  # as timestamps, in Kafka's protocol
_POLL_SECONDS = 0.05
_MOST_BYTES = 4 << 20
_MOST_AT_ONCE = 500  # messages; few enough to fit in memory, and to wake no garbage collection


class Fetched(NamedTuple):
    messages: defaultdict[int, MessageColumns]
    ends: dict[int, int]
    """The offset at which a partition has nothing more, which may lie beyond its last message."""
    is_out_of_range: bool


class Partitions:
    """All its methods block, except `prefetch` and `commit`."""

    def __init__(
        self,
        options: KafkaOptions,
        context: Context,
        group: str,
        follow: bool,
        metadata: Collection[Metadata],
    ) -> None:
        self._topic, self._context, self._group = options.topic, context, group
        settings = {
            "group.id": group,
            "enable.auto.commit": False,
            "auto.offset.reset": "error",
            "isolation.level": "read_committed",
            "enable.partition.eof": True,
            "on_commit": self._check_commit,
            "queued.max.messages.kbytes": 16 << 10,
            "fetch.queue.backoff.ms": 10,  # by default, a full queue stops fetching for a second
            # A fetch that waits for messages holds up the next partition's.
            "fetch.wait.max.ms": 100 if follow else 5,
        }
        self._client = KafkaClient("Consumer", options, context, settings)
        self._consumer = self._client.handle
        self._metadata = metadata
        self._fetcher = ThreadPoolExecutor(1, "okmflow-kafka")
        self._ahead: Future[Fetched] | None = None
        self._expected: Mapping[int, int] | None = None

    def ranges(self) -> dict[int, range]:
        """The offsets that each partition has. They stop before any open transaction."""
        numbers, found = self._client.partitions(), []
        with self._client.asking() as seconds:
            for moment in _OLDEST, _NEWEST:
                asked = self._places(dict.fromkeys(numbers, moment))
                answers = self._consumer.offsets_for_times(asked, timeout=seconds)
                for each in answers:
                    if each.error or each.offset < 0:
                        raise RunError(f"partition {each.partition} does not give its offsets")
                found.append({each.partition: each.offset for each in answers})
        return {number: range(found[0][number], found[1][number]) for number in numbers}

    def assign(self, offsets: Mapping[int, int]) -> None:
        expected, self._expected = self._expected, None
        if offsets != expected:
            self._ahead = None
            self._fetcher.submit(self._consumer.assign, self._places(offsets)).result()

    def expect(self, offsets: Mapping[int, int], most: int) -> None:
        """Begin the `assign` and the `fetch` that are likely to come next."""
        self.assign(offsets)
        self.prefetch(most)
        self._expected = offsets

    def fetch(self, most: int) -> Fetched:
        """Up to `most` messages, for as long as they come without a pause."""
        ahead, self._ahead = self._ahead, None
        return ahead.result() if ahead else self._fetch(most)

    def prefetch(self, most: int) -> None:
        """Begin the next `fetch`, so that it overlaps the parsing of the last."""
        self._ahead = self._fetcher.submit(self._fetch, most)

    def commit(self, offsets: Mapping[int, int]) -> None:
        self._consumer.commit(offsets=self._places(offsets), asynchronous=True)

    def close(self) -> None:
        """This waits for the last commit."""
        self._fetcher.shutdown()
        self._consumer.close()

    def _fetch(self, most: int) -> Fetched:
        from confluent_kafka import Message

        partition_of: Any = Message.partition
        messages = defaultdict[int, MessageColumns](lambda: MessageColumns(self._metadata))
        ends, is_out_of_range, size = {}, False, 0
        while most > 0 and size < _MOST_BYTES:
            asked = min(most, _MOST_AT_ONCE)
            got = good = self._consumer.consume(asked, _POLL_SECONDS)
            most, size = most - len(got), size + sum(map(len, got))
            for event in filter(Message.error, got):
                good = [each for each in good if each is not event]
                if event.error().name() == "_PARTITION_EOF":
                    ends[event.partition()] = event.offset()
                elif event.error().name() == "_AUTO_OFFSET_RESET":
                    is_out_of_range = True
                else:
                    reason = self._client.words(event.error())
                    raise RunError(f"cannot read the topic {self._topic!r}: {reason}")
            for number, run in groupby(good, partition_of):
                messages[number].extend(list(run))
            if len(got) < asked:
                break
        return Fetched(messages, ends, is_out_of_range)

    def _places(self, offsets: Mapping[int, int]) -> list[Any]:
        from confluent_kafka import TopicPartition

        return [TopicPartition(self._topic, number, offset) for number, offset in offsets.items()]

    def _check_commit(self, error: Any, places: list[Any]) -> None:
        if error := error or next((each.error for each in places if each.error), None):
            self._context.warn(
                f"the group {self._group!r} refused the offsets ({self._client.words(error)}), "
                "so its lag is out of date. No row is affected."
            )
