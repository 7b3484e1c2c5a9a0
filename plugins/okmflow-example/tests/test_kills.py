"""The installed plugin, run by the real command and ended by SIGKILL."""

import json
import random
import signal
import sqlite3
import subprocess
import sys
import time

import pytest

ROWS = 20_000

# Dies at one step of the first checkpoint that holds rows.
DIES = """
import os, signal
from okmflow.plugin import hookimpl
from okmflow_example.sink import SqliteSink
from okmflow_example.table import Table

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def then_die(method):
    def call(self, argument, *others):
        method(self, argument, *others)
        if argument:
            die()
    return call

@hookimpl
def okmflow_run_started():
    insert = Table.insert
    if (moment := os.environ["DIE"]) == "before the checkpoint":
        async def prepare(self, final):
            if self.pending_rows:
                die()
        SqliteSink.prepare = prepare
    elif moment == "before the transaction":
        Table.insert = lambda self, batches, replace: (
            die() if batches else insert(self, {}, replace)
        )
    elif moment == "inside the transaction":
        Table._insert_rows = then_die(Table._insert_rows)
    elif moment == "after the transaction":
        Table.insert = then_die(insert)
"""


@pytest.fixture
def command(tmp_path):
    """The command for a pipeline that copies ROWS generated rows to out.db."""

    def make(plugins=(), database="out.db", **source):
        pipeline = {
            "plugins": list(plugins),
            "sources": [{"type": "generate", "rows": ROWS, **source}],
            "sinks": [{"type": "sqlite", "path": database}],
            "checkpoint": {"path": f"{database}.state", "every": "0.02s"},
        }
        (tmp_path / "pipeline.yaml").write_text(json.dumps(pipeline))
        return [sys.executable, "-m", "okmflow", "run", tmp_path / "pipeline.yaml"]

    return make


@pytest.fixture
def undisturbed(command, tmp_path):
    subprocess.run(command(database="whole.db"), check=True)
    db = sqlite3.connect(tmp_path / "whole.db")
    rows = db.execute("SELECT * FROM rows").fetchall()
    db.close()
    assert len(rows) == ROWS
    return rows


def test_kills_at_each_step_of_a_commit(command, query, undisturbed, tmp_path, monkeypatch):
    (tmp_path / "dies.py").write_text(DIES)
    for moment, has_rows in [
        ("before the checkpoint", False),
        ("before the transaction", False),
        ("inside the transaction", False),
        ("after the transaction", True),
    ]:
        monkeypatch.setenv("DIE", moment)
        assert subprocess.call(command(["dies.py"])) == -signal.SIGKILL, moment
        assert bool(count_rows(query)) == has_rows, moment
    subprocess.run(command(), check=True)
    assert query("SELECT * FROM rows") == undisturbed


def test_kills_at_random_moments(command, query, undisturbed):
    chance = random.Random(0)
    for _ in range(6):
        before = count_rows(query)
        with subprocess.Popen(command(rate=200)) as run:
            while count_rows(query) == before and run.poll() is None:
                time.sleep(0.01)
            time.sleep(chance.uniform(0, 0.1))
            run.kill()
        assert run.returncode == -signal.SIGKILL
        so_far = query("SELECT * FROM rows")
        assert so_far == undisturbed[: len(so_far)]
    subprocess.run(command(), check=True)
    assert query("SELECT * FROM rows") == undisturbed


def count_rows(query):
    exists = query("SELECT 1 FROM sqlite_master WHERE name = 'rows'")
    return query("SELECT count(*) FROM rows")[0][0] if exists else 0
