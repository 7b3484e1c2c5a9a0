"""The sink in a bucket, where there is no lock, no rename, and no disk that outlasts a kill."""

import copy
import os
import threading
import time

import anyio
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq
import pytest

import okmflow
from okmflow import PipelineError, RunError
from okmflow.plugin import Source
from okmflow.storage import Location
from tests.buckets import KEY, SECRET
from tests.plugins.sinks.parquet.test_shares import invited, token_for

in_loop = pytest.mark.asyncio


@pytest.fixture
def job(pipeline, bucket):
    return lambda **options: pipeline(path=f"{bucket}/out", **options)


def objects(url):
    return {file.key: file.version for file in Location.of(url).list(recursive=True, hidden=True)}


def rows(bucket, column="n"):
    """Of every object under the prefix, so that any which is not a part fails the test."""
    out = Location.of(f"{bucket}/out")
    tables = (pq.read_table(pa.BufferReader((out / key).read())) for key in objects(out))
    return [value for table in tables for value in table[column].to_pylist()]


def strays(bucket):
    return [key for key in objects(bucket) if not key.endswith(".parquet")]


def successor(run):
    """Goes on from the same checkpoint, while `run` is neither closed nor told."""
    return copy.copy(run)


@in_loop
async def test_frequent_checkpoints_give_one_part_and_cost_two_requests(job, bucket, proxy):
    await (run := job()).start()
    for number in range(8):
        proxy.requests.clear()
        await run.write(n=[number])
        await run.checkpoint()
        assert number == 0 or [request.method for request in proxy.requests] == ["PUT", "PUT"]
    proxy.requests.clear()
    await run.checkpoint()
    assert not proxy.requests
    assert rows(bucket) == []
    await run.end()
    assert (rows(bucket), len(objects(bucket))) == (list(range(8)), 1)


@in_loop
async def test_readers_of_the_prefix_see_only_what_is_published(job, bucket):
    keys = ["a/b", "", None, "100%", "é", "É", "a b"]
    await (run := job(partition_by="k")).run({"n": range(7), "k": keys})
    await run.start()
    await run.write(n=[7], k=["é"])
    await run.checkpoint()
    endpoint, region = os.environ["AWS_ENDPOINT_URL"], "us-east-1"
    files = pyarrow.fs.S3FileSystem(
        access_key=KEY, secret_key=SECRET, endpoint_override=endpoint, region=region
    )
    table = ds.dataset(f"{bucket[5:]}/out", filesystem=files, partitioning="hive").to_table()
    assert table.sort_by("n")["k"].to_pylist() == keys
    options = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET, "aws_region": region}
    options |= {"aws_endpoint_url": endpoint, "aws_allow_http": "true"}
    frame = pl.read_parquet(f"{bucket}/out/", storage_options=options, credential_provider=None)
    assert frame.sort("n")["k"].to_list() == keys
    await run.end()


@in_loop
@pytest.mark.parametrize("partition_by", [[], "k"])
@pytest.mark.parametrize("paused", ["before it wrote", "between checkpoints", "after a commit"])
async def test_an_overtaken_run_harms_nothing(job, bucket, paused, partition_by):
    await (old := job(partition_by=partition_by)).start()
    expected = []
    if paused != "before it wrote":
        await old.write(n=(expected := [0]), k=[1])
        await old.sink.prepare(paused == "after a commit")
        old.commit()
    await (new := successor(old)).start()
    await new.write(n=[1], k=[1])
    await new.checkpoint(final=True)
    await new.write(n=[2], k=[1])
    await new.sink.prepare(False)
    new.commit()
    before = objects(bucket)

    if paused != "before it wrote":
        await old.sink.publish()
    await old.write(n=[-1], k=[1])
    await old.sink.prepare(True)  # and its commit fails
    await old.sink.close()

    assert objects(bucket).items() >= before.items()
    await successor(new).run()
    assert rows(bucket) == [*expected, 1, 2]
    assert not strays(bucket)


@in_loop
async def test_a_run_overtaken_before_its_first_commit_removes_nothing(job, bucket):
    await (new := job()).start()
    late = successor(new).build()
    await new.write(n=[1])
    await new.sink.prepare(False)
    new.commit()
    before = objects(bucket)
    await late.open()
    assert late.state.take_changes(), "or the engine would publish without a commit"
    await late.close()
    assert objects(bucket) == before


@in_loop
async def test_a_failure_at_any_request_of_a_roll_is_recovered(pipeline, minio, proxy):
    for allowed in range(100):
        bucket = minio.new_bucket()
        await (run := pipeline(path=f"{bucket}/out")).start()
        for number in range(2):
            await run.write(n=[number])
            await run.checkpoint()
        proxy.requests.clear()
        proxy.fault = lambda _, allowed=allowed: 403 if len(proxy.requests) > allowed else None
        try:
            await run.checkpoint(final=True)
            break
        except RunError:
            proxy.fault = lambda _: None
        await successor(run).run()
        assert (rows(bucket), strays(bucket)) == ([0, 1], [])
    assert 3 < allowed < 20


@in_loop
@pytest.mark.parametrize("one_put", [True, False])
async def test_large_parts_survive_lost_replies(job, bucket, proxy, large, monkeypatch, one_put):
    monkeypatch.setattr("okmflow.storage.object_pieces._PIECE_BYTES", 1 << 20)
    if not one_put:
        monkeypatch.setattr("okmflow.storage.object_parts._ONE_PUT_BYTES", 0)
    invitation = await invited(run := job())
    await token_for(run, invitation, large(9))  # a task that ran twice
    await run.sink.accept(await token_for(run, invitation, large(0), large(1)))
    for number in 2, 3:
        await run.sink.write(pa.record_batch(large(number)))
        await run.checkpoint()
    proxy.fail("lost", 503, "cut", matching="PUT .*parquet")
    await run.end()
    assert (rows(bucket), strays(bucket)) == (list(range(32_000)), [])


@in_loop
@pytest.mark.parametrize("denied", ["PUT", "PUT|GET"])
async def test_a_key_that_is_confined_to_the_folder_stages_inside(job, bucket, proxy, denied):
    def fault(request):
        return 403 if ".out.okmflow" in request.path and request.method in denied else None

    proxy.fault = fault
    await (run := job()).start()
    await run.write(n=[1])
    await run.checkpoint()
    assert {key[:13] for key in objects(bucket)} == {"out/.okmflow/"}
    await successor(run).run({"n": [2]})
    assert (rows(bucket), strays(bucket)) == ([1, 2], [])


@in_loop
async def test_starting_over_clears_only_this_jobs_staged_rows(job, bucket):
    own, other = job(existing="keep"), job(existing="keep", state="other")
    for number, run in enumerate([own, other]):
        await run.start()
        await run.write(n=[number])
        await run.checkpoint()
    await successor(own).run({"n": [2]}, fresh=True)
    await successor(other).run()
    assert (rows(bucket), strays(bucket)) == ([2, 1], [])


def test_two_more_parts_are_staged_while_one_is_published(bucket, proxy, tmp_path):
    def started():
        return {each.path.partition(".tmp")[0] for each in proxy.requests if ".tmp-" in each.path}

    def hold_the_first_part(request):
        if request.method == "PUT" and "part-00000001" in request.path:
            is_held.set()
            deadline = time.monotonic() + 30
            while len(started()) < 3 and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(0.3)  # time to go too far
            ahead.append(len(started()))

    class Numbers(Source):
        type_name = "numbers"

        async def read(self):
            for number in range(6):
                if number == 1:
                    await anyio.to_thread.run_sync(is_held.wait, 30)
                noise = np.random.default_rng(number).random((600, 1000))
                column = pa.FixedSizeListArray.from_arrays(noise.ravel(), 1000)
                yield pa.record_batch({"n": np.arange(600) + 600 * number, "x": column})

    is_held, ahead, proxy.fault = threading.Event(), [], hold_the_first_part
    pipeline = {
        "sources": [{"type": "numbers"}],
        "sinks": [{"type": "parquet", "path": f"{bucket}/out", "roll": "4MB"}],
        "checkpoint": {"path": tmp_path / "state", "every": "1h"},
    }
    okmflow.run(pipeline, plugins=[Numbers])
    assert ahead == [3]
    assert (rows(bucket), strays(bucket)) == (list(range(3600)), [])


def test_a_pipeline_writes_to_a_url(bucket):
    def run(path=f"{bucket}/out", **options):
        sink = {"type": "parquet", "path": path, **options}
        source = {"type": "generate", "rows": 3}
        okmflow.run({"sources": [source], "sinks": [sink], "checkpoint": False})

    run()
    with pytest.raises(PipelineError, match="already holds"):
        run()
    run(existing="replace")
    assert len(objects(bucket)) == 1
    with pytest.raises(RunError, match="no such bucket"):
        run(f"{bucket}x/out")
