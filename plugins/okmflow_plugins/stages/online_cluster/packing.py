"""Named byte strings as one, for what passes between two instances of the stage."""

import json
from collections.abc import Iterator, Mapping


def pack(entries: Mapping[str, bytes]) -> bytes:
    """A line of JSON that gives each entry's length, and then the entries."""
    lengths = json.dumps({name: len(data) for name, data in entries.items()})
    return b"".join([lengths.encode(), b"\n", *entries.values()])


def unpack(packed: bytes) -> dict[str, bytes]:
    start = packed.index(b"\n") + 1
    entries = {}
    for name, length in json.loads(packed[:start]).items():
        entries[name] = packed[start : start + length]
        start += length
    return entries


def under(prefix: str, entries: Mapping[str, bytes]) -> Iterator[tuple[str, bytes]]:
    """The entries whose names start with `prefix`, by the rest of their names."""
    for name, data in entries.items():
        if name.startswith(prefix):
            yield name.removeprefix(prefix), data
