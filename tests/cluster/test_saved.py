"""Saved models open whole, or not at all."""

import copy
import json
import pickle
import struct
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pytest

from okmflow import OnlineCluster
from okmflow.cluster.anomaly.blend import Blend
from okmflow_plugins.sources.generate import generate
from tests.support import ROOT

FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def model():
    model = OnlineCluster(2, max_centers=6)
    model.update(generate(rows=20))
    return model


@pytest.mark.parametrize("name", ["compact", "paper"])
def test_format_1_opens_whole(name):
    """These files are never written again: every release must read them as they are."""
    model = OnlineCluster.load(FIXTURES / f"model-format-1-{name}.okm")
    known = json.loads((FIXTURES / f"model-format-1-{name}.json").read_text())
    for attribute, value in known["attributes"].items():
        np.testing.assert_array_equal(getattr(model, attribute), value, attribute)
    np.testing.assert_array_equal(model.clusters.centers, known["clusters"])
    np.testing.assert_allclose(model.predict(known["rows"]), known["predicted"], rtol=1e-12)
    np.testing.assert_allclose(model.feature_variances, known["variances"], rtol=1e-12)
    model.update(known["rows"])
    assert model.n_seen == known["attributes"]["n_seen"] + len(known["rows"])


@pytest.mark.parametrize(
    "name",
    ["format-2", "prepared-1"]
    + [f"anomalies-{n}{inner}" for n in (1, 2) for inner in ("", "-prepared-1")],
)
def test_later_formats_open_whole(name):
    archive = "anomalies-2" if name.startswith("anomalies-2") else "models"
    with zipfile.ZipFile(FIXTURES / f"{archive}-of-penguins.zip") as files:
        model = OnlineCluster.from_bytes(files.read(f"{name}.okm"))
        known = json.loads(files.read(f"{name}.json"))
    assert (model.n_seen, model.k) == (known["n_seen"], known["k"])
    predicted = model.predict(rows := pa.table(known["rows"]))
    for field, values in known["predicted"].items():
        expected = values if field == "anomaly_reason" else pytest.approx(values, rel=1e-9)
        assert getattr(predicted, field).tolist() == expected, field
    model.update(rows)
    assert model.n_seen == known["n_seen"] + len(rows)


def test_a_score_of_format_1_lasts_through_saving_until_the_next_renewal():
    with zipfile.ZipFile(FIXTURES / "models-of-penguins.zip") as files:
        old = OnlineCluster.from_bytes(files.read("anomalies-1.okm"))
        rows = pa.table(json.loads(files.read("anomalies-1.json"))["rows"])
    model = OnlineCluster.from_bytes(old.to_bytes())
    assert model.predict(rows).anomaly_score.tolist() == old.predict(rows).anomaly_score.tolist()
    model.update(pa.concat_tables([rows] * 100))
    assert isinstance(model._detector.reference.blend, Blend)


def test_files_copies_and_pickles_hold_the_same_model(model, tmp_path):
    model.save(tmp_path / "model")
    others = [OnlineCluster.load(tmp_path / "model"), copy.copy(model), copy.deepcopy(model)]
    saved = model.to_bytes()
    for other in [*others, pickle.loads(pickle.dumps(model)), model.copy()]:
        assert other.to_bytes() == saved
        other.update([[1, 2]])
    assert model.to_bytes() == saved
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_every_flipped_byte_and_every_cut_is_noticed(model):
    saved = model.to_bytes()
    for place, byte in enumerate(saved):
        for damaged in (saved[:place], saved[:place] + bytes([byte ^ 16]) + saved[place + 1 :]):
            with pytest.raises(ValueError, match=r"not a saved|damaged|upgrade"):
                OnlineCluster.from_bytes(damaged)


def test_a_newer_format_asks_for_an_upgrade(model):
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        OnlineCluster.from_bytes(model.to_bytes().replace(b"model\n\1", b"model\n\3", 1))


@pytest.mark.parametrize(
    "where", ["tracker.radius", "summary.weight", "summary.metric", "tracker.points"]
)
def test_values_that_could_hang_learning_are_refused_despite_a_good_checksum(model, where):
    state = model._state
    if where == "tracker.radius":
        state.header.tracker.radius = -1.0
    else:
        state.used(where)[0] = np.nan
    saved = model.to_bytes()
    assert saved[-4:] == struct.pack("<I", zlib.crc32(saved[:-4]))
    with pytest.raises(ValueError, match="damaged"):
        OnlineCluster.from_bytes(saved)
