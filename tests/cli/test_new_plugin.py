"""`okmflow new plugin`."""

import json
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from okmflow import PipelineError
from okmflow.cli.new_plugin import plugin
from tests.shell import Shell
from tests.support import ROOT


def test_the_package_installs_passes_its_tests_and_runs(tmp_path):
    shell = Shell(tmp_path)
    advice = shell.output("okmflow new plugin 'tools/Acme Labs'")
    output = shell.output(advice.partition("To try it:")[2])
    assert "3 passed" in output

    listing = shell.output("okmflow plugins")
    assert re.findall(r"^(\w+) +(\w+) +acme-labs ", listing, re.M) == [
        ("source", "acme_labs_count"),
        ("stage", "acme_labs_square"),
        ("sink", "acme_labs_log"),
    ]
    assert "The most rows in one batch." in shell.output("okmflow plugins acme_labs_count")

    pipeline = shell.folder / "pipeline.yaml"
    pipeline.write_text(pipeline.read_text().replace("rows: 10", "rows: 12"))
    shell.output("okmflow run pipeline.yaml")
    rows = map(json.loads, (shell.folder / "out.jsonl").read_text().splitlines())
    assert list(rows) == [{"n": n, "square": n * n} for n in range(12)]


@pytest.mark.parametrize(
    ("folder", "distribution", "package", "source"),
    [
        ("okmflow-kafka", "okmflow-kafka", "okmflow_kafka", "kafka_count"),
        ("My_Plugin.v2", "my-plugin-v2", "my_plugin_v2", "my_plugin_v2_count"),
        ('Größe $x "1"', "grosse-x-1", "grosse_x_1", "grosse_x_1_count"),
        ("3d", "3d", "okmflow_3d", "3d_count"),
        ("class", "class", "class_plugin", "class_count"),
        ("json", "json", "json_plugin", "json_count"),
        ("tests", "tests", "tests_plugin", "tests_count"),
        ("okmflow-plugins", "okmflow-plugins", "okmflow_plugins_plugin", "plugins_count"),
    ],
)
def test_any_folder_gives_names_that_work(tmp_path, folder, distribution, package, source):
    plugin(tmp_path / folder)
    project = tomllib.loads((tmp_path / folder / "pyproject.toml").read_text())["project"]
    assert project["name"] == distribution
    assert project["entry-points"]["okmflow"][f"source.{source}"] == f"{package}.source"
    assert f'type_name = "{source}"' in (tmp_path / folder / f"src/{package}/source.py").read_text()


@pytest.mark.parametrize(
    ("folder", "message"),
    [("数据", "needs a letter"), ("NumPy", "pip would replace"), ("okmflow", "pip would replace")],
)
def test_a_name_that_cannot_work_is_refused(tmp_path, folder, message):
    with pytest.raises(PipelineError, match=message):
        plugin(tmp_path / folder)
    assert not list(tmp_path.iterdir())


def test_a_new_repository_keeps_its_own_files(tmp_path, monkeypatch):
    (tmp_path / "cloned/.git").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "cloned")
    Path("README.md").write_text("mine")
    plugin(Path())
    assert Path("README.md").read_text() == "mine"
    assert Path("src/cloned/sink.py").exists()


@pytest.mark.parametrize("existing", ["mine", "mine/pipeline.yaml", "mine/tests"])
def test_nothing_is_written_if_a_file_is_in_the_way(tmp_path, existing):
    (tmp_path / existing).parent.mkdir(exist_ok=True)
    (tmp_path / existing).write_text("precious")
    with pytest.raises(PipelineError, match=f"{existing} exists already"):
        plugin(tmp_path / "mine")
    assert [file.read_text() for file in tmp_path.rglob("*") if file.is_file()] == ["precious"]


def test_the_wheel_holds_the_templates_and_the_marks_of_typed_code(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    templates = {file.relative_to(ROOT).as_posix() for file in ROOT.glob("okmflow/**/*.tmpl")}
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        assert templates
        assert {*templates, "okmflow/py.typed", "okmflow_plugins/py.typed"} <= {*wheel.namelist()}
