import datetime as dt
import math
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from okmflow import PipelineError, RunError
from okmflow_plugins.services.postgres import source as source_module
from tests.live import rejects_in
from tests.plugins.services.jobs import CLUSTER, following, ids, output, until
from tests.support import wait_until

ADD = "insert into events (x) select n % 7 from generate_series(1, {}) n"


def test_each_run_reads_what_is_new_and_labels_can_be_final(server, source, run, tmp_path):
    for added in 0, 30, 0, 12:
        server.sql(ADD.format(added))
        summary = run(source, stages=[CLUSTER | {"labels": "final"}])
        assert (summary.rows_read, summary.warnings) == (added, [])
    assert ids(tmp_path) == list(range(1, 43))
    assert output(tmp_path)["cluster"].null_count == 0


@pytest.mark.parametrize("early", ["insert", "nextval", "prepared"])
def test_a_row_that_commits_late_is_waited_for(
    server, source, run, tmp_path, monkeypatch, caplog, early
):
    monkeypatch.setattr(source_module, "_QUIET_SECONDS", 0)
    server.sql("create view recent as select * from events")
    with ThreadPoolExecutor() as pool, server.connect(autocommit=True) as late:
        late.execute("begin; select nextval('events_id_seq')" if early == "nextval" else "begin")
        if early != "nextval":
            late.execute(ADD.format(1))
        server.sql(ADD.format(2))
        running = pool.submit(run, source | {"table": "recent" if early == "insert" else "events"})
        wait_until(lambda: f"process {late.info.backend_pid} on events" in caplog.text)
        if early == "nextval":
            late.execute("insert into events values (1, 0)")
        if early == "prepared":
            late.execute("prepare transaction 'late'")
            wait_until(lambda: running.done() or "a prepared one" in caplog.text)
        late.execute("commit prepared 'late'" if early == "prepared" else "commit")
    assert running.result().rows_read == 3
    assert ids(tmp_path) == [1, 2, 3]


def test_the_wait_is_bounded_and_loses_nothing(server, source, run, tmp_path):
    with server.connect() as late:
        late.execute(ADD.format(1))
        server.sql(ADD.format(1))
        with pytest.raises(RunError, match=f"gave up .* process {late.info.backend_pid} on events"):
            run(source | {"wait": "0.05s"})
    run(source)
    assert ids(tmp_path) == [1, 2]


@pytest.mark.parametrize("key", ["primary key", ""])
def test_a_later_row_with_the_last_cursor_value_is_read(server, source, run, tmp_path, key):
    server.sql(f"create table daily (id int {key}, day date)")
    for id_ in 5, 3, 8, *[3] * (not key):
        server.sql("insert into daily values (%s, '2024-05-01')", id_)
        assert run(source | {"table": "daily", "cursor": "day"}).rows_read == 1
    assert ids(tmp_path) == [5, 3, 8, *[3] * (not key)]


@pytest.mark.parametrize(
    ("column", "warning"),
    [
        ("timestamptz default now()", "does not come from a sequence"),
        ("int generated always as identity (cache 20)", "CACHE 1"),
        ("int default null", "is null are never read"),
        ("serial", None),
    ],
)
def test_a_cursor_that_can_miss_rows_is_warned_about(server, source, run, column, warning):
    server.sql(f"create table t (c {column}); insert into t default values")
    warnings = run(source | {"table": "t", "cursor": "c"}).warnings
    assert warning in " ".join(warnings) if warning else not warnings


def test_a_table_that_starts_again_is_warned_about(server, source, run):
    server.sql(ADD.format(5))
    run(source)
    server.sql("truncate events restart identity;" + ADD.format(2))
    assert "read up to 5" in run(source).warnings[0]


def test_values_arrive_as_they_are(server, source, run, tmp_path):
    values = {
        "0.1::float8 + 0.2::float8": 0.1 + 0.2,
        "'-infinity'::float4": -math.inf,
        "12345678901234567890.123456789::numeric(40,9)": Decimal("12345678901234567890.123456789"),
        "1.10::numeric": "1.10",
        "'2024-03-01 12:00:00.000001+05:45'::timestamptz": dt.datetime(
            2024, 3, 1, 6, 15, 0, 1, dt.UTC
        ),
        "'2024-03-01 12:00'::timestamp": dt.datetime(2024, 3, 1, 12),
        "'2024-03-01'::date": dt.date(2024, 3, 1),
        "'23:59:59.5'::time": dt.time(23, 59, 59, 500000),
        "'1 month 2 hours'::interval": "P1MT2H",
        "array[1.5, null]::float8[]": [1.5, None],
        "array['a,\"b', 'NULL', null, '']": ['a,"b', "NULL", None, ""],
        "array[true, false]": [True, False],
        "'{}'::int[]": [],
        "null::int[]": None,
        "'{\"a\":  1e400}'::json": '{"a":  1e400}',
        "'\\x00ff'::bytea": b"\0\xff",
        "''": "",
        "null::text": None,
        "E'a\\r\\n\\\\.\\n\"%s'": 'a\r\n\\.\n"%s',
    }
    columns = ", ".join(f"{each} as c{n}" for n, each in enumerate(values))
    query = f"select E'\\uFEFF' as mark, 1 as id, 'nan'::float8 as nan, {columns};"
    run(source | {"table": None, "query": query})
    [(mark, _, nan, *read)] = map(dict.values, output(tmp_path).to_pylist())
    assert (mark, math.isnan(nan), read) == ("\ufeff", True, list(values.values()))


@pytest.mark.parametrize(
    "value", ["'infinity'::date", "'nan'::numeric(5,2)", "'{{1},{2}}'::int[]", "'24:00'::time"]
)
def test_a_value_that_arrow_cannot_hold_is_rejected(server, source, run, tmp_path, value):
    server.sql(f"create table t as select 2 as id, {value} as v; insert into t values (1), (3)")
    run(source | {"table": "t"})
    [reject] = rejects_in(tmp_path / "state")
    assert ids(tmp_path) == [1, 3]
    assert "cast the column to text" in reject["reason"]


def test_a_misspelt_name_is_explained(source, run):
    with pytest.raises(PipelineError, match="Did you mean 'id'"):
        run(source | {"cursor": "ID"})
    with pytest.raises(RunError, match='"event" does not exist'):
        run(source | {"table": "event"})


def test_a_query_that_fails_midway_is_not_taken_for_the_end(server, source, run):
    server.sql(ADD.format(9))
    with pytest.raises(RunError, match="division by zero"):
        run(source | {"table": None, "query": "select id, 1 / (id - 5) as y from events"})


@pytest.mark.asyncio
async def test_a_stop_interrupts_a_slow_query(server, source, tmp_path):
    slow = {"table": None, "query": "select 1 as id from pg_sleep(600)"}
    sleeping = "select from pg_stat_activity where wait_event = 'PgSleep'"
    count = f"select count(*) from ({sleeping}) s"
    async with following(tmp_path, source | slow):
        await until(lambda: server.sql(count) == [(1,)])
    assert server.sql(count) == [(0,)]
