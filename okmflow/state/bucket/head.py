"""The one object that changes: which segments make up the checkpoint, and who holds the lease."""

import json
import secrets
import threading
import zlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from okmflow.state.backend import StaleCheckpointError, damaged, too_new
from okmflow.storage import FileChanged
from okmflow.storage.objects import ObjectLocation

FORMAT = 1


@dataclass(frozen=True)
class CheckpointHead:
    folder: str = field(default_factory=lambda: f"segments-{secrets.token_hex(4)}")
    """Of the segments. A checkpoint that is set aside keeps its own."""
    segments: list[tuple[str, int]] = field(default_factory=list)
    """Each one's name and CRC-32, oldest first."""
    holder: str | None = None
    lease: float = 0
    """The holder's lease, in seconds."""
    writer: str = ""
    generation: int = 0
    """Counts the writes. With `writer`, it makes each differ from every other."""

    def to_bytes(self) -> bytes:
        fields = asdict(self)
        return json.dumps({"format": FORMAT, **fields, "checksum": _checksum(fields)}).encode()

    @classmethod
    def from_bytes(cls, content: bytes, place: object) -> Self:
        try:
            fields = json.loads(content)
            if (version := fields.pop("format")) > FORMAT:
                raise too_new(place, version, FORMAT)
            if fields.pop("checksum") == _checksum(fields):
                return cls(**fields | {"segments": list(map(tuple, fields["segments"]))})
        except (ValueError, KeyError, TypeError, AttributeError):
            raise damaged(place, "it is cut short, or not okmflow's") from None
        raise damaged(place, "it fails its checksum")

    def next_segment(self) -> str:
        return f"{self.generation + 1:012}-{secrets.token_hex(4)}"

    def is_done_with(self, segment: str) -> bool:
        """Whether neither this head nor any later one can list the segment.

        One that a later run is about to commit has a higher number, so this holds however old the
        head is. It does not hold for one that the head's own writer is about to commit.
        """
        return segment[:12] <= f"{self.generation:012}" and segment not in dict(self.segments)


class HeadObject:
    """The stored head, as one instance last read or wrote it. Any thread may write."""

    def __init__(self, location: ObjectLocation) -> None:
        self.location = location
        self.value = CheckpointHead()
        self.version: str | None = None
        self._writer = secrets.token_hex(8)
        self._lock = threading.Lock()

    def read(self) -> CheckpointHead:
        """If it cannot be understood, a write would replace it with a new head."""
        self.value, self.version = CheckpointHead(), None
        try:
            content, self.version = self.location.get()
        except FileNotFoundError:
            return self.value
        self.value = CheckpointHead.from_bytes(content, self.location)
        return self.value

    def write(self, **fields: Any) -> None:
        """Change these fields, unless another instance has written meanwhile."""
        with self._lock:
            while True:
                generation = self.value.generation + 1
                head = replace(self.value, **fields, writer=self._writer, generation=generation)
                try:
                    self.version = self.location.put_if(head.to_bytes(), self.version)
                except FileChanged:
                    self._catch_up()
                else:
                    self.value = head
                    return

    def _catch_up(self) -> None:
        """A write that was given up for failed may have arrived all the same."""
        stored = HeadObject(self.location)
        if stored.read().writer != self._writer or stored.version == self.version:
            raise StaleCheckpointError(self.location)
        self.value, self.version = stored.value, stored.version


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())
