import pytest

from tests.engine.job import Job


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)
