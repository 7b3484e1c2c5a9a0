"""A model for each key."""

from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from okmflow import PipelineError, RunError
from okmflow_plugins.stages.online_cluster.keys import group_rows
from tests.plugins.stages.online_cluster.driver import ADDED, Driver, blobs, pieces


def with_keys(*columns):
    rows = blobs(len(columns[0])).drop_columns("group")
    for name, column in zip("ab", columns, strict=False):
        rows = rows.append_column(name, pa.array(column))
    return rows


def seen(driver):
    return {each["key"]: each["n_seen"] for each in driver.call("describe")["keys"]}


@pytest.mark.parametrize("scale", ["none", "standard"])
def test_a_key_gets_what_it_would_get_alone(scale):
    keys = np.random.default_rng(0).choice(["p", "q", "r", None], 1500, p=[0.7, 0.2, 0.02, 0.08])
    rows = with_keys(keys)
    rows = rows.set_column(0, "x", pc.if_else(np.arange(1500) % 50 == 7, None, rows["x"]))
    driver, parts = Driver(by="a", scale=scale, max_centers=16), []
    for batch in pieces(rows, 400):
        parts.append(driver.label(batch))
        driver = driver.resumed()
    for key in "p", "q", "r", None:
        alone = Driver(scale=scale, max_centers=16).label(rows.filter(keys == key))
        assert pa.concat_tables(parts).filter(keys == key) == alone


def test_several_columns_make_one_key_and_are_no_features():
    driver = Driver(by=["a", "b"])
    driver.label(with_keys(["p", "p", "p,q", None, "p", "null"], [1, 2, 1, 1, 1, 1]))
    assert seen(driver) == {"p,1": 2, "p,2": 1, '["p,q", "1"]': 1, "null,1": 1, '["null", "1"]': 1}
    assert driver.features() == ["x", "y"]
    for key, n_seen in seen(driver).items():
        assert driver.stage.model(key).n_seen == n_seen


NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("key", "columns"),
    [
        ("7", [[7], [7.0], ["7"], [Decimal("7.00")], pa.array(["7"]).dictionary_encode()]),
        ("1.5", [[1.5], ["1.5"], [Decimal("1.50")], pa.array([1.5], pa.float32())]),
        ("0.1", [[0.1], pa.array([0.1], pa.float32())]),
        ("true", [[True], ["True"]]),
        ("é", [["é"], ["é".encode()], pa.array(["é"], pa.string_view())]),
        ("2026-01-05", [[date(2026, 1, 5)], ["2026-01-05"]]),
        ("2026-01-05 12:00:00Z", [[NOON], pa.array([NOON], pa.timestamp("s", "UTC"))]),
        ("null", [[None], [float("nan")], pa.array([None], pa.string())]),
    ],
)
def test_a_key_outlasts_a_change_of_its_columns_type(key, columns):
    driver = Driver(by="a")
    for column in columns:
        driver.label(with_keys(column))
    assert seen(driver) == {key: len(columns)}


def test_keys_that_only_look_alike_stay_apart():
    driver = Driver(by="a")
    driver.label(with_keys(["7", "007", "", None, "null", "A", "a"]))
    driver.label(with_keys([2**60, 2**60 + 1]))
    assert len(seen(driver)) == 9


def test_a_checkpoint_stores_only_the_models_that_changed():
    driver = Driver(by="a")
    driver.label(with_keys(list("pqr") * 10))
    driver.checkpoint()
    driver.operator.take_changeset()
    driver.label(with_keys(["q"]))
    driver.checkpoint()
    assert list(driver.operator.state.take_changes()) == ['model/["q"]', "typical/60"]


def test_past_max_keys_the_run_stops_and_can_go_on_with_more():
    first, second = pieces(with_keys(list("pqpqpqrs")), 4)
    driver = Driver(by="a", max_keys=3)
    driver.label(first)
    saved = driver.checkpoint()
    with pytest.raises(RunError, match="'s' is one more than `max_keys: 3`"):
        driver.label(second)
    resumed = Driver(saved, by="a", max_keys=4).label(second)
    assert resumed == Driver(by="a").label(first, second).slice(4)


def test_frozen_models_leave_a_new_key_unlabelled():
    driver = Driver(by="a")
    driver.label(with_keys(list("pq") * 20))
    frozen = driver.resumed(learn=False)
    rows = with_keys(list("qzp"))
    out = frozen.label(rows).select(ADDED)
    assert out["cluster"].is_valid().to_pylist() == [True, False, True]
    expected = driver.stage.model("p").predict([[rows["x"][2].as_py(), rows["y"][2].as_py()]])
    assert out["online_loss"][2].as_py() == expected.online_loss[0]
    assert frozen.checkpoint() == driver.checkpoint()
    assert "no model" in frozen.said()


def test_a_missing_or_unknown_key_lists_the_keys():
    driver = Driver(by="a")
    driver.label(with_keys(["p", "q"]))
    with pytest.raises(PipelineError, match=r"choose one with --key.*p, q"):
        driver.stage.model()
    with pytest.raises(PipelineError, match=r"no model for the key 'z'.*p, q"):
        driver.stage.model("z")
    with pytest.raises(PipelineError, match="single model"):
        Driver().stage.model("p")


def test_a_key_cannot_be_a_list():
    with pytest.raises(RunError, match="'a' holds lists"):
        Driver(by="a").label(with_keys([["p"], ["q"]]))


@pytest.mark.parametrize("count", [1, 256, 257, 65_536, 65_537])
@pytest.mark.parametrize("order", "CF")
def test_rows_are_grouped_in_order_for_any_number_of_keys(count, order):
    draws = np.random.default_rng(0)
    rows, codes = (
        np.asarray(draws.random((30_000, 3)), order=order),
        draws.integers(count, size=30_000),
    )
    codes[0] = count - 1
    for usable in np.ones(30_000, bool), rows[:, 0] < 0.9:
        groups = group_rows(rows, usable, list(map(str, range(count))), codes)
        places = sorted(np.flatnonzero(usable).tolist(), key=codes.__getitem__)
        assert groups.places.tolist() == places
        assert np.array_equal(groups.rows, rows[places])
        keys = np.repeat(list(map(int, groups.keys)), np.diff(groups.bounds))
        assert np.array_equal(keys, codes[places])


def test_many_keys_get_the_same_from_batches_that_hold_few_of_them():
    rows = with_keys(np.random.default_rng(0).integers(700, size=6000))
    together, apart = Driver(by="a"), Driver(by="a")
    assert together.label(*pieces(rows, 1500)) == apart.label(*pieces(rows, 400))
    first, second = together.checkpoint(), apart.checkpoint()
    assert all(first[name] == second[name] for name in first if name.startswith("model/"))
