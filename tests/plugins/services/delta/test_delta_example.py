import shutil

import pyarrow.parquet as pq
from deltalake import DeltaTable

import okmflow
from tests.support import ROOT


def test_the_example_keeps_apart_from_the_quickstart(tmp_path):
    shutil.copytree(ROOT / "pipelines/data", tmp_path / "data")
    for name in "delta", "quickstart":
        okmflow.run(shutil.copy(ROOT / f"pipelines/{name}.yaml", tmp_path))
    assert DeltaTable(tmp_path / "out/delta").count() == 214
    assert pq.read_table(tmp_path / "out/weather").num_rows == 26_115
