"""Ways to run okmflow for real, shared by all tests."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "okmflow"]


def write_pipeline(folder, pipeline, name="pipeline.yaml"):
    """Save a pipeline given as YAML text or as a dictionary, and return its path."""
    path = Path(folder) / name
    text = pipeline if isinstance(pipeline, str) else json.dumps(pipeline, indent=1, default=str)
    path.write_text(text, encoding="utf-8")
    return path


def okmflow_command(*arguments, env=None, **options):
    """Run the command to its end, with its output captured as text."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=240,
        **options,
    )


def wait_until(condition, seconds=120):
    """Return the condition's first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value
