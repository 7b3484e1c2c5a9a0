"""The eight public data sets, in file order and without incomplete rows, read without okmflow."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


@dataclass(frozen=True)
class Dataset:
    name: str
    rows: np.ndarray
    """The features in the file's units: float64, in C order and read-only."""
    scale: str
    """The `scale` option that the set calls for."""

    def prepare(self, points):
        """Points in the units that the set is scored in: standardised, if it calls for that."""
        if self.scale == "none":
            return points
        varies = self.rows.min(axis=0) < self.rows.max(axis=0)
        return (points - self.rows.mean(axis=0)) / np.where(varies, self.rows.std(axis=0), 1.0)

    @property
    def prepared(self):
        return self.prepare(self.rows)


def _csv(file, **options):
    return pd.read_csv(FOLDER / file, **options)


def _weather():
    features = ["temp", "dewp", "humid", "wind_speed", "precip", "visib"]
    return _csv("nyc-weather-2013.csv.gz")[features]


def _flights():
    features = ["dep_time", "dep_delay", "arr_time", "arr_delay", "air_time", "distance"]
    return pd.read_parquet(FOLDER / "nyc-flights-2013.parquet", columns=features)


def _kdd():
    symbolic = [1, 2, 3, 6, 11, 20, 21, 41]
    return _csv("kddcup.data_10_percent.gz", header=None).drop(columns=symbolic)


_READERS = {
    "weather": (_weather, "standard"),
    "flights": (_flights, "standard"),
    "letter": (lambda: _csv("letter-recognition.data.gz").iloc[:, 1:], "none"),
    "magic": (lambda: _csv("magic04.data.gz").iloc[:, :10], "none"),
    "shuttle": (lambda: _csv("shuttle.trn.gz", sep=" ", header=None).iloc[:, :9], "none"),
    "skin": (lambda: _csv("Skin_NonSkin.txt.gz", sep="\t", header=None).iloc[:, :3], "none"),
    "elec": (lambda: _csv("elec.csv.gz").iloc[:, :6], "none"),
    "kdd": (_kdd, "standard"),
}
NAMES = tuple(_READERS)


@cache
def load(name):
    read, scale = _READERS[name]
    rows = np.ascontiguousarray(read().dropna().to_numpy(dtype=np.float64))
    rows.flags.writeable = False
    return Dataset(name, rows, scale)
