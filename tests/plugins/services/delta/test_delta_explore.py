"""`explore` reads a Delta folder as its table."""

import json
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import okmflow
from tests.cli.in_process import command

KEPT = list(range(20, 100))


def write_table(place, **options):
    """Its files hold deleted rows, and others twice."""
    rows = pa.table({"n": range(100), "x": [0.5, 9.5] * 50, "side": ["a", "b"] * 50})
    write_deltalake(place, rows, partition_by="side", **options)
    DeltaTable(place, **options).delete("n < 20")


@pytest.fixture(autouse=True)
def in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("table")


def test_the_command_and_the_pipeline_that_it_saves(tmp_path):
    command("explore", "table/", "-k", 2, "-o", "rows.parquet", "--save-pipeline", "jobs/job.yaml")
    explored = pq.read_table("rows.parquet")
    assert sorted(explored["n"].to_pylist()) == KEPT
    assert okmflow.run("jobs/job.yaml").warnings == []
    assert pq.read_table("jobs/out/job")["cluster"] == explored["cluster"]


def test_a_drafted_pipeline_reads_the_table():
    command("new", "pipeline", "job.yaml", "--from", "table")
    assert okmflow.run("job.yaml").rows_read == len(KEPT)


def test_the_function(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for path in tmp_path / "table", "~/table":
        assert sorted(okmflow.explore(path, 2).table["n"].to_pylist()) == KEPT


def test_a_table_in_a_bucket(bucket, capfd):
    write_table(f"{bucket}/table", storage_options={"allow_http": "true"})
    command("explore", f"{bucket}/table", "-k", 2, "--json")
    assert json.loads(capfd.readouterr().out)["rows"] == len(KEPT)


def test_without_the_extra_it_stops(monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(okmflow.PipelineError, match=r'pip install "okmflow\[delta\]"'):
        command("explore", "table")
