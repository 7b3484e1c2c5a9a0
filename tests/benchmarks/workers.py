"""One and two Dask workers on a job that is bound by clustering, and a projection from them.

    python -m tests.benchmarks.workers [--rows N]

Runs are the real command, with the start and the end of its cluster included. Every process has
one thread for arithmetic. The output holds only `id` and `cluster`, so that writing costs little.
The input takes 1.6 GB in the temporary folder. A sixth of it is also read as one CSV file.
"""

import argparse
import json
import math
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from okmflow import OnlineCluster
from okmflow.distributed.driver import MERGED_AT_ONCE, MOST_SPLITS
from tests.support import okmflow_command, write_pipeline

K, FEATURES, ROW_GROUPS = 128, 32, 16
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
PROJECTED_ROWS, PROJECTED_WORKERS = 10**9, 100


def points(rows, seed):
    centers = 2 * np.random.default_rng(0).standard_normal((K, FEATURES), np.float32)
    random = np.random.default_rng([1, seed])
    noise = random.standard_normal((rows, FEATURES), np.float32)
    return centers[random.integers(K, size=rows)] + noise


def write_job(folder, groups, rows_each, as_text=False):
    folder.mkdir()
    schema = pa.schema({"id": pa.int64()} | {f"x{n}": pa.float32() for n in range(FEATURES)})
    with pq.ParquetWriter(folder / "rows.parquet", schema, use_dictionary=False) as file:
        for group in range(groups):
            ids = np.arange(rows_each) + group * rows_each
            table = pa.table([ids, *points(rows_each, group).T], schema=schema)
            file.write_table(table, row_group_size=rows_each)
    if as_text:
        duckdb.execute(f"copy (from '{folder}/rows.parquet') to '{folder}/rows.csv'")
    sink = {"type": "parquet", "path": "out", "existing": "replace", "columns": ["id", "cluster"]}
    pipeline = {
        "sources": [{"type": "files", "path": "rows.csv" if as_text else "rows.parquet"}],
        "stages": [{"type": "online_cluster", "k": K, "exclude": "id", "labels": "final"}],
        "sinks": [sink],
    }
    return write_pipeline(folder, pipeline)


def timed_run(pipeline, rows, *arguments):
    """Seconds on the clock, and seconds of CPU in all of the run's processes."""
    summary = pipeline.with_name("summary.json")
    began, cpu_before = time.perf_counter(), children_cpu()
    done = okmflow_command(
        "run", pipeline, "--fresh", "--summary", summary, *arguments, env=ONE_THREAD
    )
    seconds, cpu = time.perf_counter() - began, children_cpu() - cpu_before
    assert done.returncode == 0, done.stderr
    assert json.loads(summary.read_text())["rows_written"] == {"parquet-1": rows}
    return seconds, cpu


def children_cpu():
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def merge_seconds():
    """For as many full summaries as one task merges, from their bytes to its own."""
    summaries = []
    for seed in range(MERGED_AT_ONCE):
        model = OnlineCluster(K)
        model.update(points(20_000, seed))
        summaries.append(model.to_bytes())
    began = time.perf_counter()
    OnlineCluster.merge(map(OnlineCluster.from_bytes, summaries)).to_bytes()
    return time.perf_counter() - began, len(summaries[0])


def merge_rounds(summaries, workers):
    """How many merges happen one after another."""
    rounds = 0
    while summaries > 1:
        summaries = math.ceil(summaries / MERGED_AT_ONCE)
        rounds += math.ceil(summaries / workers)
    return rounds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=12_000_000)
    rows_each = parser.parse_args().rows // ROW_GROUPS
    rows = rows_each * ROW_GROUPS

    per_merge, summary_bytes = merge_seconds()  # which also fills the cache of kernels
    with tempfile.TemporaryDirectory() as scratch:
        tiny = write_job(Path(scratch, "tiny"), 1, 5000)
        fixed, _ = timed_run(tiny, 5000, "--workers", 1)
        job = write_job(Path(scratch, "job"), ROW_GROUPS, rows_each)
        runs = {workers: timed_run(job, rows, "--workers", workers) for workers in (1, 2)}
        job, lines = write_job(Path(scratch, "text"), 1, rows // 6, as_text=True), rows // 6
        text_runs = {workers: timed_run(job, lines, "--workers", workers) for workers in (1, 2)}

    print(f"{rows:,} rows of {FEATURES} features in {ROW_GROUPS} row groups, k = {K}.\n")
    print("| input | workers | seconds | seconds of CPU | rows a second | speed-up |")
    print("|---|---:|---:|---:|---:|---:|")
    for title, count, each in ("Parquet", rows, runs), ("a sixth, as one CSV", lines, text_runs):
        for workers, (seconds, cpu) in each.items():
            speeds = f"{count / seconds:,.0f} | {each[1][0] / seconds:.2f}"
            print(f"| {title} | {workers} | {seconds:.1f} | {cpu:.1f} | {speeds} |")

    # From the run in which workers share the machine, as they would on a cluster.
    per_row = 2 * (runs[2][0] - fixed - per_merge * merge_rounds(ROW_GROUPS, 2)) / rows
    print("\n| measured cost | |\n|---|---:|")
    print(f"| a run of 5,000 rows: start, final clusters and end | {fixed:.1f} s |")
    print(f"| a row, learned and labelled by one of two workers | {per_row * 1e6:.2f} µs |")
    print(f"| a merge of {MERGED_AT_ONCE} summaries of {summary_bytes / 1000:.0f} kB ", end="")
    print(f"| {per_merge:.2f} s |")

    on_rows = PROJECTED_ROWS * per_row / PROJECTED_WORKERS
    rounds = merge_rounds(MOST_SPLITS, PROJECTED_WORKERS)
    print(
        f"\n**A projection, not a measurement:** {PROJECTED_ROWS:,} such rows on "
        f"{PROJECTED_WORKERS} workers would take about {fixed + on_rows + rounds * per_merge:.0f} "
        f"s. That is {on_rows:.0f} s on rows, {rounds * per_merge:.1f} s on {rounds} rounds of "
        f"merges and {fixed:.1f} s to start and end. It assumes that the shared file system and "
        f"the driver keep up, and that the input splits into {MOST_SPLITS:,} equal tasks."
    )


if __name__ == "__main__":
    main()
