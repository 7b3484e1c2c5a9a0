"""Whole jobs, start-up included: okmflow's command beside scripts, Bytewax and dlt.

python -m tests.benchmarks.jobs
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from okmflow_plugins.sources.generate import generate
from tests.benchmarks.measuring import print_table, run_process
from tests.support import COMMAND, write_pipeline

FEATURES = 16
PARQUET_ROWS, TEXT_ROWS = 6_000_000, 2_000_000
CSV_PEERS = {
    "script": "pyarrow and MiniBatchKMeans",
    "bytewax": "the same on Bytewax",
    "dlt": "dlt, only copying",
}


def write_input(folder, kind, rows):
    path = folder / f"{rows}.{kind}"
    if not path.exists():
        values = generate(features=FEATURES, groups=10, rows=rows)
        values = values if kind == "parquet" else values.round(6)
        table = pa.table({f"x{number}": column for number, column in enumerate(values.T)})
        if kind == "parquet":
            pq.write_table(table, path, use_dictionary=False)
        else:
            duckdb.from_arrow(table).query("rows", f"copy rows to '{path}'")
        os.sync()
    return path


def best_run(folder, rows, *command, repeats=3, **options):
    """Each run starts from nothing, and must write every row."""
    runs = []
    for _ in range(repeats):
        runs.append(run_process(*command, **options))
        parts = (folder / "result").rglob("*.parquet")
        counts = [pq.read_metadata(part).num_rows for part in parts if "work" not in part.parts]
        assert sum(counts) == rows
        shutil.rmtree(folder / "result", ignore_errors=True)
        os.sync()
    return min(runs)


def okmflow(path, rows, **options):
    pipeline = {
        "sources": [{"type": "files", "path": path}],
        "stages": [{"type": "online_cluster", "k": 10}],
        "sinks": [{"type": "parquet", "path": "result/rows"}],
        "checkpoint": {"path": "result/state"},
    }
    file = write_pipeline(path.parent, pipeline)
    return best_run(path.parent, rows, *COMMAND, "run", file, **options)


def peer(name, path, rows):
    command = sys.executable, "-m", "tests.benchmarks.job_peers", name, path, path.parent / "result"
    return best_run(path.parent, rows, *command)


def compare(title, ours, peers):
    lines = [
        [name, f"{run.seconds:.2f}", f"{run.cpu:.2f}", f"{run.memory / 1e6:.0f} MB", ratio]
        for name, run in ({"okmflow": ours} | peers).items()
        for ratio in ["" if run is ours else f"{ours.seconds / run.seconds:.2f}×"]
    ]
    print_table([title, "seconds", "of CPU", "peak memory", "okmflow's time ÷ this"], lines)


def start_up(folder):
    path = write_input(folder, "csv", 1000)
    imports = "import numba, pyarrow.parquet"
    floor = best_run(folder, 0, sys.executable, "-c", imports, repeats=5)
    compare("1,000 rows", okmflow(path, 1000, repeats=5), {f"`{imports}`": floor})
    cold = okmflow(path, 1000, repeats=1, env=os.environ | {"OKMFLOW_CACHE_DIR": f"{folder}/cold"})
    print(f"The same run from a cold cache, which compiles the kernels: {cold.seconds:.1f} s.\n")


def growth(folder):
    lines = []
    for kind, rows in (("parquet", PARQUET_ROWS * 2), ("csv", 6_000_000), ("jsonl", 6_000_000)):
        few, many = (
            okmflow(write_input(folder, kind, n), n, repeats=1) for n in (rows // 10, rows)
        )
        times = f"{few.seconds:.1f} → {many.seconds:.1f}"
        memory = f"{few.memory / 1e6:.0f} → {many.memory / 1e6:.0f} MB"
        change = f"{many.memory / few.memory - 1:+.0%}"
        lines.append([f"{kind}, {rows // 10:,} → {rows:,}", times, memory, change])
        (folder / f"{rows}.{kind}").unlink()
    print_table(["ten times the rows", "seconds", "peak memory", "change"], lines)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        start_up(folder)
        path = write_input(folder, "parquet", PARQUET_ROWS)
        copying = {"pyarrow, only copying": peer("copy", path, PARQUET_ROWS)}
        compare(f"Parquet to Parquet, {PARQUET_ROWS:,} rows", okmflow(path, PARQUET_ROWS), copying)
        path = write_input(folder, "csv", TEXT_ROWS)
        peers = {title: peer(name, path, TEXT_ROWS) for name, title in CSV_PEERS.items()}
        compare(f"CSV to Parquet, {TEXT_ROWS:,} rows", okmflow(path, TEXT_ROWS), peers)
        growth(folder)


if __name__ == "__main__":
    main()
