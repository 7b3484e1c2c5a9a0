import logging
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.live import running
from tests.plugins.sources.socket.served import Collected, Served


@pytest.fixture
def serve(tmp_path, caplog):
    """Starts a run from a socket source with the given options, by default on a free TCP port."""
    caplog.set_level(logging.INFO, logger="okmflow")

    def start(every="0.02s", where=None, **options):
        if "connect" not in options:
            options.setdefault("listen", "tcp://127.0.0.1:0")
        pipeline = {
            "plugins": [str(Path(__file__).with_name("collect.py"))],
            "sources": [{"type": "socket", **options}],
            "sinks": [{"type": "collect"} | ({"where": where} if where else {})],
            "checkpoint": {"path": str(tmp_path / "state"), "every": every} if every else False,
        }
        caplog.clear()
        Collected.current = Collected()
        run = stack.enter_context(running(pipeline))
        served = Served(run, Collected.current, tmp_path / "state")
        if "listen" in options:
            found = run.wait_until(lambda: re.search(r"listening on \S+?(:(\d+))?\s", caplog.text))
            served.port = found[2] and int(found[2])
        return served

    with ExitStack() as stack:
        yield start
