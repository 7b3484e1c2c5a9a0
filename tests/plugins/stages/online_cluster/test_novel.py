"""The most novel rows, which the report shows."""

import numpy as np
import pyarrow as pa

from tests.plugins.stages.online_cluster.driver import Driver, blobs, pieces


def test_the_most_novel_rows_are_kept_whatever_the_batches():
    rows = blobs(2000)
    whole, driver = Driver(), Driver()
    novelty = whole.label(rows)["novelty"].to_numpy()
    for batch in pieces(rows, 300):
        driver.label(batch)
        driver = driver.resumed()
    kept = driver.stage.novel_rows()
    assert kept == whole.stage.novel_rows()
    assert [row.row - 1 for row in kept] == np.argsort(-novelty, kind="stable")[:20].tolist()
    assert all(float(row.cells["x"]) == rows["x"][row.row - 1].as_py() for row in kept)


def test_a_kept_row_is_bounded_and_shows_its_own_values():
    driver = Driver(by="group", features=["x", "y"])
    driver.label(blobs())
    far = {"x": [None, 900.0], "y": [0, 0], "group": ["g1"] * 2, "version": ["", "1.0"]}
    far |= {"note": ["", "long " * 1000], "day": pa.array([0, 2**30], pa.date32())}
    far |= {"days": pa.array([[], [2**30]], pa.list_(pa.date32()))}
    driver.label(far | {f"more{number}": [0, 1] for number in range(100)})
    row = driver.stage.novel_rows("g1")[0]
    assert (row.row, row.cells["x"], row.cells["version"]) == (201, "900", "1.0")
    assert len(row.cells) == 24
    assert max(map(len, row.cells.values())) == 81
    assert all(other.cells["group"] == "g0" for other in driver.stage.novel_rows("g0"))
