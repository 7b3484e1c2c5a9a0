"""Every built-in passes the checks that plugin authors are given."""

import json
import os
import socket
from contextlib import closing
from importlib.metadata import distribution

import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from okmflow.plugin.registry import Registry
from okmflow.testing import check_sink, check_source, check_stage
from okmflow_plugins.services.kafka import source as kafka_source_module
from okmflow_plugins.services.postgres import position, relation
from tests.live import Receiver, lines
from tests.plugins.services.kafka.broker import Brokers
from tests.plugins.services.postgres.server import running_postgres
from tests.sentence_models import write_model

CASES = {}


def case(name):
    """Registers a generator of arguments for the check, which may ask for fixtures by name."""
    return lambda function: CASES.setdefault(name, function)


@case("source.files")
def files(fixture):
    folder = fixture("tmp_path")
    (folder / "a.csv").write_text("n,word\n1,one\n2,two,too many\n3,three\n")
    (folder / "b.jsonl").write_text('{"n": 4}\nnot json\n{"n": 5.5, "new": true}\n')
    yield {"options": {"path": ["*.csv", "*.jsonl"]}, "folder": folder, "rows": 4}
    yield {"options": {"path": "a.csv", "follow": True}, "folder": folder, "rows": 2}


@case("source.parquet")
def parquet_files(fixture):
    folder = fixture("tmp_path")
    for name in "ab":
        rows = pa.table({"n": range(6), "file": [name] * 6})
        pq.write_table(rows, folder / f"{name}.parquet", row_group_size=3)
    yield {"options": {"path": "*.parquet"}, "folder": folder, "rows": 12}


@case("source.generate")
def generate(_):
    yield {"options": {"stream": "drift", "rows": 50}, "rows": 50}
    yield {"options": {"stream": "cycle", "rows": 6, "rate": 200}, "rows": 6}


@case("source.socket")
def unix_socket(fixture):
    folder = fixture("tmp_path")

    def send():
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(folder / "in"))
            client.sendall(lines(range(5)))

    yield {"options": {"listen": "unix://in"}, "folder": folder, "rows": 5, "send": send}


@case("source.stdin")
def stdin(fixture):
    reading, writing = os.pipe()
    with os.fdopen(reading) as pipe, os.fdopen(writing, "wb", buffering=0) as writer:
        fixture("monkeypatch").setattr("sys.stdin", pipe)
        yield {"rows": 5, "send": lambda: writer.write(lines(range(5)))}


@case("stage.embed")
def embed(fixture):
    yield {"options": {"column": "word", "model": str(write_model(fixture("tmp_path")))}}


@case("stage.filter")
def filter_rows(_):
    yield {"options": {"where": "x > 10 and word != 'plain'"}}


@case("stage.select")
def select(_):
    yield {"options": {"columns": ["word", "id"]}}


@case("stage.online_cluster")
def online_cluster(_):
    yield {"options": {"k": 3, "scale": "standard"}}
    yield {"options": {"k": 3, "features": ["x", "y"], "labels": "final"}}
    yield {"options": {"k": 2, "features": ["x", "y"], "mode": "paper", "by": "word"}}


def ids_in_parquet(folder):
    return [row["id"] for file in folder.glob("out/*.parquet") for row in read_rows(file)]


def read_rows(file):
    return pq.ParquetFile(file).read(use_threads=False).to_pylist()


@case("sink.parquet")
def parquet_parts(_):
    for roll in "10m", "1B":
        options = {"path": "out", "roll": roll}
        yield {"options": options, "read_ids": ids_in_parquet, "exactly_once": True}


@case("source.delta")
def delta_source(fixture):
    folder = fixture("tmp_path")
    write_deltalake(folder / "table", pa.table({"n": range(4), "k": [0, 1] * 2}), partition_by="k")
    yield {"options": {"path": "table"}, "folder": folder, "rows": 4}


@case("sink.delta")
def delta_sink(_):
    def read_ids(folder):
        if not any(folder.glob("table/_delta_log/*.json")):
            return []
        return pa.table(DeltaTable(folder / "table").scan())["id"].to_pylist()

    options, batches = {"path": "table"}, [pa.record_batch({"x": [1, 2]})]
    yield {"options": options, "read_ids": read_ids, "exactly_once": True, "batches": batches}


@pytest.fixture
def brokers():
    with closing(Brokers()) as cluster:
        yield cluster


@case("source.kafka")
def kafka_source(fixture):
    fixture("monkeypatch").setattr(kafka_source_module, "BATCH_MESSAGES", 2)
    topic = (brokers := fixture("brokers")).new_topic()
    brokers.send(topic, [{"id": 1}, b"bad", {"id": 2}])
    brokers.send(topic, [{"id": 3}], partition=2)
    yield {"options": {"brokers": brokers.address, "topic": topic}, "rows": 3}


@case("sink.kafka")
def kafka_sink(fixture):
    topic = (brokers := fixture("brokers")).new_topic()

    def read_ids(_):  # as a reader that drops repeated ids
        by_id = {message.headers()[0]: message.value() for message in brokers.messages(topic)}
        return [json.loads(value)["id"] for value in by_id.values()]

    config = {"enable.idempotence": False}  # or each start waits for a producer id
    options = {"brokers": brokers.address, "topic": topic, "config": config}
    batches = [pa.record_batch({"x": [1, 2]})]
    yield {"options": options, "read_ids": read_ids, "exactly_once": True, "batches": batches}
    assert len(brokers.messages(topic)) > len(read_ids(None))


@pytest.fixture(scope="module")
def database():
    with running_postgres() as server:
        yield server


@case("source.postgres")
def postgres_source(fixture):
    server, patch = fixture("database"), fixture("monkeypatch")
    server.sql("create table events (id serial primary key, x float8)")
    server.sql("insert into events (x) select n / 7 from generate_series(1, 10) n")
    whole = relation.Relation.scan

    def in_small_batches(*arguments):  # as they come from the server, chunks have no fixed ends
        for batch in whole(*arguments):
            yield from (batch.slice(start, 4) for start in range(0, len(batch), 4))

    patch.setattr(relation.Relation, "scan", in_small_batches)
    for reading, remembered in [
        ({"table": "events", "cursor": "id"}, 100),
        ({"table": "events", "cursor": "x"}, 2),
        ({"query": "select x, id % 2 as twin from events -- twins", "cursor": "x"}, 1),
    ]:
        patch.setattr(position, "MOST_REMEMBERED", remembered)
        yield {"options": {"url": server.url(), **reading}, "rows": 10}


@case("sink.postgres")
def postgres_sink(fixture):
    with (server := fixture("database")).connect(autocommit=True) as reader:

        def read_ids(_):
            try:
                return [id_ for (id_,) in reader.execute("select id from labelled")]
            except psycopg.errors.UndefinedTable:
                return []

        options = {"url": server.url(), "table": "labelled", "existing": "keep"}
        batches = [pa.record_batch({"x": [1, 2]}), pa.record_batch({"x": [0.5], "word": ["a"]})]
        yield {"options": options, "read_ids": read_ids, "exactly_once": True, "batches": batches}


@case("sink.file")
def single_file(_):
    yield {
        "options": {"path": "out/rows.parquet"},
        "read_ids": ids_in_parquet,
        "exactly_once": True,
        "checkpoint": False,
    }


@case("sink.stdout")
def stdout(fixture):
    capture, printed = fixture("capfd"), []

    def read_ids(_):
        printed.extend(json.loads(line)["id"] for line in capture.readouterr().out.splitlines())
        return printed

    yield {"read_ids": read_ids}


@case("sink.webhook")
def webhook(_):
    with Receiver() as receiver:
        yield {
            "options": {"url": receiver.url},
            "read_ids": lambda _: [row["id"] for row in receiver.rows()],
            "exactly_once": True,  # for a receiver that drops repeated message ids
        }


def built_ins():
    return sorted(distribution("okmflow").entry_points.select(group="okmflow").names)


@pytest.mark.parametrize("name", built_ins())
def test_built_in_keeps_its_contract(name, request):
    kind, _, type_name = name.partition(".")
    check = {"source": check_source, "stage": check_stage, "sink": check_sink}[kind]
    assert name in CASES, f"{name} needs a case in this file"
    component = Registry().find(kind, type_name).component
    for arguments in CASES[name](request.getfixturevalue):
        check(component, **arguments)
