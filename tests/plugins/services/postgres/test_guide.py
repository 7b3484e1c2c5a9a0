import gzip
import shutil

import pytest

import okmflow
from okmflow import PipelineError
from tests.docs.test_guides import WEATHER, follow
from tests.plugins.services.jobs import CLUSTER, ids
from tests.shell import Shell
from tests.support import ROOT


def test_the_how_to_can_be_followed(server, tmp_path, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", server.url())
    (tmp_path / "weather.csv").write_bytes(gzip.decompress(WEATHER.read_bytes()))
    printed = follow("how-to/use-postgresql", Shell(tmp_path))
    assert "26116|26116" in printed
    assert "warning: source postgres" not in printed
    example = shutil.copy(ROOT / "pipelines/postgres.yaml", tmp_path)
    assert okmflow.run(example).rows_written == {"postgres-1": 26_116}


def test_dask_reads_the_source_and_refuses_the_sink(server, source, sink, run, tmp_path):
    server.sql("insert into events (x) select generate_series(1, 20)")
    final = [CLUSTER | {"labels": "final"}]
    with pytest.raises(PipelineError, match="cannot take rows from workers"):
        run(source, sink, final, workers=1)
    run(source, None, final, workers=1)
    assert run(source, None, final).rows_read == 0
    assert ids(tmp_path) == list(range(1, 21))
