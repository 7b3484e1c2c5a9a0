"""What users meet in `paper` mode, whose state grows with the input."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

import okmflow
from okmflow import OnlineCluster
from okmflow.cluster import GrowthWarning
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.peers import keep_everything
from tests.support import ROOT, okmflow_command


def test_a_model_warns_once_and_keeps_every_row():
    rows = generate(features=4, rows=2000)

    def learn():
        model = OnlineCluster(3, "paper")
        for batch in np.split(rows, 4):
            model.update(batch)
        return model

    with pytest.warns(GrowthWarning, match="grows") as warnings:
        model = learn()
    assert len(warnings) == 1
    assert model.max_centers == 250_000
    assert model.n_centers > 0.99 * len(rows)
    assert model.total_loss == pytest.approx(keep_everything(rows).sum(), rel=0.01)


def test_a_run_stops_at_max_centers_and_goes_on_once_it_is_raised(tmp_path):
    def run(name, rows, max_centers):
        stage = {"type": "online_cluster", "k": 3, "mode": "paper", "max_centers": max_centers}
        okmflow.run(
            {
                "sources": [{"type": "generate", "rows": rows}],
                "stages": [stage],
                "sinks": [{"type": "parquet", "path": str(tmp_path / name)}],
                "checkpoint": {"path": str(tmp_path / f"{name} state")},
            }
        )
        return pq.read_table(tmp_path / name)

    run("stopped", 200, max_centers=300)
    with pytest.raises(okmflow.RunError, match=r"max_centers: 300.*Raise it"):
        run("stopped", 900, max_centers=300)
    assert run("stopped", 900, max_centers=1000) == run("unbroken", 900, max_centers=1000)


def test_the_example_runs_on_the_geometric_stream_and_warns_once():
    done = okmflow_command("run", ROOT / "pipelines/paper.yaml")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("grows with the input") == 1
    values = [json.loads(line)["x1"] for line in done.stdout.splitlines()]
    np.testing.assert_allclose(values, 1.7 ** np.arange(560))
