"""A small pipeline of probes in a folder of its own, and what became of its rows."""

from pathlib import Path

import pyarrow.parquet as pq

import okmflow
from tests.support import write_pipeline

PROBES = Path(__file__).with_name("probes.py")
PARQUET = {"type": "parquet", "path": "out"}


def numbers(**options):
    return {"type": "numbers", **options}


def tally(**options):
    return {"type": "tally", **options}


def tap(**options):
    return {"type": "tap", **options}


def tallied(rows):
    """What the numbers below `rows` look like after `tally`, if it saw each of them once."""
    return [{"n": n, "total": n * (n + 1) // 2} for n in range(rows)]


def files_in(folder):
    """Each file's content and time of last change."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


class Job:
    def __init__(self, folder):
        self.folder = folder
        self.state = folder / "state"
        self.checkpoint = self.state / "checkpoint.sqlite"

    def write(self, *sources, stages=None, sinks=None, every="0.01s", **more):
        pipeline = {
            "sources": sources,
            "stages": [tally()] if stages is None else stages,
            "sinks": sinks or [PARQUET, tap()],
            "checkpoint": {"path": "state", "every": every},
            "plugins": [PROBES],
        }
        return write_pipeline(self.folder, pipeline | more)

    def run(self, *sources, fresh=False, discard_pending=False, **parts):
        pipeline = self.write(*sources, **parts)
        return okmflow.run(pipeline, fresh=fresh, discard_pending=discard_pending)

    def trace(self):
        path = self.folder / "trace"
        return path.read_text().splitlines() if path.exists() else []

    def calls(self, beginning):
        return sum(line.startswith(beginning) for line in self.trace())

    def release(self):
        (self.folder / "release").touch()

    def rows(self, folder="out"):
        parts = sorted((self.folder / folder).glob("*.parquet"))
        return [row for part in parts for row in pq.ParquetFile(part).read().to_pylist()]
