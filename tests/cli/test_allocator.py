import pytest

from tests.support import okmflow_command, write_pipeline

TELLER = """
import pyarrow as pa
from okmflow.plugin import hookimpl

@hookimpl
def okmflow_run_ended():
    print(pa.default_memory_pool().backend_name)
"""


@pytest.mark.parametrize("source", [{"type": "stdin"}, {"type": "generate", "rows": 0}], ids=str)
def test_only_a_live_run_uses_the_system_allocator(tmp_path, monkeypatch, source):
    monkeypatch.delenv("ARROW_DEFAULT_MEMORY_POOL", raising=False)
    (tmp_path / "teller.py").write_text(TELLER)
    pipeline = {"sources": [source], "sinks": [{"type": "stdout"}], "plugins": ["teller.py"]}
    done = okmflow_command("run", write_pipeline(tmp_path, pipeline))
    assert done.returncode == 0, done.stderr
    assert (done.stdout == "system\n") == (source["type"] == "stdin")
