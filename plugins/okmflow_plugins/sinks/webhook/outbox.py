"""The queue of messages, kept in the sink's state so that it commits with the checkpoint.

Format 1 has one entry a message. Its key is `message/` and a number of 20 digits, which gives the
order. Its value is a line of JSON with the message's `id` and its count of `rows`, and then the
body exactly as it is sent. A later format must use other keys, which this one refuses.
"""

import json
import secrets
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from okmflow.plugin import Entries, RunError

MAX_MESSAGE_BYTES = 1_000_000  # nginx refuses more than 1 MiB unless told otherwise
_PREFIX = "message/"


@dataclass(frozen=True, slots=True)
class Message:
    id: str
    n_rows: int
    body: bytes

    @classmethod
    def of(cls, rows: list[bytes]) -> Self:
        """A random id is enough, since a message is stored before it is first sent."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        body = b'{"type":"okmflow.rows","timestamp":"%b","data":[%b]}'
        return cls(
            f"msg_{secrets.token_hex(16)}", len(rows), body % (now.encode(), b",".join(rows))
        )

    @classmethod
    def from_entry(cls, entry: bytes) -> Self:
        heading, _, body = entry.partition(b"\n")
        fields = json.loads(heading)
        return cls(fields["id"], fields["rows"], body)

    def to_entry(self) -> bytes:
        return json.dumps({"id": self.id, "rows": self.n_rows}).encode() + b"\n" + self.body

    def rows(self) -> Iterator[str]:
        """The text of each row, cut from the body so that no digit changes."""
        text, decoder = self.body.decode(), json.JSONDecoder()
        end = text.index("[")
        for _ in range(self.n_rows):
            start = end + 1
            _, end = decoder.raw_decode(text, start)
            yield text[start:end]


class Outbox:
    """Rows are added, sealed into messages, committed and removed, oldest first."""

    def __init__(self, state: Entries, max_rows: int) -> None:
        if not all(key.startswith(_PREFIX) for key in state):
            raise RunError("its outbox comes from a later okmflow. Upgrade to deliver it.")
        self._state = state
        self._max_rows = max_rows
        self._rows: list[bytes] = []
        self._rows_bytes = 0
        self._sealed: list[str] = []
        self._committed = deque(sorted(state))
        self._number = int(self._committed[-1].removeprefix(_PREFIX)) if self._committed else 0
        self.uncommitted_bytes = 0
        self.committed_bytes = sum(len(state[key]) for key in self._committed)
        self.n_rows = sum(Message.from_entry(state[key]).n_rows for key in self._committed)
        """Rows in messages, committed or not."""

    def add(self, rows: Iterable[bytes]) -> None:
        """Take rows, each a JSON object."""
        for row in rows:
            if len(self._rows) == self._max_rows or self._rows_bytes + len(row) > MAX_MESSAGE_BYTES:
                self.seal()
            self._rows.append(row)
            self._rows_bytes += len(row) + 1

    def seal(self) -> None:
        """Put the rows that are not yet in a message into one."""
        if not self._rows:
            return
        self._number += 1
        key = f"{_PREFIX}{self._number:020}"
        self._state[key] = entry = Message.of(self._rows).to_entry()
        self._sealed.append(key)
        self.uncommitted_bytes += len(entry)
        self.n_rows += len(self._rows)
        self._rows, self._rows_bytes = [], 0

    def mark_committed(self) -> None:
        """The sealed messages are durable, and so may be sent."""
        self._committed.extend(self._sealed)
        self._sealed.clear()
        self.committed_bytes += self.uncommitted_bytes
        self.uncommitted_bytes = 0

    def oldest(self) -> Message:
        return Message.from_entry(self._state[self._committed[0]])

    def remove_oldest(self) -> None:
        entry = self._state.pop(self._committed.popleft())
        self.committed_bytes -= len(entry)
        self.n_rows -= Message.from_entry(entry).n_rows
