import gzip
import shutil

import pytest

import okmflow
from okmflow import PipelineError
from tests.docs.test_guides import WEATHER, follow
from tests.plugins.services.jobs import CLUSTER
from tests.shell import Shell
from tests.support import ROOT


def test_the_how_to_can_be_followed(mock, tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_BROKERS", mock.address)
    (tmp_path / "weather.csv").write_bytes(gzip.decompress(WEATHER.read_bytes()))
    assert "26,115 rows to parquet-1" in follow("how-to/use-kafka", Shell(tmp_path))
    written = okmflow.run(shutil.copy(ROOT / "pipelines/kafka.yaml", tmp_path)).rows_written
    assert written == {"parquet-1": 26_115, "kafka-1": len(mock.messages("weather-alerts"))}


def test_dask_refuses_the_sink(kafka, run):
    with pytest.raises(PipelineError, match="cannot take rows from workers"):
        run(kafka, kafka, [CLUSTER | {"labels": "final"}], workers=1)
