"""The settings that keep the command's memory flat."""

import platform
import subprocess
import sys

import pytest

from tests.support import okmflow_command, write_pipeline

TELLER = """
import os
from okmflow.plugin import hookimpl

@hookimpl
def okmflow_run_ended():
    print(os.environ.get("MIMALLOC_ALLOW_THP"))
"""

HEAP_LISTER = """
import ctypes
from okmflow.plugin import hookimpl

@hookimpl
def okmflow_run_ended():
    ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.parametrize("source", [{"type": "stdin"}, {"type": "generate", "rows": 0}], ids=str)
def test_a_live_or_finite_run_keeps_arrow_out_of_huge_pages(tmp_path, monkeypatch, source):
    monkeypatch.delenv("MIMALLOC_ALLOW_THP", raising=False)
    (tmp_path / "teller.py").write_text(TELLER)
    pipeline = {"sources": [source], "sinks": [{"type": "stdout"}], "plugins": ["teller.py"]}
    done = okmflow_command("run", write_pipeline(tmp_path, pipeline))
    assert done.returncode == 0, done.stderr
    assert done.stdout == "0\n"


def test_a_run_from_python_leaves_the_allocator_alone(tmp_path, monkeypatch):
    monkeypatch.delenv("MIMALLOC_ALLOW_THP", raising=False)
    (tmp_path / "teller.py").write_text(TELLER)
    sources, sinks = [{"type": "stdin"}], [{"type": "stdout"}]
    file = write_pipeline(tmp_path, {"sources": sources, "sinks": sinks, "plugins": ["teller.py"]})
    script = [sys.executable, "-c", "import okmflow, sys; okmflow.run(sys.argv[1])", file]
    assert subprocess.check_output(script, input="", text=True) == "None\n"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has this setting")
@pytest.mark.parametrize(("setting", "heaps"), [({}, 1), ({"MALLOC_ARENA_MAX": "2"}, 2)], ids=str)
def test_a_live_run_has_one_heap_unless_the_user_says(tmp_path, monkeypatch, setting, heaps):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    (tmp_path / "lister.py").write_text(HEAP_LISTER)
    sources, sinks = [{"type": "stdin"}], [{"type": "stdout"}]
    pipeline = {"sources": sources, "sinks": sinks, "plugins": ["lister.py"]}
    done = okmflow_command("run", write_pipeline(tmp_path, pipeline), env=setting)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Arena ") == heaps
