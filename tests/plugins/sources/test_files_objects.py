"""The `files` and `parquet` sources on a bucket."""

import bz2
import gzip
import io
import lzma
import time
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pytest

from okmflow.plugin import RunError
from okmflow.storage import Location, retries
from okmflow_plugins.sources.files.objects import file, store
from okmflow_plugins.sources.files.parquet import ParquetSource
from okmflow_plugins.sources.files.reading import chunks, text_file
from okmflow_plugins.sources.files.state.manifest import Manifest
from tests.plugins.sources.folders import (
    Job,
    Run,
    after_one_batch,
    json_array,
    json_lines,
    parquet,
    table,
    write,
)


@pytest.fixture
def put(bucket):
    def put(key, content):
        (Location.of(bucket) / key).put(content.encode() if isinstance(content, str) else content)

    return put


@pytest.fixture
def job(tmp_path, bucket):
    return Job(tmp_path, path=f"{bucket}/in")


@pytest.fixture
def small_steps(monkeypatch):
    """So that objects of a few kilobytes take many requests and many batches."""
    for name in "_SMALL_BYTES", "_HEAD_BYTES", "_TAIL_BYTES", "_TEXT_BYTES":
        monkeypatch.setattr(store, name, 2000)
    monkeypatch.setattr(file, "_BLOCK_BYTES", 3000)
    monkeypatch.setattr(text_file, "_READ_BYTES", 1000)
    monkeypatch.setattr(chunks, "_JOINED_BYTES", 1)


def of_every_kind(ids):
    text, rows = table(ids).encode(), pa.table({"id": ids})
    book, streams = openpyxl.Workbook(), [io.BytesIO() for _ in range(4)]
    for row in [["id"], *([i] for i in ids)]:
        book.active.append(row)
    book.save(streams[0])
    with zipfile.ZipFile(streams[1], "w") as archive:
        archive.writestr("a.csv", text)
    with pa.ipc.new_file(streams[2], rows.schema) as writer:
        writer.write_table(rows, 400)
    np.save(streams[3], np.array([(i,) for i in ids], [("id", int)]))
    return {
        "a.csv": text,
        "b.csv.gz": gzip.compress(text),
        "c.csv.bz2": bz2.compress(text),
        "d.csv.xz": lzma.compress(text),
        "e.csv.zst": pa.compress(text, "zstd", asbytes=True),
        "f.jsonl": json_lines(ids),
        "g.json": json_array(ids),
        "day=3/a+b %41 é.parquet": parquet(ids, 400),
    } | dict(
        zip(["h.xlsx", "i.zip", "j.arrow", "k.npy"], map(io.BytesIO.getvalue, streams), strict=True)
    )


def test_every_format_gives_the_rows_of_a_local_file(tmp_path, job, put, small_steps):
    for name, content in (files := of_every_kind(list(range(1000)))).items():
        put(f"in/{name}", content)
        write(tmp_path / "in" / name, content)
    run = job.run()
    assert run.quiet_ids == list(range(1000)) * len(files)
    assert run.rows == Job(tmp_path).run().rows
    assert job.run().quiet_ids == []


@pytest.mark.parametrize(
    "pattern",
    ["in", "in/", "in/*", "in/*.csv", "in/**/*.csv", "in/**", "in/d=*/[ab].*", "in/_c.csv"],
)
def test_a_pattern_means_what_it_does_on_a_disk(tmp_path, bucket, put, pattern):
    names = "a.csv B.CSV _c.csv x.tmp d=1/a.csv d=1/e/b.csv _tmp/a.csv .x/a.csv _k=2/b.txt ../in2/a"
    for number, name in enumerate(names.split()):
        put(key := f"in/{name}".removeprefix("in/../"), table([number]))
        write(tmp_path / key, table([number]))
    local = Job(tmp_path, path=pattern, filename="file").run().rows
    assert local
    remote = Job(tmp_path, path=f"{bucket}/{pattern}", filename="file").run().rows
    assert remote == [row | {"file": f"{bucket}/{row['file']}"} for row in local]


def test_filename_replaces_no_column(tmp_path):
    write(tmp_path / "in/a.csv", table([1]))
    with pytest.raises(RunError, match=r"in/a\.csv has a column 'x' already"):
        Job(tmp_path, filename="x").run()


def test_each_version_of_each_key_is_read_once(job, put, bucket):
    put("in/m.csv", table([1]))
    assert job.run().quiet_ids == [1]
    put("in/a.csv", table([2]))
    put("in/m.csv", table([1]))
    assert job.run().quiet_ids == [2]
    put("in/m.csv", table([1, 3]))
    run = job.run()
    assert run.ids == [1, 3]
    assert "m.csv was rewritten or replaced" in run.warnings[0]
    put("in/m.csv", table([1]))
    Location.of(f"{bucket}/in/a.csv").delete()
    assert job.run().quiet_ids == []
    put("in/a.csv", table([2]))
    assert job.run().quiet_ids == []


def test_only_objects_that_are_long_gone_are_forgotten(job, put, bucket, monkeypatch):
    for name in "in/gone", "in/kept", "other/outside":
        put(name, table([1]))
    job.run(path=bucket)
    Location.of(f"{bucket}/in/gone").delete()
    job.run()
    monkeypatch.setattr(time, "time", lambda now=time.time(): now + 8 * 86400)  # noqa: B008
    job.run()
    names = [record.name for record in Manifest(job.state).records().values()]
    assert names == [f"{bucket}/in/kept", f"{bucket}/other/outside"]


@pytest.mark.parametrize("encode", [table, lambda ids: parquet(ids, 300)])
def test_a_run_goes_on_within_an_object(job, put, small_steps, encode):
    put("in/a", encode(range(1500)))
    ids = []
    while more := job.run(after_one_batch).quiet_ids:
        assert len(more) < 1500
        ids += more
    assert ids == list(range(1500))


@pytest.mark.parametrize("encode", [table, lambda ids: parquet(ids, 100)])
def test_an_object_that_is_replaced_meanwhile_is_not_mixed(job, put, small_steps, encode):
    old, new = list(range(10_000, 14_000)), list(range(50_000, 54_000))
    put("in/a", encode(old))
    run = job.run(lambda run: len(run.batches) == 1 and put("in/a", encode(new)))
    assert 0 < len(run.ids) < len(old)
    assert run.ids == old[: len(run.ids)]
    assert ["changed or vanished" in warning for warning in run.warnings] == [True]
    assert job.run().ids == new


def test_follow_polls_and_waits_for_no_newline(job, put, monkeypatch):
    def until(run):
        if run.ids == [1]:
            put("in/a.csv", table([2]).rstrip())
        return len(run.ids) == 2

    monkeypatch.setattr(store, "POLL_SECONDS", 0.01)
    put("in/b.csv", table([1]).rstrip())
    assert job.run(until, follow=True).quiet_ids == [1, 2]


def test_only_the_wanted_columns_are_fetched_and_before_they_are_read(job, put, proxy):
    columns = dict(zip("abcdef", np.random.default_rng(0).random((6, 80_000)), strict=True))
    put("in/a.parquet", content := parquet(range(80_000), 20_000, **columns))
    proxy.requests.clear()
    job.source, job.options["columns"] = ParquetSource, ["id"]

    def ranges():
        sent = (each.headers.get("range", "").removeprefix("bytes=") for each in proxy.requests)
        return [range(*map(int, each.split("-"))) for each in sent if each]

    def wait_for_all_groups(run):
        while run.batches and len(ranges()) < 2 + 3:
            time.sleep(0.01)

    assert job.run(wait_for_all_groups).quiet_ids == list(range(80_000))
    assert len(ranges()) == 2 + 3  # the head, which holds the first group, and the footer
    assert sum(map(len, ranges())) < len(content) / 4


def test_a_small_object_takes_one_request_and_none_once_it_is_read(job, put, bucket, minio, proxy):
    put("in/first", table([1]))
    minio.clone(f"{bucket}/in/first", map(str, range(49)))
    for requests in 1 + 50, 1:
        proxy.requests.clear()
        job.run(path=f"{bucket}/in/")
        assert len(proxy.requests) == requests


def test_shares_can_be_read_apart(job, put):
    put("in/a.parquet", parquet(range(900), 300))
    put("in/b.csv", table(range(900, 1000)))
    shares = job.plan(for_workers=True)
    assert len(shares) == 4
    read = [job.read_share(share).quiet_ids for share in reversed(shares)]
    assert [i for ids in reversed(read) for i in ids] == list(range(1000))


@pytest.mark.parametrize("name", ["a.csv", "b.csv.gz", "e.csv.zst", "h.xlsx", "i.zip", "j.arrow"])
def test_a_failing_store_is_not_taken_for_damage(job, put, proxy, small_steps, monkeypatch, name):
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(store, "_TAIL_BYTES", 8)
    put(f"in/{name}", of_every_kind(list(range(1500)))[name])
    proxy.fault = lambda request: 503 if "-2999" in request.headers.get("range", "") else None
    monkeypatch.setattr(store, "_HEAD_BYTES", 1024)
    monkeypatch.setattr(store, "_SMALL_BYTES", 0)
    with pytest.raises(RunError, match=f"{name}: the store keeps answering 503"):
        job.run()
    proxy.fail(503, "cut", "half", matching=name)
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 30)
    assert job.run().quiet_ids == list(range(1500))


def test_what_a_listing_lacks_is_said(job, put, bucket, monkeypatch):
    assert job.run().warnings == [f"no object matches {bucket}/in"]
    with pytest.raises(RunError, match="there is no object"):
        job.run(path=f"{bucket}/in.csv")
    with pytest.raises(RunError, match="there is no such bucket"):
        job.run(path=f"{bucket}x/in")
    for name in "_delta_log/0.json", "_a.csv", "out/b.csv", "c.csv":
        put(f"in/{name}", table([1]))
    monkeypatch.setattr(Run, "own_urls", (f"{bucket}/in/out",))
    run = job.run()
    assert run.ids == [1]
    assert "is a Delta table" in run.warnings[0]
    assert "_a.csv was passed over" in run.notes[0]
    assert "was read without its log" in run.notes[1]


def test_an_empty_object_has_no_rows_as_an_empty_file_has_none(job, bucket):
    Location.of(f"{bucket}/in.csv").put(b"")
    assert job.run(path=f"{bucket}/in.csv").quiet_ids == []


def test_a_partition_of_a_delta_table_is_warned_of(job, put, bucket):
    for name in "_delta_log/0.json", "k=1/j=2/a.csv":
        put(f"in/{name}", table([1]))
    [warning] = job.run(path=f"{bucket}/in/k=1/j=2").warnings
    assert warning.startswith(f"{bucket}/in/ is a Delta table")
