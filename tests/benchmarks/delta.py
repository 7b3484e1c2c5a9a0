"""The `delta` source with clustering and checkpoints, beside a bare script.

    python -m tests.benchmarks.delta

Each run is a whole process, timed from its start. It needs `minio` on the PATH.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from deltalake import write_deltalake

from tests.benchmarks.buckets import DELAY
from tests.benchmarks.measuring import print_table, run_process
from tests.benchmarks.services import COLUMNS, FEATURES, compare
from tests.buckets import Proxy, environment, running_minio

ROWS_PER_VERSION = 500_000
# It leaves at once, since deltalake's threads can abort a Python that ends in the usual way.
BARE = """
import os, sys
from deltalake import DeltaTable
table = DeltaTable(sys.argv[1], storage_options={"allow_http": "true"})
os._exit(sum(map(len, table.to_pyarrow_dataset().to_batches())) != int(sys.argv[2]))
"""


def write_table(path, rows, files):
    draws, each = np.random.default_rng(0), rows // files
    keys = ["part"] if each < ROWS_PER_VERSION else None
    for start in range(0, rows, ROWS_PER_VERSION):
        ids = np.arange(start, min(start + ROWS_PER_VERSION, rows))
        values = draws.random((8, len(ids))) + np.outer(range(8), ids % 8)
        table = pa.table([ids, *values], names=["id", *FEATURES])
        table = table.append_column("part", pa.array(ids // each)) if keys else table
        write_deltalake(
            path, table, mode="append", partition_by=keys, storage_options={"allow_http": "true"}
        )
    return {"type": "delta", "path": path}


def measure(title, place, rows, files):
    small = write_table(f"{place}/{files}-small", rows // 10, files // 10)
    large = write_table(f"{place}/{files}", rows, files)
    bare = partial(run_process, sys.executable, "-c", BARE, large["path"], rows)
    return compare(f"{rows:,} rows in {files:,} files, {title}", rows, small, large, bare)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        running_minio(Path(folder)) as minio,
        Proxy(minio.port, DELAY) as proxy,
    ):
        os.environ.update(environment(proxy.port))
        lines = [
            measure("on a disk", folder, 20_000_000, 40),
            measure("on a disk", folder, 5_000_000, 5_000),
            measure("in a bucket", minio.new_bucket(), 10_000_000, 200),
        ]
    print_table(("table", *COLUMNS), lines)


if __name__ == "__main__":
    main()
