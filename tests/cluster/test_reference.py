"""`paper` mode against the plain version of Algorithm 1, row by row."""

import numpy as np
import pytest

from okmflow import OnlineCluster
from okmflow_plugins.sources.generate import generate
from tests.cluster.exact import bursts, line_streams
from tests.cluster.inside import peek, shrink
from tests.cluster.reference import Algorithm1

pytestmark = pytest.mark.filterwarnings("ignore::okmflow.cluster.GrowthWarning")

STREAMS = line_streams(180) | {
    "blobs in 5 dimensions": generate(features=5, rows=400),
    "bursts in 3 dimensions": bursts(8, 40, features=3),
    "a grid, full of ties": np.random.default_rng(0).integers(7, size=(300, 2)) * 1.0,
}


@pytest.mark.parametrize("constants", [(4, 25.0), (0, 0.5)], ids=["the paper's", "small"])
@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("name", STREAMS)
def test_every_step_agrees(name, k, constants):
    model = shrink(OnlineCluster(k, "paper", seed=k), *constants)
    plain = Algorithm1(k, 0.05, k, *constants)
    for row in STREAMS[name].tolist():
        center_id, loss = plain.step(tuple(row))
        result, state = model.update([row]), peek(model)
        assert result.center_id[0] == center_id
        assert result.online_loss[0] == pytest.approx(loss, rel=1e-12, abs=0)
        assert model.centers.tolist() == [list(point) for point in plain.points]
        assert state.Z.tolist() == [list(point) for point in plain.k_centers.Z]
        assert pytest.approx((plain.R, plain.F), rel=1e-12, abs=0) == (state.R, state.F)
