"""Plugins as pip would install them: a module beside a folder of metadata."""

import sys

import pytest

import okmflow
from okmflow import PipelineError
from okmflow.plugin.registry import Registry
from tests.support import okmflow_command

SINK = """
from okmflow.plugin import Options, Sink, hookimpl

class Nowhere(Sink):
    type_name = "nowhere"

    async def write(self, batch):
        self.context.count("seen", batch.num_rows)

@hookimpl
def okmflow_components():
    return [Nowhere]
"""
OBSERVER = """
from okmflow.plugin import hookimpl

heard = []

@hookimpl
def okmflow_run_started(pipeline):
    heard.append("started")

@hookimpl
def okmflow_checkpoint_committed(number):
    heard.append(number)

@hookimpl
def okmflow_scale_changed(stage, row):
    heard.append((stage, row))

@hookimpl
def okmflow_run_ended(summary):
    heard.append(summary.status)
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    modules = []

    def install(distribution, entry_point, code):
        module = distribution.replace("-", "_")
        modules.append(module)
        (tmp_path / f"{module}.py").write_text(code)
        metadata = tmp_path / f"{module}-1.0.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text(f"Name: {distribution}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[okmflow]\n{entry_point} = {module}\n")

    yield install
    for module in modules:
        sys.modules.pop(module, None)


def run(sink, **more):
    return okmflow.run(
        {"sources": [{"type": "generate", "rows": 5}], "sinks": [{"type": sink}], **more}
    )


@pytest.mark.parametrize("entry_point", ["sink.nowhere", "anything"])
def test_an_installed_plugin_is_found(install, entry_point):
    install("acme-sink", entry_point, SINK)
    assert run("nowhere").counts["nowhere-1"] == {"seen": 5}


@pytest.mark.parametrize("entry_point", ["sink.shaky", "anything"])
def test_a_broken_plugin_fails_only_the_pipelines_that_use_it(install, entry_point):
    install("acme-sink", "sink.nowhere", SINK)
    install("acme-shaky", entry_point, "import a_module_that_is_absent")
    assert run("nowhere").rows_read == 5
    with pytest.raises(PipelineError, match=r"acme-shaky failed to load.*a_module_that_is_absent"):
        run("shaky")


def test_a_name_clash_names_both_distributions(install):
    install("acme-one", "sink.nowhere", SINK)
    install("acme-two", "sink.nowhere", SINK)
    with pytest.raises(PipelineError, match=r"both acme-(one and acme-two|two and acme-one)"):
        run("nowhere")


def test_the_listing_shows_distributions_and_warns_of_broken_plugins(install, tmp_path):
    install("acme-sink", "sink.nowhere", SINK)
    install("acme-shaky", "sink.shaky", "raise SystemExit('no licence')")
    done = okmflow_command("plugins", env={"PYTHONPATH": str(tmp_path)})
    rows = [line.split()[:3] for line in done.stdout.splitlines()]
    assert ["sink", "nowhere", "acme-sink"] in rows
    assert ["source", "files", "okmflow"] in rows
    assert "acme-shaky failed to load: SystemExit: no licence" in done.stderr
    assert done.returncode == 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("def okmflow_components", "def okmflow_componets", "okmflow_componets"),
        ("def okmflow_components", "async def okmflow_components", "is async"),
        ("@hookimpl", "", "has no hook"),
        ("async def write", "def write", "Nowhere.write must be defined with 'async def'"),
        ("async def write", "async def wirte", "does not define write"),
        ('type_name = "nowhere"', "", "has no type_name"),
        ("[Nowhere]", "[int]", "not a subclass"),
        (
            "class Nowhere(Sink)",
            "class Own(Options):\n    where: str = ''\nclass Nowhere(Sink[Own])",
            "already has the option 'where'",
        ),
    ],
)
def test_a_slip_in_a_plugin_is_named_when_it_loads(tmp_path, old, new, words):
    (tmp_path / "mine.py").write_text(SINK.replace(old, new))
    with pytest.raises(PipelineError, match=words):
        Registry().add_file(tmp_path / "mine.py")


def test_observers_hear_of_a_run_in_order(install):
    install("acme-sink", "sink.nowhere", SINK)
    install("acme-observer", "observer", OBSERVER)
    summary = run("nowhere", stages=[{"type": "online_cluster", "k": 2}])
    heard = sys.modules["acme_observer"].heard
    numbers = [each for each in heard if isinstance(each, int)]
    assert (heard[0], heard[-1]) == ("started", "finished")
    assert numbers == list(range(1, summary.checkpoints + 1))
    assert ("online_cluster-1", 3) in heard  # the first row that k points cannot cover


def test_an_observer_that_raises_is_only_a_warning(install):
    install("acme-sink", "sink.nowhere", SINK)
    install("acme-observer", "observer", OBSERVER.replace('heard.append("started")', "1 / 0"))
    summary = run("nowhere")
    assert summary.status == "finished"
    assert "okmflow_run_started of acme-observer failed: ZeroDivisionError" in summary.warnings[0]
