import datetime as dt
import math
import shutil
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from okmflow import PipelineError, RunError
from tests.live import rejects_in

NOON = dt.datetime(2024, 3, 1, 12, 0, 0, 1)


@pytest.fixture
def write(run, sink, tmp_path):
    """Adds a file of these columns to the job's input, and runs it."""
    (folder := tmp_path / "in").mkdir()

    def write(columns=None, fresh=False, **options):
        if columns:
            pq.write_table(pa.table(columns), folder / f"{len(list(folder.iterdir()))}.parquet")
        return run({"type": "parquet", "path": "in"}, sink | options, fresh=fresh)

    return write


def test_a_new_table_holds_every_value_as_it_is(server, write):
    same = [
        0.1 + 0.2,
        -math.inf,
        2**63 - 1,
        True,
        Decimal("12345678901234567890.123456789012345678901"),
        NOON,
        NOON.replace(tzinfo=dt.timezone(dt.timedelta(hours=-7))),
        NOON.date(),
        NOON.time(),
        dt.timedelta(days=-3, microseconds=1),
        b"\0\xff",
        "",
        "\\N",
        "'); drop table events; --\r\n\\.\n\"",
        [1.5, None],
        ['a,"b\\', "NULL", None, ""],
        [b"\0"],
        [[1], [2, 3]],
        {"a": 2**60, "b": "\\u0000"},
    ]
    columns = {f"c{n}": [value, None] for n, value in enumerate(same)}
    columns["big"] = pa.array([2**64 - 1, None], pa.uint64())
    columns["category"] = pa.array(["a", None]).dictionary_encode()
    columns["vector"] = pa.array([[0.5, 1], [2, 3]], pa.list_(pa.float32(), 2))
    columns["uuid"] = pa.array([UUID(int=7).bytes, None], pa.uuid())
    write(columns | {"inner": [{"x": math.nan}, None], "nan": [math.nan, None]})
    with server.connect() as connection:
        connection.execute("set extra_float_digits = 3")
        (*first, nan), second = connection.execute("select * from labelled").fetchall()
    assert first == [*same, 2**64 - 1, "a", [0.5, 1], UUID(int=7), {"x": "NaN"}]
    assert math.isnan(nan)
    assert [value for value in second if value is not None] == [[2, 3]]


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("numeric(5,2)", 1.005),
        ("numeric(5,2)", "1.005"),
        ("real", 0.1 + 0.2),
        ("float8", 2**53 + 1),
        ("int", 1.5),
        ("int", math.nan),
        ("smallint", 70_000),
        ("varchar(2)", "ab "),
        ("timestamp", NOON.replace(tzinfo=dt.UTC)),
        ("timestamp", "2024-03-01T12:00+02:00"),
        ("timestamptz", NOON),
        ("timestamp(0)", NOON),
        ("timestamp", pa.scalar(1, pa.timestamp("ns"))),
        ("timestamptz", "2024-03-01T12:00:00.000000001Z"),
        ("date", NOON),
        ("real[]", [0.1 + 0.2]),
        ("jsonb", "{"),
        ("int not null", pa.scalar(None, pa.int64())),
    ],
)
def test_a_value_that_would_change_stops_the_run_before_its_commit(server, write, column, value):
    server.sql(f"create table labelled (v {column})")
    with pytest.raises(RunError, match="the column 'v'"):
        write({"v": [value]})
    assert server.sql("select count(*) from labelled") == [(0,)]
    server.sql("drop table labelled; create table labelled (v text)")
    assert write().rows_read == 1


def test_other_types_are_filled_with_the_values_that_they_hold(server, write):
    server.sql(
        "create table labelled (n serial, a int, b numeric(5,2), c timestamptz, d jsonb, e jsonb)"
    )
    write({"e": [[1, 2]], "a": [3.0], "b": [1.5], "c": ["2024-03-01T12:00Z"], "d": ['{"k":1}']})
    noon = dt.datetime(2024, 3, 1, 12, tzinfo=dt.UTC)
    assert server.sql("select * from labelled") == [(1, 3, Decimal("1.5"), noon, {"k": 1}, [1, 2])]


def test_a_row_with_nul_is_rejected(server, write, tmp_path):
    write({"id": [1, 2, 3, 4], "a": ["a\0", "b", None, ""], "b": [None, {"k": "\0"}, None, None]})
    assert server.sql("select id from labelled") == [(3,), (4,)]
    assert ["NUL" in reject["reason"] for reject in rejects_in(tmp_path / "state")] == [True] * 2


def test_names_are_quoted(server, write, run, source, tmp_path):
    table, column = 'public."Odd.""%s; --"', 'x" int); drop table events; --%s $1'
    write({column: [1, None]}, table=table)
    assert server.sql(f"select * from {table}") == [(1,), (None,)]
    with pytest.raises(RunError, match="1 to 63 bytes"):
        write({"é" * 32: [1]}, table=table)
    shutil.rmtree(tmp_path / "state")
    assert run(source | {"table": table, "cursor": column}).rows_read == 1


def test_only_its_own_table_is_altered(server, write):
    write({"x": [1], "later": [None]})
    write({"x": [1.5], "later": ["a"]})
    assert server.sql("select * from labelled") == [(1.0, None), (1.5, "a")]
    server.sql("comment on table labelled is null")
    with pytest.raises(RunError, match=r'no column .y.* add "y" bigint'):
        write({"y": [1]})


def test_large_whole_numbers_are_not_widened_to_floats(write):
    write({"x": [2**53 + 1]})
    with pytest.raises(RunError, match="too large for a float"):
        write({"x": [1.5]})


def test_rows_that_a_constraint_refuses_wait(server, write):
    server.sql("create table labelled (id int constraint small check (id < 2))")
    with pytest.raises(RunError, match="2 rows of this load wait"):
        write({"id": [1, 2]})
    with pytest.raises(PipelineError, match="2 undelivered rows"):
        write(fresh=True)
    server.sql("alter table labelled drop constraint small")
    write()
    assert server.sql("select * from labelled") == [(1,), (2,)]


def test_starting_over_does_not_double_rows_unasked(server, write):
    write({"id": [1]})
    with pytest.raises(PipelineError, match="existing: keep"):
        write(fresh=True)
    server.sql("truncate labelled")
    write(fresh=True)
    write(fresh=True, existing="keep")
    assert server.sql("select * from labelled") == [(1,), (1,)]


def test_a_state_or_a_database_from_a_backup_is_noticed(server, write, tmp_path):
    write({"id": [1]})
    shutil.copytree(tmp_path / "state", tmp_path / "backup")
    write({"id": [2]})
    server.sql("update okmflow_checkpoints set checkpoint = checkpoint - 1")
    assert "lacks rows of earlier runs" in write({"id": [3]}).warnings[0]
    shutil.rmtree(tmp_path / "state")
    (tmp_path / "backup").rename(tmp_path / "state")
    with pytest.raises(RunError, match="this checkpoint does not know"):
        write()
    assert server.sql("select * from labelled") == [(1,), (2,), (3,)]
