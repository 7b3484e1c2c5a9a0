import random
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from okmflow.state import SqliteBackend, UnreadableCheckpointError

SAVED = {
    "source files-1": {f"file/{n}": bytes([n]) * n for n in range(200)},
    "stage online_cluster-1": {"model/": random.Random(0).randbytes(20_000)},
}


@pytest.fixture
def store(tmp_path):
    store = SqliteBackend(tmp_path)
    store.create(SAVED)
    return store


def alter(store, statement):
    with closing(sqlite3.connect(store.path)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE entries SET value = x'00' WHERE rowid = 9", "fails its checksum"),
        ("DELETE FROM entries WHERE rowid = 9", "entries are missing"),
        ("DROP TABLE seal", "damaged"),
        ("PRAGMA application_id = 7", "not okmflow's"),
        ("PRAGMA user_version = 2", "has format 2.*Upgrade okmflow"),
    ],
)
def test_an_altered_checkpoint_is_refused_and_left_untouched(store, statement, words):
    alter(store, statement)
    before = store.path.read_bytes()
    with pytest.raises(UnreadableCheckpointError, match=words):
        store.load()
    assert store.path.read_bytes() == before


@pytest.mark.parametrize("length", [0, 1, 100, 4096, 20_000, -1])
def test_a_checkpoint_cut_short_is_never_taken_for_a_first_start(store, length):
    store.path.write_bytes(store.path.read_bytes()[:length])
    with pytest.raises(UnreadableCheckpointError, match="damaged"):
        store.load()


def test_the_file_shrinks_when_entries_go(store):
    size = store.path.stat().st_size
    store.commit({"sink a": {"outbox": bytes(1_000_000)}})
    store.commit({"sink a": {"outbox": None}})
    assert store.path.stat().st_size == size


DIES_WHILE_COMMITTING = """
import os, pathlib, sys
from okmflow.state import SqliteBackend

class Fatal(dict):
    def items(self):
        yield "model/", bytes(20_000_000)  # more than SQLite's cache, so the file is changed
        os._exit(9)

store = SqliteBackend(pathlib.Path(sys.argv[1]))
store.load()
store.commit({"stage online_cluster-1": Fatal()})
"""


def test_a_commit_that_dies_half_written_is_rolled_back(store):
    whole = store.path.read_bytes()
    died = subprocess.run([sys.executable, "-c", DIES_WHILE_COMMITTING, store.path.parent])
    assert died.returncode == 9
    assert store.path.read_bytes() != whole
    assert store.load() == SAVED


def test_a_flipped_bit_is_noticed_unless_it_changes_nothing(store):
    whole, noticed = store.path.read_bytes(), 0
    draw = random.Random(1)
    for place in [*range(100), *draw.sample(range(len(whole)), 200)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << draw.randrange(8)
        store.path.write_bytes(damaged)
        try:
            assert store.load() == SAVED
        except UnreadableCheckpointError:
            noticed += 1
    assert noticed > 100


@pytest.fixture
def low_limit(monkeypatch):
    """SQLite itself refuses a value of over 1,000 bytes."""
    connect = sqlite3.connect

    def limited(*arguments, **options):
        database = connect(*arguments, **options)
        database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 1000)
        return database

    monkeypatch.setattr(sqlite3, "connect", limited)


def test_a_value_may_grow_past_the_limit_and_shrink_again(tmp_path, low_limit):
    store, neighbours = (
        SqliteBackend(tmp_path),
        {"model": b"1", "model/a": b"2", "model/\udcff": b"3"},
    )
    store.create({"stage a": neighbours})
    for length in 499, 500, 501, 1000, 1001, 60_000, 1500, 0, 7000:
        value = random.Random(length).randbytes(length)
        store.commit({"stage a": {"model/": value}})
        assert store.load() == store.peek("stage ") == {"stage a": neighbours | {"model/": value}}
    store.commit({"stage a": {"model/": None}})
    assert store.load() == {"stage a": neighbours}


@pytest.mark.parametrize("row", [1, 2, 4])
def test_a_missing_piece_of_a_value_is_noticed(tmp_path, low_limit, row):
    store = SqliteBackend(tmp_path)
    store.create({"stage a": {"model/": random.Random(0).randbytes(2000)}})
    alter(store, f"DELETE FROM entries WHERE rowid = {row}")
    with pytest.raises(UnreadableCheckpointError, match="entries are missing"):
        store.load()


def test_pages_grow_for_a_large_commit_only_and_every_entry_stays(store, monkeypatch):
    def page_size():
        with closing(sqlite3.connect(store.path)) as database:
            return database.execute("PRAGMA page_size").fetchone()[0]

    monkeypatch.setattr("okmflow.state.sqlite._LARGE_COMMIT", 200_000)
    small, large = {"a": bytes(150_000)}, {"b": bytes(400_000)}
    store.commit({"small": small})
    assert page_size() < 2**16
    store.commit({"large": large})
    assert page_size() == 2**16
    assert SqliteBackend(store.path.parent).load() == SAVED | {"small": small, "large": large}
