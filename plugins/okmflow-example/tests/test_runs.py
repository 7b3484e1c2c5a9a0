"""What a user sees in the table after one run or several."""

import json
import shutil

import okmflow
import pyarrow as pa
import pytest

from okmflow_example.table import Table


@pytest.fixture
def run(tmp_path):
    """Puts these rows in a new input file, and runs the pipeline."""

    def run(*rows, fresh=False, **options):
        if rows:
            file = tmp_path / f"{len(list(tmp_path.glob('*.jsonl')))}.jsonl"
            file.write_text("".join(json.dumps(row) + "\n" for row in rows))
        pipeline = {
            "sources": [{"type": "files", "path": tmp_path / "*.jsonl"}],
            "sinks": [{"type": "sqlite", "path": tmp_path / "out.db", **options}],
            "checkpoint": {"path": tmp_path / "state"},
        }
        return okmflow.run(pipeline, fresh=fresh)

    return run


@pytest.fixture
def insert(tmp_path):
    """Gives batches straight to the table."""

    def insert(*batches):
        table = Table(tmp_path / "out.db", "rows", "writer")
        table.open()
        table.insert(dict(enumerate(batches, 1)), replace=False)
        table.close()

    return insert


def test_a_later_run_adds_rows_and_columns(run, query):
    run({"a": 1, "b": "x"})
    run({"c": [1, 2], "a": 2})
    run()
    assert query("SELECT a, b, c FROM rows") == [(1, "x", None), (2, None, "[1,2]")]


def test_names_are_never_read_as_sql(run, query):
    names = ['x"); DROP TABLE rows; --', "select", "a b", "?", "", "größe", "it's", "[x]"]
    run({names[0]: 0}, table='my "table"; --')
    run(dict.fromkeys(names, 1), table='my "table"; --')
    assert query("SELECT name FROM pragma_table_info('my \"table\"; --')") == [(n,) for n in names]
    assert query('SELECT * FROM "my ""table""; --"')[1] == (1,) * len(names)


def test_names_that_sqlite_takes_for_one_stay_apart(insert, query):
    insert(
        pa.record_batch([[1], [2], [3], [4]], names=["t", "T", "t", "nul\0"]),
        pa.record_batch({"T": [5]}),
    )
    assert query('SELECT t, "T:2", "t:3", "nul\ufffd" FROM rows') == [
        (1, 2, 3, 4),
        (None, 5, None, None),
    ]


def test_a_column_may_change_its_type(insert, query):
    insert(*(pa.record_batch({"code": [value]}) for value in (7, "007", 1.0)))
    assert query("SELECT quote(code) FROM rows") == [("7",), ("'007'",), ("1.0",)]


def test_rows_without_columns_are_rows(insert, query):
    empty = pa.record_batch({"a": [1, 2]}).select([])
    insert(pa.record_batch({"a": [1]}), empty)
    assert query("SELECT * FROM rows") == [(1,), (None,), (None,)]


def test_a_fresh_start_is_told_what_to_do_about_old_rows(run, query):
    run({"a": 1})
    with pytest.raises(okmflow.PipelineError, match="existing: keep"):
        run(fresh=True)
    run(fresh=True, existing="keep")
    assert query("SELECT a FROM rows") == [(1,), (1,)]
    run(fresh=True, existing="replace")
    run({"a": 2}, existing="replace")
    assert query("SELECT a FROM rows") == [(1,), (2,)]


def test_rows_that_the_table_refuses_wait_in_the_checkpoint(run, query):
    query("CREATE TABLE rows (a INTEGER UNIQUE)")
    with pytest.raises(okmflow.RunError, match=r"out\.db: UNIQUE constraint failed"):
        run({"a": 1}, {"a": 1})
    with pytest.raises(okmflow.PipelineError, match="holds 2 undelivered rows"):
        run(fresh=True)
    query("DROP TABLE rows")
    assert run().rows_read == 0
    assert query("SELECT a FROM rows") == [(1,), (1,)]


def test_a_file_that_is_no_database_is_left_alone(run, tmp_path):
    (tmp_path / "out.db").write_text("notes\n" * 100)
    with pytest.raises(okmflow.RunError, match="not a database"):
        run({"a": 1})
    assert (tmp_path / "out.db").read_text() == "notes\n" * 100


def test_an_old_copy_of_the_checkpoint_is_refused(run, tmp_path):
    run({"a": 1})
    shutil.copytree(tmp_path / "state", tmp_path / "old")
    run({"a": 2})
    shutil.rmtree(tmp_path / "state")
    (tmp_path / "old").rename(tmp_path / "state")
    with pytest.raises(okmflow.RunError, match="ahead of the checkpoint"):
        run({"a": 3})


def test_a_deleted_database_is_noticed(run, query, tmp_path):
    run({"a": 1})
    (tmp_path / "out.db").unlink()
    assert "lacks rows of earlier runs" in run({"a": 2}).warnings[0]
    assert query("SELECT a FROM rows") == [(2,)]
