import sqlite3
from contextlib import closing

from okmflow.testing import check_sink

from okmflow_example.sink import SqliteSink


def read_ids(folder):
    with closing(sqlite3.connect(folder / "out.db")) as db:
        if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'rows'").fetchall():
            return []
        return [id for (id,) in db.execute("SELECT id FROM rows")]


def test_each_row_arrives_exactly_once():
    check_sink(SqliteSink, {"path": "out.db"}, read_ids=read_ids, exactly_once=True)
