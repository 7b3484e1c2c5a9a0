"""A share of a plan: which ledger entries to read, and where that lies in the whole run."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

# Small files go together, up to this size, as long as that leaves this many shares to hand out.
_PACKED_BYTES = 8 << 20
_FEWEST_SHARES = 64


class Part(NamedTuple):
    """The rest of a text file, or a span of a Parquet file."""

    file_id: int
    span: str | None
    size: int


class Share(NamedTuple):
    parts: list[Part]
    before: int
    """The bytes in earlier shares, and `total` those in all, for showing progress."""
    total: int

    def to_bytes(self) -> bytes:
        return json.dumps(self, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        parts, before, total = json.loads(stored)
        return cls([Part(*part) for part in parts], before, total)


def pack(parts: Sequence[Part]) -> Iterator[Share]:
    total = sum(part.size for part in parts)
    limit = min(total / _FEWEST_SHARES, _PACKED_BYTES)
    packed: list[Part] = []
    before = size = 0
    for part in parts:
        if packed and size + part.size > limit:
            yield Share(packed, before, total)
            packed, before, size = [], before + size, 0
        packed.append(part)
        size += part.size
    if packed:
        yield Share(packed, before, total)
