"""The `postgres` and `kafka` sources with clustering and checkpoints, beside bare scripts.

    python -m tests.benchmarks.services [--rows N] [--only postgres|kafka]

Each run is a whole process, timed from its start. The servers share the machine with it.
"""

import argparse
import ctypes
import json
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import confluent_kafka
import numpy as np
import pyarrow.parquet as pq

from tests.benchmarks.measuring import in_turns, print_table, run_process
from tests.plugins.services.postgres.server import running_postgres
from tests.support import COMMAND, write_pipeline

FEATURES = [f"x{number}" for number in range(8)]
PARTITION_ROWS = 83_334  # the mock keeps only 5 MB of each
TURNS = 3
COLUMNS = (
    "okmflow, rows a second",
    "bare script",
    "share of its speed",
    "CPU seconds of each",
    "peak MB at a tenth and at all of the rows",
)


@contextmanager
def postgres(sizes):
    """Yields the address, and a function from a table's name to its source."""
    columns = (f"round((random() + n % 8 * {k})::numeric, 4)::float8 as x{k}" for k in range(8))
    rows = f"select n::bigint as id, {', '.join(columns)} from generate_series(1, {{}}) n"
    with running_postgres() as server:
        server.sql("alter role admin set extra_float_digits = 1")  # the usual default
        for name, size in sizes.items():
            server.sql(f"create table {name} as {rows.format(size)}")
            server.sql(f"alter table {name} add primary key (id)")
            server.sql(f"vacuum analyze {name}")
        url = server.url()
        yield url, lambda name: {"url": url, "table": name, "cursor": "id"}


@contextmanager
def kafka(sizes):
    """Only librdkafka's C interface can give a mock's topic more than four partitions."""
    library, pointer = ctypes.CDLL(confluent_kafka.cimpl.__file__), ctypes.c_void_p
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = pointer
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    host = pointer(library.rd_kafka_new(0, None, ctypes.create_string_buffer(512), 512))
    mock = pointer(library.rd_kafka_mock_cluster_new(host, 1))
    address = library.rd_kafka_mock_cluster_bootstraps(mock).decode()
    settings = {"bootstrap.servers": address, "compression.type": "zstd", "linger.ms": 500}
    producer, draws = confluent_kafka.Producer(settings), np.random.default_rng(0)
    form = json.dumps({"id": "%d", **dict.fromkeys(FEATURES, "%.4f")})
    form = form.replace('"%d"', "%d").replace('"%.4f"', "%.4f")
    for name, size in sizes.items():
        partitions = -(-size // PARTITION_ROWS)
        library.rd_kafka_mock_topic_create(mock, name.encode(), partitions, 1)
        for number, ids in enumerate(np.array_split(np.arange(size), partitions)):
            values = draws.random((len(ids), 8)) + np.outer(ids % 8, range(8))
            for id_, row in zip(ids.tolist(), values.tolist(), strict=True):
                producer.produce(name, form % (id_, *row), partition=number)
            producer.flush()
    yield address, lambda name: {"brokers": address, "topic": name}


def job(source, rows):
    with tempfile.TemporaryDirectory() as folder:
        pipeline = {
            "sources": [source],
            "stages": [{"type": "online_cluster", "k": 8, "features": FEATURES}],
            "sinks": [{"type": "parquet", "path": "out", "columns": ["id", "cluster"]}],
        }
        usage = run_process(*COMMAND, "run", write_pipeline(folder, pipeline))
        assert pq.read_table(Path(folder, "out")).num_rows == rows
    return usage


def measure(service, rows):
    kind, bare = service.__name__, Path(__file__).with_name("services_bare.py")
    with service({"small": rows // 10, "large": rows}) as (address, options):
        small, large = ({"type": kind, **options(name)} for name in ("small", "large"))
        script = partial(run_process, sys.executable, bare, kind, address, "large", rows)
        return compare(f"`{kind}`", rows, small, large, script)


def compare(title, rows, small, large, script):
    """A line of the table. The `small` source has a tenth of the rows."""
    jobs = partial(job, small, rows // 10), partial(job, large, rows), script
    tenth, ours, theirs = map(min, in_turns(jobs, TURNS))
    return (
        title,
        f"{rows / ours.seconds:,.0f}",
        f"{rows / theirs.seconds:,.0f}",
        f"{theirs.seconds / ours.seconds:.0%}",
        f"{ours.cpu:.1f} and {theirs.cpu:.1f}",
        f"{tenth.memory / 1e6:.0f} and {ours.memory / 1e6:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--only", choices=["postgres", "kafka"])
    given = parser.parse_args()
    header = f"{given.rows:,} rows from", *COLUMNS
    services = (each for each in (postgres, kafka) if given.only in (None, each.__name__))
    print_table(header, [measure(service, given.rows) for service in services])


if __name__ == "__main__":
    main()
