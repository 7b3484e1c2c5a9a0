"""The stage's part in a run on Dask, with each worker's instance made here in turn."""

import numpy as np
import pyarrow as pa
import pytest

from okmflow import PipelineError, RunError
from tests.plugins.stages.online_cluster.driver import (
    Driver,
    blobs,
    label_of_each_group,
    pieces,
    xy,
)


async def each(batches):
    for batch in batches:
        yield pa.record_batch(batch)


def shared_run(driver, shares):
    """A share is a list of batches. Returns the labelled rows, and the workers that made them."""
    assert any(driver.call("preview", pa.record_batch(one)) for share in shares for one in share)
    summaries = [driver.resumed().call("summarise", each(share)) for share in shares]
    halves = [driver.resumed().call("combine", half) for half in (summaries[:2], summaries[2:])]
    driver.call("absorb", driver.resumed().call("combine", halves))
    workers = [driver.resumed() for _ in shares]
    labelled = [
        pa.table(worker.call("label", pa.record_batch(batch)))
        for worker, share in zip(workers, shares, strict=True)
        for batch in share
    ]
    assert all(worker.checkpoint() == driver.checkpoint() for worker in workers)
    return pa.concat_tables(labelled, promote_options="permissive"), workers


def in_shares(rows, size):
    return [pieces(share, 150) for share in pieces(rows, size)]


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_shares_that_each_see_one_group_agree_on_the_clusters(scale):
    rows = blobs(2000, groups=4, shuffled=False)
    driver = Driver(k=4, labels="final", scale=scale)
    out, _ = shared_run(driver, [[], *in_shares(rows, 500), []])
    assert len(label_of_each_group(out)) == 4
    model = driver.stage.model()
    assert model.n_seen == model.weights.sum() == 2000
    assert np.average(model.centers, 0, model.weights) == pytest.approx(xy(rows).mean(axis=0))


def test_stored_rows_count_once_and_clusters_keep_their_numbers():
    driver = Driver(k=4, labels="final")
    driver.label(blobs(800, groups=4))
    before = label_of_each_group(driver.resumed(learn=False).label(blobs(groups=4)))
    for seed in 1, 2:
        driver = driver.resumed()
        out, _ = shared_run(driver, in_shares(blobs(900, 4, seed, shuffled=False), 300)[::-1])
        assert label_of_each_group(out) == before
    alone = driver.resumed(labels="live")
    assert label_of_each_group(alone.label(blobs(400, groups=4))) == before
    assert alone.stage.model().n_seen == 800 + 900 + 900 + 400


def test_a_model_file_counts_once(tmp_path):
    first = Driver(scale="standard")
    first.label(blobs())
    first.stage.model().save(tmp_path / "m")
    driver = Driver(k=None, model=tmp_path / "m", labels="final")
    shared_run(driver, in_shares(blobs(seed=1), 200))
    assert (driver.stage.model().n_seen, driver.stage.model().scale) == (1200, "standard")


def test_each_key_is_merged_from_the_shares_that_have_it():
    sites = ["p", None] * 590 + ["late"] * 20
    rows = blobs(1200, shuffled=False).append_column("site", pa.array(sites))
    driver = Driver(by="site", labels="final")
    out, _ = shared_run(driver, in_shares(rows, 300))
    assert [driver.stage.model(key).n_seen for key in ("p", "null", "late")] == [590, 590, 20]
    for site in "p", None:
        assert len(label_of_each_group(out.filter([each == site for each in sites]))) == 3
    with pytest.raises(RunError, match="`max_keys: 2`"):
        shared_run(Driver(by="site", labels="final", max_keys=2), in_shares(rows, 300))


def test_the_driver_chooses_the_features_and_reports_for_all_workers():
    rows = blobs(300).to_pydict()
    shares = [[rows], [{"z": rows["x"], **rows}], [{"x": [1.0, 2.0]}], [{"x": [3.0]}]]
    driver = Driver(labels="final")
    out, workers = shared_run(driver, shares)
    assert driver.features() == ["x", "y"]
    assert out["cluster"].null_count == sum(one.summary.rows_unlabelled for one in workers) == 3
    assert "y (3)" in driver.said()
    assert not any("lack" in worker.said() for worker in workers)


def test_novel_rows_are_numbered_across_the_shares():
    rows = blobs(1500).to_pydict()
    rows["x"][1400] = 1000.0
    driver = Driver(k=4, labels="final")
    driver.label(blobs(100))
    out, _ = shared_run(driver, in_shares(pa.record_batch(rows), 500))
    row = driver.resumed().stage.novel_rows()[0]
    assert (row.row, row.cells["x"], row.cluster) == (1501, "1000", out["cluster"][1400].as_py())


@pytest.mark.parametrize("options", [{"mode": "paper"}, {"half_life": 100}])
def test_what_depends_on_the_order_of_all_rows_is_refused(options):
    with pytest.raises(PipelineError, match=f"`{next(iter(options))}.*without Dask"):
        Driver(labels="final", **options).call("preview", blobs())
