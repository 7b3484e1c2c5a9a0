"""A model for each of 10,000 interleaved keys, beside one model on the same rows.

    python -m tests.benchmarks.keys [--rows N] [--keys N] [--features N]

Each run is the real command, from Parquet to Parquet with checkpoints. Every row's key is drawn at
random, so each batch touches nearly every model and each checkpoint stores them all. The speed is
by the run's own clock, which leaves out the start of Python and the imports. The best of five
turns counts.
"""

import argparse
import json
import shutil
import tempfile
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.benchmarks.measuring import in_turns, run_process
from tests.support import COMMAND, write_pipeline

GROUPS = 4
ROWS_PER_FILE = 250_000


def write_rows(folder, rows, keys, features):
    """Every device has groups of its own."""
    draws = np.random.default_rng(0)
    centers = draws.uniform(-20, 20, (keys, GROUPS, features))
    devices = pa.array([f"device-{number:05}" for number in range(keys)])
    folder.mkdir()
    for start in range(0, rows, ROWS_PER_FILE):
        size = min(ROWS_PER_FILE, rows - start)
        key, group = draws.integers(keys, size=size), draws.integers(GROUPS, size=size)
        values = centers[key, group] + draws.standard_normal((size, features))
        columns = {f"x{number}": column for number, column in enumerate(values.T)}
        table = pa.table({"device": devices.take(key), **columns})
        pq.write_table(table, folder / f"{start:012}.parquet", use_dictionary=["device"])


def measure(folder, name, **options):
    pipeline = {
        "sources": [{"type": "parquet", "path": "in"}],
        "stages": [{"type": "online_cluster", "k": GROUPS, "max_centers": 32, **options}],
        "sinks": [{"type": "parquet", "path": f"{name}/out"}],
        "checkpoint": {"path": f"{name}/state"},
    }
    shutil.rmtree(folder / name, ignore_errors=True)
    summary_file = folder / f"{name}.json"
    usage = run_process(
        *COMMAND, "run", write_pipeline(folder, pipeline), "--summary", summary_file
    )
    summary = json.loads(summary_file.read_text())
    return {
        "speed": summary["rows_read"] / summary["seconds"],
        "cpu": usage.cpu,
        "memory": usage.memory,
        "state": sum(path.stat().st_size for path in (folder / name).glob("state/checkpoint*")),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--keys", type=int, default=10_000)
    parser.add_argument("--features", type=int, default=8)
    size = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_rows(folder / "in", size.rows, size.keys, size.features)
        keys = {"by": "device", "max_keys": size.keys}
        jobs = partial(measure, folder, "one"), partial(measure, folder, "keyed", **keys)
        one, keyed = (max(runs, key=itemgetter("speed")) for runs in in_turns(jobs))
    print(f"{size.rows:,} rows of {size.features} features, k = {GROUPS}, `max_centers: 32`.\n")
    print("| models | rows a second | share of one model's | CPU time | peak memory | checkpoint |")
    print("|---|---|---|---|---|---|")
    for models, run in (1, one), (size.keys, keyed):
        print(
            f"| {models:,} | {run['speed']:,.0f} | {run['speed'] / one['speed']:.2f} "
            f"| {run['cpu']:.1f} s | {run['memory'] / 1e6:.0f} MB | {run['state'] / 1e6:.2f} MB |"
        )


if __name__ == "__main__":
    main()
