"""The commands that read no data: help, version, completion, validate, plugins and schema."""

import json
import os
import subprocess
from importlib.metadata import version

import pytest
from jsonschema import Draft202012Validator
from ruamel.yaml import YAML
from typer.testing import CliRunner

from okmflow import PipelineError
from okmflow.cli.app import app
from tests.support import COMMAND, ROOT, okmflow_command, write_pipeline

SMALLEST = {"sources": [{"type": "generate"}], "sinks": [{"type": "stdout"}]}


def output_of(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_help_imports_nothing_heavy():
    done = okmflow_command("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "numpy", "pyarrow", "pydantic"}
    assert "Run a pipeline" in done.stdout


def test_version():
    assert output_of("--version") == f"okmflow {version('okmflow')}\n"


@pytest.mark.parametrize(
    ("typed", "offered"), [("okmflow val", "validate"), ("okmflow run p.yaml --fr", "--fresh")]
)
def test_completion_in_bash(typed, offered):
    words = {"COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
    done = okmflow_command(env={"_OKMFLOW_COMPLETE": "complete_bash", **words})
    assert done.stdout.split() == [offered]


@pytest.mark.parametrize("command", ["--version", "schema"], ids=["buffered", "larger"])
def test_a_reader_that_has_left_is_no_error(command):
    unread, pipe = os.pipe()
    os.close(unread)
    done = subprocess.run([*COMMAND, command], stdout=pipe, stderr=subprocess.PIPE)
    os.close(pipe)
    assert (done.returncode, done.stderr) == (0, b"")


def test_validate_shows_the_steps_and_writes_nothing(tmp_path):
    pipeline = write_pipeline(tmp_path, SMALLEST)
    assert output_of("validate", pipeline).endswith("is valid: generate-1 -> stdout-1\n")
    assert list(tmp_path.iterdir()) == [pipeline]


def test_plugins_shows_the_options_of_every_component_with_a_name():
    shown = output_of("plugins", "parquet")
    assert "source parquet, from okmflow" in shown
    assert "sink parquet, from okmflow" in shown
    rows = [line.split()[:3] for line in shown.splitlines()]
    assert ["path", "path", "required"] in rows
    assert ["roll.every", "duration", "600s"] in rows
    with pytest.raises(PipelineError, match="Did you mean 'parquet'"):
        output_of("plugins", "parket")


@pytest.fixture(scope="module")
def schema():
    schema = json.loads(output_of("schema"))
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


@pytest.mark.parametrize("path", sorted(ROOT.glob("pipelines/*.yaml")), ids=lambda path: path.name)
def test_the_schema_accepts_the_examples(schema, path):
    schema.validate(YAML(typ="safe").load(path))


@pytest.mark.parametrize(
    ("part", "is_valid"),
    [
        ({"stages": [{"type": "online_cluster", "k": "${K}", "name": "a"}]}, True),
        ({"sinks": [{"type": "parquet", "path": "a", "where": "x > 1", "roll": "5m"}]}, True),
        ({"checkpoint": False, "plugins": ["mine.py"]}, True),
        ({"stages": None}, True),
        ({"stages": [{"type": "online_cluster", "k": "many"}]}, False),
        ({"stages": [{"type": "online_cluster", "k": 2, "scael": "unit"}]}, False),
        ({"sinks": [{"type": "parquet"}]}, False),
        ({"sources": [{"type": "stdout"}]}, False),
        ({"checkpoint": {"evry": "1s"}}, False),
        ({"sinks": []}, False),
    ],
)
def test_the_schema_knows_each_types_options(schema, part, is_valid):
    assert schema.is_valid(SMALLEST | part) == is_valid
