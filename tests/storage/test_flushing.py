"""Large Parquet files are synced as they grow, and a failure there is never missed."""

import errno
import os
import threading
from functools import partial

import pyarrow.parquet as pq
import pytest

import okmflow
from okmflow.storage.flushing import Flusher
from okmflow.storage.local_parts import LocalPartStore
from tests.support import write_pipeline

ROWS = 300_000  # 38 MB: enough for one sync on the way, if no checkpoint comes between
LARGE = 100_000_000


@pytest.mark.parametrize("sink", ["parquet", "file"])
def test_a_failed_sync_on_the_way_fails_the_run_and_the_next_completes_it(
    tmp_path, monkeypatch, sink
):
    def fail_on_the_way(descriptor):
        if threading.current_thread().name.startswith("okmflow-flusher"):
            raise OSError(errno.EIO, "told only once")

    out = tmp_path / "out.parquet"
    recipe = {
        "sources": [{"type": "generate", "rows": ROWS, "features": 16}],
        "sinks": [{"type": sink, "path": out}],
        "checkpoint": sink == "parquet" and {"path": "state", "every": "1h"},
    }
    pipeline = write_pipeline(tmp_path, recipe)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_on_the_way)
        with pytest.raises(okmflow.RunError, match=r"cannot write .*: Input/output error"):
            okmflow.run(pipeline)
    assert not out.is_file()
    assert not list(out.glob("*.parquet"))
    okmflow.run(pipeline)
    assert pq.read_table(out).num_rows == ROWS


@pytest.fixture
def flusher(tmp_path):
    with (tmp_path / "growing").open("wb") as file:
        flusher = Flusher()
        flusher.wrote = partial(flusher.wrote, tmp_path / "growing", file.fileno())
        yield flusher
        flusher.join()


def test_writing_goes_on_during_a_sync_and_queues_no_other(flusher, monkeypatch):
    disk_is_done, syncs = threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda _: syncs.append(disk_is_done.wait(30)))
    for _ in range(3):
        flusher.wrote(LARGE)
    disk_is_done.set()
    flusher.wait()
    assert syncs == [True]


def test_a_later_sync_does_not_hide_a_failed_one(flusher, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "told only once")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        flusher.wrote(LARGE)
        with pytest.raises(OSError, match="told only once"):
            flusher.wait()
    with pytest.raises(OSError, match="told only once"):
        flusher.wrote(LARGE)


def test_a_failed_write_in_the_background_fails_the_run_and_the_next_completes_it(
    tmp_path, monkeypatch
):
    def fail_once(*given):
        if threading.current_thread().name.startswith("okmflow-writer") and failures:
            raise failures.pop()
        write(*given)

    recipe = {
        "sources": [{"type": "generate", "rows": ROWS, "features": 16}],
        "sinks": [{"type": "parquet", "path": "out"}],
    }
    pipeline = write_pipeline(tmp_path, recipe)
    write, failures = LocalPartStore._write, [OSError(errno.ENOSPC, "")]
    monkeypatch.setattr(LocalPartStore, "_write", fail_once)
    with pytest.raises(okmflow.RunError, match=r"cannot write .*: No space left"):
        okmflow.run(pipeline)
    assert not list(tmp_path.glob("out/*.parquet"))
    okmflow.run(pipeline)
    assert pq.read_table(tmp_path / "out").num_rows == ROWS
