"""Damaged saved state is either refused with a message, or is what was saved."""

import struct
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from okmflow.state.store import Store, UnreadableCheckpointError

ENTRIES = {
    "source": {f"file/{number}": b"%d" % number * 20 for number in range(80)},
    "stage": {"model": bytes(range(256)) * 20},
}
EDIT = struct.Struct("<HB")


def edited(original, edits):
    """With a byte replaced for each place and value in `edits`, and cut short by what is left."""
    data, spare = bytearray(original), len(edits) % EDIT.size
    for place, value in EDIT.iter_unpack(edits[: len(edits) - spare]):
        data[place % len(data)] = value
    return bytes(data[: int.from_bytes(edits[-2:]) if spare == 2 else None])


@cache
def _checkpoint():
    with TemporaryDirectory() as folder:
        store = Store(Path(folder))
        store.create(ENTRIES)
        return store.path.read_bytes()


def checkpoint_seeds():
    # SQLite is not instrumented, so the seeds point at what it reads first: each page's header.
    places = [*range(16, 112, 4), *range(4096, len(_checkpoint()), 4096)]
    return [b"", _checkpoint().index(b"CREATE").to_bytes(2, "little") + b"c"] + [
        EDIT.pack(place + 3, 1) for place in places
    ]


def check_checkpoint(data):
    with TemporaryDirectory() as folder:
        store, damaged = Store(Path(folder)), edited(_checkpoint(), data)
        store.path.write_bytes(damaged)
        with suppress(UnreadableCheckpointError):
            assert store.load() == ENTRIES
        assert store.path.read_bytes() == damaged
