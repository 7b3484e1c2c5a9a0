"""A crash, or a full disk, at every step of the commit protocol.

A killed process leaves behind exactly what its files held at that moment. So one run, whose folder
is copied before each step, gives the remains of every crash. Each copy is put back and resumed,
and the resumed run is copied in the same way, for a second crash during or after recovery.
"""

import errno
import itertools
import os
import re
import shutil
import sqlite3
from contextlib import contextmanager
from functools import partial

import pytest

import okmflow
from okmflow.engine.conveyor import Conveyor
from okmflow.state import Store
from tests.engine.outcome import Outcome, drifting_rows, published, write_csv, write_job

ROWS = 200


@pytest.fixture(autouse=True)
def lockstep(monkeypatch):
    """Small batches with a checkpoint after each, so that the steps do not depend on the clock."""
    monkeypatch.setattr("okmflow_plugins.sources.files.text_file._READ_BYTES", 1000)
    monkeypatch.setattr("okmflow_plugins.sources.files.share_reader._JOINED_BYTES", 1)
    monkeypatch.setattr(os, "fsync", lambda _: None)  # still a step, but not worth the wait
    put = Conveyor.put

    async def put_and_commit(self, source, batch):
        await put(self, source, batch)
        await self.checkpoint()

    monkeypatch.setattr(Conveyor, "put", put_and_commit)


@contextmanager
def before_each_step(action):
    """Call `action` before whatever makes a write durable, or changes a name on the disk."""

    def stepping(name, function):
        def step(*arguments, **options):
            action(name)
            return function(*arguments, **options)

        return step

    class Connection(sqlite3.Connection):
        def execute(self, statement, *values):
            if statement == "COMMIT":
                action("commit")
            return super().execute(statement, *values)

    with pytest.MonkeyPatch.context() as patch:
        for name in "fsync", "rename", "replace", "unlink", "mkdir", "rmdir":
            patch.setattr(os, name, stepping(name, getattr(os, name)))
        patch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Connection))
        yield


def copy_of(folder):
    paths = sorted(folder.rglob("*"))
    return tuple((path, path.read_bytes() if path.is_file() else None) for path in paths)


def put_back(folder, copy):
    shutil.rmtree(folder)
    folder.mkdir()
    for path, content in copy:
        path.mkdir() if content is None else path.write_bytes(content)


def kind_of(folder):
    """What the folder holds, apart from random names and the count of checkpoints."""
    saved = Store(folder / "state").load()
    entries = [(owner, key, len(value)) for owner in saved for key, value in saved[owner].items()]
    files = [
        (re.sub(r"[0-9a-f]{16}", "", str(path)), len(content or b""))
        for path, content in copy_of(folder)
        if not path.name.startswith(("checkpoint.sqlite", "holder"))
    ]
    return (*sorted(entry for entry in entries if entry[1] != "checkpoints"), *sorted(files))


def prepared(tmp_path, labels):
    """A job that publishes one part on the way and one at the end, and its untroubled outcome."""
    write_csv(tmp_path / "in.csv", drifting_rows(0, ROWS), bad_every=50)
    folder = tmp_path / "job"
    pipeline = write_job(folder, ["../in.csv"], labels=labels, every="1h", roll="4kB")
    start = copy_of(folder)
    okmflow.run(pipeline)
    expected = Outcome.of(folder)
    assert (len(expected.rows), len(expected.rejects), expected.litter) == (ROWS - 4, 4, [])
    assert len(list(folder.glob("out/*.parquet"))) == 2
    put_back(folder, start)
    return pipeline, expected


def remains_of_crashes(pipeline):
    """Run to the end, and return what a crash before each step would have left."""
    remains = {}
    with before_each_step(lambda step: remains.setdefault(copy_of(pipeline.parent), step)):
        okmflow.run(pipeline)
    return remains


@pytest.mark.parametrize("labels", ["live", "final"])
def test_a_crash_at_any_step_and_in_any_recovery_changes_nothing(tmp_path, labels):
    pipeline, expected = prepared(tmp_path, labels)
    folder = pipeline.parent
    first_crashes = remains_of_crashes(pipeline)
    assert {"fsync", "commit", "rename", "unlink"} <= set(first_crashes.values())

    def resume(copy, run, *history):
        put_back(folder, copy)
        assert expected.begins_with(published(folder)), history
        result = run(pipeline)
        assert Outcome.of(folder).differences(expected) == [], history
        return result

    second_crashes = {}
    for copy, step in first_crashes.items():
        for later, later_step in resume(copy, remains_of_crashes, step).items():
            put_back(folder, later)
            second_crashes.setdefault(kind_of(folder), (later, step, later_step))
    for copy, *history in second_crashes.values():
        resume(copy, okmflow.run, *history)
    assert len(second_crashes) > len(first_crashes) > 20


def test_a_full_disk_at_any_step_is_a_clear_error_and_the_next_run_completes(tmp_path):
    pipeline, expected = prepared(tmp_path, "live")
    folder, start, errors = pipeline.parent, copy_of(pipeline.parent), []
    for room in itertools.count():
        steps = itertools.count()

        def fill_up(step, room=room, steps=steps):
            if step not in ("unlink", "rmdir") and next(steps) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        put_back(folder, start)
        try:
            with before_each_step(fill_up):
                okmflow.run(pipeline)
            break
        except okmflow.RunError as error:
            errors.append(str(error))
        okmflow.run(pipeline)
        assert Outcome.of(folder).differences(expected) == [], errors[-1]
    assert len(errors) > 20
    assert all("No space left" in error and str(folder) in error for error in errors)
