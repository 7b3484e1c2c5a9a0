"""A Delta table and plain Parquet parts must not share a folder."""

import shutil

import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

import okmflow
from tests.support import ROOT


def test_the_example_keeps_apart_from_the_quickstart(tmp_path):
    shutil.copytree(ROOT / "pipelines/data", tmp_path / "data")
    for name in "delta", "quickstart":
        okmflow.run(shutil.copy(ROOT / f"pipelines/{name}.yaml", tmp_path))
    assert DeltaTable(tmp_path / "out/delta").count() == 214
    assert pq.read_table(tmp_path / "out/weather").num_rows == 26_115


@pytest.mark.parametrize(("first", "second"), [("delta", "parquet"), ("parquet", "delta")])
def test_a_table_and_plain_parts_in_one_folder_are_warned_of(run, first, second):
    rows = {"type": "generate", "rows": 3}
    assert run(rows, {"type": first, "path": "out"}).warnings == []
    options = {"existing": "keep"} if second == "parquet" else {}
    [warning] = run(rows, {"type": second, "path": "out", **options}, fresh=True).warnings
    assert "a vacuum may delete" in warning
