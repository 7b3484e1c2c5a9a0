"""The compiled code's cache."""

import os
import subprocess
import sys

from okmflow.cluster import native

LEARN = """
import sys, okmflow
print(okmflow.OnlineCluster(1).update([[0], [3]]).online_loss[1], "numba" in sys.modules)
"""


def learn(**env):
    command = [sys.executable, "-c", LEARN]
    return subprocess.run(command, env=os.environ | env, capture_output=True, text=True, check=True)


def test_a_warm_start_is_silent_and_needs_no_numba():
    native.entry("learn")
    done = learn()
    assert (done.stdout, done.stderr) == ("9.0 False\n", "")


def test_without_a_writable_cache_it_compiles_and_says_so(tmp_path):
    (tmp_path / "file").touch()
    done = learn(OKMFLOW_CACHE_DIR=str(tmp_path / "file/cache"))
    assert done.stdout == "9.0 True\n"
    assert "Compiling" in done.stderr
    assert "OKMFLOW_CACHE_DIR" in done.stderr


def test_a_damaged_cache_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setenv("OKMFLOW_CACHE_DIR", str(tmp_path))
    native._write_cached("code", b"machine code")
    assert native._read_cached("code") == b"machine code"
    (tmp_path / "code").write_bytes((tmp_path / "code").read_bytes()[:-1])
    assert native._read_cached("code") is None
