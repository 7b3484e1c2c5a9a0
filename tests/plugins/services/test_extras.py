"""Without a service's library, all but a run works, and a run says how to install it."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

import okmflow
from okmflow.plugin import Sink, missing_extra
from tests.support import ROOT

SERVICES = ["delta", "kafka", "postgres"]
WITHOUT = """
import sys
sys.modules.update(psycopg=None, confluent_kafka=None, deltalake=None)
from okmflow.cli import main
for name in "delta", "kafka", "postgres":
    for command in f"plugins {name}", f"validate {name}.yaml", f"run {name}.yaml":
        sys.argv = ["okmflow", *command.split()]
        try:
            main()
        except SystemExit as end:
            print("exit", end.code or 0)
"""


def test_only_a_run_needs_the_extra(tmp_path, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", "postgresql://unused.invalid/db")
    monkeypatch.setenv("KAFKA_BROKERS", "unused.invalid:1")
    for name in SERVICES:
        shutil.copy(ROOT / f"pipelines/{name}.yaml", tmp_path)
    command = [sys.executable, "-c", WITHOUT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert re.findall(r"^exit (\d+)", done.stdout, re.M) == ["0", "0", "2"] * 3, done.stderr
    assert re.findall(r'pip install "okmflow\[(\w+)\]"$', done.stderr, re.M) == SERVICES


def test_an_environment_without_pip_is_given_the_command_of_uv(monkeypatch):
    monkeypatch.setitem(sys.modules, "pip", None)
    monkeypatch.setattr(shutil, "which", lambda name: f"/bin/{name}")
    command = shlex.split(str(missing_extra("a topic", "kafka")).partition("with: ")[2])
    assert command == ["uv", "pip", "install", "--python", sys.executable, "okmflow[kafka]"]


@pytest.mark.parametrize("service", SERVICES)
def test_a_plugin_that_had_the_name_first_keeps_it(service):
    class Own(Sink):
        type_name = service

        async def write(self, batch):
            self.context.count("seen", len(batch))

    parts = {"sources": [{"type": "generate", "rows": 3}], "sinks": [{"type": service}]}
    summary = okmflow.run(parts | {"checkpoint": False}, plugins=[Own])
    assert summary.counts == {f"{service}-1": {"seen": 3}}
