import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import trustme
from hypothesis import HealthCheck, settings

# Container images set this, and then each of the many child processes compiles okmflow anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The tests keep every core busy, and threads that spin for their turn then take many times longer.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="passive")
# Tests that go to the model hub must trust what the system does.
_SYSTEM_ENVIRONMENT = dict(os.environ)
_CLOUD_VARIABLES = ("AWS_", "AZURE_", "GOOGLE_")

pytest_plugins = ["tests.buckets"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(scope="session")
def default_model():
    """Has the default sentence model in the hub's cache, where no test needs a network for it."""
    script = "import okmflow; okmflow.explore({'text': ['a cat', 'a loan']}, 1, text='text')"
    done = subprocess.run(
        [sys.executable, "-c", script], env=_SYSTEM_ENVIRONMENT, capture_output=True, text=True
    )
    if re.search("could not be downloaded|no such model|needs the 'embed' extra", done.stderr):
        pytest.skip(done.stderr.splitlines()[-1])
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="session", autouse=True)
def one_trusted_certificate():
    """Every webhook loads what the system trusts, and a real list takes longer than its test."""
    with trustme.CA().cert_pem.tempfile() as path, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", path)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_cloud():
    """A URL in a test without a bucket leads to a closed port, and seeks no other keys."""
    from tests.buckets import environment, google_and_azure

    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        for name in [name for name in os.environ if name.startswith(_CLOUD_VARIABLES)]:
            patch.delenv(name)
        for name, value in (environment(port) | google_and_azure(port)).items():
            patch.setenv(name, value)
        yield


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail if any test is skipped.")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("no_skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nWith --no-skips, a skipped test fails the run.", red=True)
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def pytest_sessionstart(session):
    """Compile the kernels once, and not in every worker and child process at the same time."""
    from okmflow import OnlineCluster  # NumPy reads the variables above when it is imported

    OnlineCluster(1).update([[0.0]])
