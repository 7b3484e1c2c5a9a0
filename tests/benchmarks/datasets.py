"""The eight public data sets, in file order and without incomplete rows, read without okmflow.

`OTHERS` are streams of other kinds, which show whether the defaults fit only those eight.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets as bundled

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


def _mixture(features, shares, length=40_000, apart=4.0):
    """Rows of overlapping Gaussian groups of unequal widths, and each row's group."""
    random = np.random.default_rng(0)
    group = random.choice(len(shares), length, p=np.divide(shares, np.sum(shares)))
    means = apart * random.standard_normal((len(shares), features))
    widths = random.uniform(0.5, 2, (len(shares), 1))
    return means[group] + widths[group] * random.standard_normal((length, features)), group


def _by_class():
    rows, group = _mixture(8, [1] * 25)
    return rows[group.argsort(kind="stable")]


def _by_value():
    rows = _mixture(3, [1] * 25)[0]
    return rows[rows[:, 0].argsort()]


def _noise(kind, *arguments, shape):
    return getattr(np.random.default_rng(0), kind)(*arguments, size=shape)


def _drifting():
    rows = _mixture(6, [1] * 10)[0]
    return rows + np.linspace(0, 12, len(rows))[:, None]


_MAKERS = {
    "digits": (lambda: bundled.load_digits().data, "none"),
    "breast cancer": (lambda: bundled.load_breast_cancer().data, "standard"),
    "photo": (lambda: bundled.load_sample_image("china.jpg")[::2, ::2].reshape(-1, 3), "none"),
    "sorted by class": (_by_class, "none"),
    "sorted by value": (_by_value, "none"),
    "heavy tails": (lambda: _noise("standard_t", 2, shape=(40_000, 5)), "none"),
    "log-normal": (lambda: _noise("lognormal", 0, 1, shape=(40_000, 8)), "standard"),
    "256 features": (lambda: _mixture(256, [1] * 40, 10_000, apart=0.5)[0], "none"),
    "no groups": (lambda: _noise("uniform", 0, 1, shape=(40_000, 12)), "none"),
    "imbalanced": (lambda: _mixture(6, 0.4 ** np.arange(10), apart=10)[0], "none"),
    "drifting": (_drifting, "none"),
    "random walk": (lambda: _noise("normal", 0, 1, shape=(40_000, 4)).cumsum(axis=0), "none"),
}
OTHERS = tuple(_MAKERS)


@cache
def load(name):
    read, scale = (_READERS | _MAKERS)[name]
    rows = np.ascontiguousarray(pd.DataFrame(read()).dropna().to_numpy(dtype=np.float64))
    rows.flags.writeable = False
    return Dataset(name, rows, scale)
