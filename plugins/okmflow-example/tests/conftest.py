import sqlite3
from contextlib import closing

import pytest


@pytest.fixture
def query(tmp_path):
    """Runs one statement on out.db."""

    def run(statement):
        with closing(sqlite3.connect(tmp_path / "out.db", timeout=60)) as db, db:
            return db.execute(statement).fetchall()

    return run
