"""Jobs from bucket to bucket, behind a slow proxy: their time, memory and requests.

python -m tests.benchmarks.buckets [speed] [memory] [checkpoints] [objects]

It needs `minio` on the PATH.
"""

import os
import shutil
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from okmflow import OnlineCluster
from okmflow.plugin import Entries
from okmflow.state import backend_at
from okmflow.storage import Location
from okmflow_plugins.sources.files.state.manifest import Manifest
from okmflow_plugins.sources.generate import generate
from tests.benchmarks.datasets import FOLDER
from tests.benchmarks.measuring import print_table, run_process
from tests.buckets import KEY, SECRET, Proxy, environment, running_minio
from tests.support import COMMAND, write_pipeline

DELAY = 0.03
TURNS = 3
OBJECT_ROWS = 1_000_000
OBJECTS = 100_000
PEERS = {"dataset": "pyarrow's `write_dataset`", "stream": "pyarrow's `ParquetWriter`"}
KINDS = "PUT", "GET", "LIST", "other"


def parquet(rows):
    values, stream = generate(features=16, groups=10, rows=rows), pa.BufferOutputStream()
    table = pa.table({f"x{number}": column for number, column in enumerate(values.T)})
    pq.write_table(table, stream, row_group_size=122_880, use_dictionary=False)  # as DuckDB's
    return stream.getvalue().to_pybytes()


class Bench:
    """What it asks of the server itself goes past the proxy."""

    def __init__(self, folder, minio, proxy):
        self.folder, self.minio, self.proxy = folder, minio, proxy
        self.bucket = minio.new_bucket()
        self._reader = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=f"http://127.0.0.1:{minio.port}",
        )

    def large_input(self, objects):
        return self.copies(objects, parquet(OBJECT_ROWS), objects)

    def copies(self, name, content, objects):
        """The prefix of that many equal objects."""
        for number in range(objects):
            Location.of(f"{self.bucket}/{name}/{number}.parquet").put(content)
        os.sync()
        return f"{self.bucket}/{name}/"

    def run(self, *command):
        self.proxy.requests.clear()
        return run_process(*command, env=os.environ | environment(self.proxy.port))

    def okmflow(self, source, target):
        pipeline = {
            "sources": [source if isinstance(source, dict) else {"type": "files", "path": source}],
            "stages": [{"type": "online_cluster", "k": 10}],
            "sinks": [{"type": "parquet", "path": f"{target}/out"}],
            "checkpoint": {"path": f"{target}/state"},
        }
        return self.run(*COMMAND, "run", write_pipeline(self.folder, pipeline))

    def peer(self, name, source, target):
        places = (url.removeprefix("s3://").rstrip("/") for url in (source, f"{target}/out"))
        return self.run(sys.executable, "-m", "tests.benchmarks.bucket_peers", name, *places)

    def rows_in(self, target):
        files = self._reader.get_file_info(fs.FileSelector(f"{target.removeprefix('s3://')}/out"))
        return sum(pq.read_metadata(file.path, filesystem=self._reader).num_rows for file in files)

    def from_nothing(self, job, source, rows):
        """Each run has a new bucket, and must write every row."""
        usage = job(source, target := self.minio.new_bucket())
        assert self.rows_in(target) == rows
        shutil.rmtree(self.minio.folder / target.removeprefix("s3://"))
        os.sync()
        return usage, len(self.proxy.requests)

    def requests(self):
        return Counter(
            "LIST" if "list-type=" in path else method if method in KINDS else "other"
            for method, path, *_ in self.proxy.requests
        )


def speed(bench):
    compare(bench, "4 objects of random floats", bench.large_input(4), 4 * OBJECT_ROWS)
    compare(bench, "200 small ones", bench.copies("small", parquet(5000), 200), 200 * 5000)
    if (flights := FOLDER / "nyc-flights-2013.parquet").exists():
        source = bench.copies("flights", flights.read_bytes(), 40)
        compare(bench, "40 of the flights table", source, 40 * pq.read_metadata(flights).num_rows)


def compare(bench, title, source, rows):
    jobs = {"okmflow": bench.okmflow} | {PEERS[name]: partial(bench.peer, name) for name in PEERS}
    turns = [[bench.from_nothing(job, source, rows) for job in jobs.values()] for _ in range(TURNS)]
    ours, lines = min(turn[0][0] for turn in turns), []
    for name, runs in zip(jobs, zip(*turns, strict=True), strict=True):
        (best, requests), (worst, _) = min(runs), max(runs)
        times = [f"{seconds:.2f}" for seconds in (best.seconds, worst.seconds, best.cpu)]
        ratio = "" if best is ours else f"{ours.seconds / best.seconds:.2f}×"
        lines.append([name, *times, f"{best.memory / 1e6:.0f} MB", requests, ratio])
    header = ["best seconds", "worst", "CPU seconds", "peak memory", "requests"]
    print_table([f"{title}, {rows:,} rows", *header, "okmflow's time ÷ this"], lines)


def memory(bench):
    lines = []
    for objects in 3, 30:
        rows = objects * OBJECT_ROWS
        usage, _ = bench.from_nothing(bench.okmflow, bench.large_input(objects), rows)
        lines.append([f"{rows:,}", f"{usage.seconds:.1f}", f"{usage.memory / 1e6:.0f} MB"])
    print_table(["rows, in one run each", "seconds", "peak memory"], lines)


def checkpoints(bench):
    """Of a slow stream. Two runs differ only in length, and so in their checkpoints."""
    counts = []
    for seconds in 1, 11:
        source = {"type": "generate", "rows": 1000 * seconds, "rate": 1000}
        bench.from_nothing(bench.okmflow, source, 1000 * seconds)
        written = (path for method, path, *_ in bench.proxy.requests if method == "PUT")
        counts.append((sum("/state/segments-" in path for path in written), bench.requests()))
    (few, short), (many, long) = counts
    lines = [
        [f"a whole run with {few} checkpoints", *(short[kind] for kind in KINDS)],
        ["each further one", *(f"{(long[k] - short[k]) / (many - few):.1f}" for k in KINDS)],
    ]
    print_table(["requests of the sink and the state", *KINDS], lines)


def objects(bench):
    source, target = f"{bench.bucket}/many/", bench.minio.new_bucket()
    names = [f"{number // 1000:03}/readings-{number:06}.parquet" for number in range(OBJECTS)]
    lines = []

    def run(title):
        usage, requests = bench.okmflow(source, target), bench.requests()
        times = f"{usage.seconds:.1f}", f"{usage.cpu:.1f}", f"{usage.memory / 1e6:.0f} MB"
        lines.append([title, *times, *(requests[kind] for kind in KINDS)])

    Location.of(first := f"{source}first.parquet").put(parquet(10))
    bench.minio.clone(first, names[:999])
    run("1,000 objects, all new")
    bench.minio.clone(first, names[999:-1])
    size = mark_as_read(target, [source + name for name in names[999:-1]])
    run(f"{OBJECTS:,} objects, none new")
    bench.minio.clone(first, ["000/early.parquet"])
    run("one new, which sorts first")
    assert bench.rows_in(target) == 10 * 1001
    print_table(["small objects", "seconds", "CPU seconds", "peak memory", *KINDS], lines)
    print(f"The source's state for those objects takes {size / 1e6:.1f} MB.\n")


def mark_as_read(target, names):
    """Give each the record of an equal object that was read. Returns the size of that state."""
    backend = backend_at(Location.of(f"{target}/state"), 30)
    with backend.locked():
        [(owner, saved)] = [each for each in backend.load().items() if "files/0" in each[1]]
        manifest = Manifest(entries := Entries(saved))
        record = manifest.record(last := max(manifest.records()))
        for file_id, name in enumerate(names, last + 1):
            manifest.put(file_id, record._replace(name=name, turn=file_id))
        manifest.write_pages()
        backend.commit({owner: entries.take_changes()})
    return sum(map(len, entries.values()))


def main():
    parts = {part.__name__: part for part in (speed, memory, checkpoints, objects)}
    with (
        tempfile.TemporaryDirectory() as name,
        running_minio(Path(name)) as minio,
        Proxy(minio.port, DELAY) as proxy,
    ):
        os.environ.update(environment(minio.port), AWS_EC2_METADATA_DISABLED="true")
        bench = Bench(Path(name), minio, proxy)
        OnlineCluster(1).update([[0.0]])  # compiles the kernels, if need be
        for part in sys.argv[1:] or parts:
            parts[part](bench)


if __name__ == "__main__":
    main()
