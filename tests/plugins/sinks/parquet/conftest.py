import numpy as np
import pytest

from okmflow_plugins.sinks.parquet import ParquetSink
from tests.plugins.sinks.driven import Driven


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


@pytest.fixture
def out(home):
    return home / "out"


@pytest.fixture
def pipeline(home):
    """Makes a pipeline that writes to `out`."""
    return lambda **options: Driven(ParquetSink, home, **{"path": "out"} | options)


@pytest.fixture
def large():
    """Makes the columns of a batch that takes more than a megabyte as Parquet."""

    def make(number):
        noise = np.random.default_rng(number).random((20, 8000))
        return {"n": np.arange(8000) + 8000 * number} | {f"x{i}": x for i, x in enumerate(noise)}

    return make
