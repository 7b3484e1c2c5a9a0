"""The `delta` source, on real tables."""

import datetime
import decimal
import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import okmflow
from okmflow import RunError
from okmflow.plugin import Sink
from okmflow.testing import check_source
from okmflow_plugins.services.delta.source import DeltaSource


@pytest.fixture
def table(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def read(tmp_path, table):
    """Runs one job again and again, and gives the rows of that run."""

    def run(path=table, each=lambda sink: None, **options):
        rows = []

        class Collecting(Sink):
            type_name = "collecting"

            async def write(self, batch):
                rows.extend(batch.to_pylist())
                each(self)

        pipeline = {
            "sources": [{"type": "delta", "name": "in", "path": str(path), **options}],
            "sinks": [{"type": "collecting"}],
            "checkpoint": {"path": str(tmp_path / "state")},
        }
        okmflow.run(pipeline, plugins=[Collecting])
        return sorted(rows, key=lambda row: row["n"])

    return run


def append(table, *numbers, **options):
    write_deltalake(table, pa.table({"n": numbers}), mode="append", **options)


def numbers(rows):
    return [row["n"] for row in rows]


def commit(table, *actions):
    path = table / f"_delta_log/{DeltaTable(table).version() + 1:020}.json"
    path.write_text("\n".join(map(json.dumps, actions)))


def test_the_snapshot_and_then_only_what_is_added(read, table):
    append(table, 0, 1)
    append(table, 2)
    DeltaTable(table).delete("n = 1")
    assert numbers(read()) == [0, 2]
    append(table, 3)
    DeltaTable(table).optimize.compact()
    write_deltalake(table, pa.table({"n": [4], "x": ["new"]}), mode="append", schema_mode="merge")
    assert read() == [{"n": 3, "x": None}, {"n": 4, "x": "new"}]
    assert read() == []


@pytest.mark.parametrize("where", ["on a disk", "in a bucket"])
def test_partition_values_come_back_from_the_snapshot_and_from_the_log(read, table, where, request):
    options = {}
    if where == "in a bucket":
        table = f"{request.getfixturevalue('bucket')}/table"
        options = {"storage_options": {"allow_http": "true"}}
    values = {
        "text": "a/b %2F é",
        "number": -1,
        "flag": True,
        "day": datetime.date(2026, 1, 5),
        "price": decimal.Decimal("1.50"),
        "at": datetime.datetime(2026, 1, 5, 1, 2, 3, 4, datetime.UTC),
    }
    rows = [{"n": 0} | values, {"n": 1} | dict.fromkeys(values)]
    for _ in range(2):
        data = pa.Table.from_pylist(rows)
        write_deltalake(table, data, mode="append", partition_by=list(values), **options)
        assert read(table) == rows


@pytest.mark.parametrize("ahead", [2_000, 1 << 20], ids=["by ranges", "whole"])
def test_objects_are_read_whole_or_by_ranges(read, bucket, proxy, monkeypatch, ahead):
    monkeypatch.setattr("okmflow_plugins.services.delta.fetching._REQUEST_BYTES", 3_000)
    monkeypatch.setattr("okmflow_plugins.services.delta.fetching._BYTES_AHEAD", ahead)
    rows = pa.table({"n": range(6_000), "k": [n % 3 for n in range(6_000)]})
    write_deltalake(
        path := f"{bucket}/table", rows, partition_by="k", storage_options={"allow_http": "true"}
    )
    proxy.requests.clear()
    assert read(path) == rows.to_pylist()
    ranges = [(each.path, each.headers["range"]) for each in proxy.requests if "k%3D" in each.path]
    assert len(ranges) > 9
    assert ahead == 2_000 or len(set(ranges)) == len(ranges)


def test_small_files_are_joined_and_a_stop_among_them_loses_nothing(read, table, monkeypatch):
    monkeypatch.setattr("okmflow_plugins.services.delta.reading._LEAST_BATCH_BYTES", 40)
    for number in range(12):
        append(table, number, number + 100)
    check_source(DeltaSource, {"path": str(table)})
    batches = []
    assert len(read(each=batches.append)) == 24
    assert 1 < len(batches) <= 6


def test_following_sees_a_new_version(read, table, monkeypatch):
    monkeypatch.setattr("okmflow_plugins.services.delta.source._POLL_SECONDS", 0.01)
    append(table, 0)
    steps = [lambda sink: sink.context.stopping.set(), lambda _: append(table, 1)]
    assert numbers(read(follow=True, each=lambda sink: steps.pop()(sink))) == [0, 1]


CHANGES = {
    "update": lambda table: DeltaTable(table).update({"n": "7"}, predicate="n = 0"),
    "delete": lambda table: DeltaTable(table).delete("n = 0"),
    "overwrite": lambda table: write_deltalake(table, pa.table({"n": [7]}), mode="overwrite"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_stops_it_until_told_to_skip(read, table, change):
    append(table, 0, 1)
    read()
    append(table, 2)
    CHANGES[change](table)
    append(table, 3)
    with pytest.raises(RunError, match=r"version 2 .* `skip_changes: true`"):
        read()
    assert numbers(read(skip_changes=True)) == [2, 3]


def vacuum(table):
    DeltaTable(table).optimize.compact()
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)


def clean_the_log(table):
    append(table, 2)
    DeltaTable(table).create_checkpoint()
    for version in 0, 1:
        (table / f"_delta_log/{version:020}.json").unlink()


def make_anew(table):
    shutil.rmtree(table)
    for number in range(3):
        append(table, number)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (vacuum, "was vacuumed"),
        (clean_the_log, "cleaned from its log"),
        (make_anew, "not the table"),
    ],
)
def test_rows_that_are_gone_stop_it(read, table, loss, words):
    append(table, 0)
    read()
    append(table, 1)
    loss(table)
    with pytest.raises(RunError, match=f"{words}.*--fresh"):
        read()


def test_deletion_vectors_stop_it_only_once_they_hide_rows(read, table, tmp_path):
    append(table, *range(30), configuration={"delta.enableDeletionVectors": "true"})
    assert len(read()) == 30
    actions = map(json.loads, (table / f"_delta_log/{0:020}.json").read_text().splitlines())
    [add] = [action["add"] for action in actions if "add" in action]
    vector = {"storageType": "i", "sizeInBytes": 34, "cardinality": 1}
    vector["pathOrInlineDv"] = "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg00000"  # hides row 0
    remove = {"path": add["path"], "dataChange": True}
    commit(table, {"remove": remove}, {"add": add | {"deletionVector": vector}})
    with pytest.raises(RunError, match="updates or deletes"):
        read()
    shutil.rmtree(tmp_path / "state")
    with pytest.raises(RunError, match="deletion vectors"):
        read()


def test_what_is_no_table_that_it_can_read_is_named(read, table):
    table.mkdir()
    pq.write_table(pa.table({"n": [1]}), table / "plain.parquet")
    with pytest.raises(RunError, match="no Delta table"):
        read()
    with pytest.raises(okmflow.PipelineError, match="Rename the folder"):
        read(table / "a%20b")
    both = {"type": "delta", "path": str(table)}
    with pytest.raises(okmflow.PipelineError, match="its own rows"):
        okmflow.run({"sources": [both], "sinks": [both], "checkpoint": False})
    append(table, 0, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(RunError, match="feature columnMapping"):
        read()
