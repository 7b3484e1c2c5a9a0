import os
import re
import signal

import pytest

from tests.engine.job import PARQUET, Job
from tests.live import PATIENCE, process

pty = pytest.importorskip("pty")

SLOW = {"type": "generate", "rows": 100_000, "rate": 500}


def test_long_work_on_a_terminal_shows_its_speed_and_the_time_left(tmp_path):
    pipeline = Job(tmp_path).write(SLOW, stages=[], sinks=[PARQUET])
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "100"}
    with process("run", pipeline, stderr=terminal, env=environment) as child:
        os.close(terminal)
        shown = b""
        while not re.search(rb"Reading.* [\d,]+ rows, [\d,]+ rows/s, \d+:\d\d left", shown):
            shown += os.read(screen, 4096)
        child.send_signal(signal.SIGINT)
        while b"to parquet-1" not in shown:
            shown += os.read(screen, 4096)
        assert child.wait(PATIENCE) == 0
    os.close(screen)
    last_bar_onwards = shown.rpartition(b"Reading")[2]
    show_cursor, erase_line = rb"\x1b\[\?25h", rb"\x1b\[2K"
    assert re.search(show_cursor + b".*" + erase_line + b"Stopped after", last_bar_onwards, re.S)
