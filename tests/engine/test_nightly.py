import shutil

import pyarrow.parquet as pq

import okmflow
from tests.support import ROOT


def test_the_nightly_example_labels_each_new_file_once(tmp_path):
    pipeline = shutil.copy(ROOT / "pipelines/nightly.yaml", tmp_path)
    days = shutil.copytree(ROOT / "pipelines/data/weather-by-day", tmp_path / "data/weather-by-day")
    late = (days / "2013-07-02.parquet").rename(tmp_path / "late.parquet")
    first = okmflow.run(pipeline).rows_read
    late.rename(days / late.name)
    assert [okmflow.run(pipeline).rows_read for _ in range(2)] == [214 - first, 0]
    labelled, given = pq.read_table(tmp_path / "out/nightly"), pq.read_table(days)
    order = [("time_hour", "ascending"), ("origin", "ascending")]
    assert labelled.select(given.column_names).sort_by(order) == given.sort_by(order)
    assert set(labelled["cluster"].drop_null().to_pylist()) == {0, 1, 2, 3}
