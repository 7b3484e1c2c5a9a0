"""What an object store adds to the contract of `Location`: conditions, faults and keys."""

import pickle
import random
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pydantic import ValidationError

from okmflow.config import load
from okmflow.errors import PipelineError
from okmflow.plugin import Options, OutputLocation, PipelineLocation
from okmflow.storage import FileChanged, Location, StoreError, objects, retries
from tests.buckets import KEY, SECRET, Proxy, google_and_azure

FATES = [429, 500, 503, "cut", "lost", "half"]


@pytest.fixture
def file(bucket):
    return Location.of(f"{bucket}/in/file")


def test_a_conditional_put_needs_the_stored_version(file):
    first = file.put_if(b"1", None)
    with pytest.raises(FileChanged):
        file.put_if(b"2", None)
    second = file.put_if(b"2", first)
    with pytest.raises(FileChanged):
        file.put_if(b"3", first)
    assert file.get() == (b"2", second)


def test_one_of_many_conditional_puts_wins(file):
    version = file.put_if(b"", None)
    with ThreadPoolExecutor(8) as threads:
        puts = {n: threads.submit(file.put_if, bytes([n]), version) for n in range(8)}
    assert [n for n, put in puts.items() if not put.exception()] == list(file.read())


@pytest.mark.parametrize("fate", FATES)
def test_every_request_is_retried(bucket, file, proxy, fate):
    def failing(method, *arguments):
        proxy.fail(fate)
        return method(*arguments)

    version = failing(file.put_if, b"one", None)
    assert failing(file.put_if, b"two", version) == failing(file.stat).version
    failing(file.put, b"three")
    assert failing(file.read, 1, 5) == b"hree"
    assert len(failing(list, Location.of(bucket).list(recursive=True))) == 1
    assert len(failing(list, Location.of(f"{bucket}/in").list())) == 1
    failing(file.copy_to, Location.of(f"{bucket}/copy"))
    failing(file.delete)
    assert [each.key for each in Location.of(bucket).list(recursive=True)] == ["copy"]


@pytest.mark.parametrize("step", [r"POST .*\?uploads", "PUT ", r"POST .*\?uploadId"])
def test_each_step_of_a_large_upload_is_retried(file, proxy, step):
    pieces = [random.Random(n).randbytes(1 << 20) for n in range(10)]
    proxy.fail(503, "cut", "lost", matching=step)
    file.upload(iter(pieces))
    assert file.read() == b"".join(pieces)


def test_a_listing_goes_on_after_a_page_fails(bucket, proxy, minio):
    folder, names = Location.of(bucket), [f"{n:04}" for n in range(1010)]
    (folder / names[0]).put(b"")
    minio.clone(f"{bucket}/{names[0]}", names[1:])
    proxy.requests.clear()
    proxy.fail(None, "half", 503)
    assert [file.key for file in folder.list(recursive=True)] == names
    assert len(proxy.requests) == 4
    folder.delete_all(["missing", *names[:3]])
    assert next(folder.list(recursive=True)).key == names[3]


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("AWS_ACCESS_KEY_ID", "does not accept the key"),
        ("AWS_SECRET_ACCESS_KEY", "does not accept the key"),
        ("bucket", "no such bucket"),
        ((403, "AccessDenied"), "access is denied"),
        (503, "keeps answering 503"),
        ("cut", "does not answer"),
    ],
)
def test_a_failure_is_one_line_without_a_secret(bucket, proxy, monkeypatch, trouble, words):
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)
    place = Location.of(f"{bucket}{'x' * (trouble == 'bucket')}/in")
    if str(trouble).startswith("AWS_"):
        monkeypatch.setenv(trouble, f"{SECRET}-2")
    elif trouble != "bucket":
        proxy.fault = lambda request: trouble
    for request in (
        place.read,
        place.stat,
        place.delete,
        lambda: list(place.list(recursive=True)),
        lambda: place.put(b""),
        lambda: place.put_if(b"", None),
    ):
        with pytest.raises(StoreError, match=rf"\A{place}: .*{words}.*\Z") as failure:
            request()
        shown = "".join(traceback.format_exception(failure.value))
        assert KEY not in shown
        assert SECRET not in shown


@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_the_other_stores_use_the_key_and_the_endpoint_they_are_given(scheme, monkeypatch):
    with Proxy(target=None) as server:
        server.fault = lambda request: (403, "AccessDenied")
        for name, value in google_and_azure(server.port).items():
            monkeypatch.setenv(name, value)
        with pytest.raises(StoreError, match="access is denied"):
            Location.of(f"{scheme}://bucket/file").read()
    assert [request.path for request in server.requests] == ["/bucket/file"]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(objects, "find_spec", lambda name: None)
    with pytest.raises(PipelineError, match=r"okmflow\[s3\]"):
        Location.of("gs://bucket/in")
    with pytest.raises(PipelineError, match=r'okmflow\[s3\]"\Z'):  # so that it can be pasted
        load({"sources": [{"type": "files", "path": "s3://b/in"}], "sinks": [{"type": "stdout"}]})


class Places(Options):
    source: PipelineLocation = Path("in")
    sink: OutputLocation | None = None


def test_an_option_holds_a_path_or_a_url():
    places = Places.model_validate({"sink": "s3://bucket/out/"}, context={"folder": Path("/job")})
    assert (places.source, places.sink) == (Path("/job/in"), Location.of("s3://bucket/out"))
    assert places.model_dump(mode="json") == {"source": "/job/in", "sink": "s3://bucket/out"}
    signed = Places(source="https://me:secret@127.0.0.1/a.csv?signature=secret")
    assert pickle.loads(pickle.dumps(signed)) == signed
    assert "secret" not in repr(signed) + signed.model_dump_json()


@pytest.mark.parametrize(
    "sink", ["s3://bucket/*", "https://127.0.0.1/?secret", "s3://a:secret@b", ""]
)
def test_an_output_is_one_place_that_can_be_written(sink):
    with pytest.raises(ValidationError) as refusal:
        Places(sink=sink)
    assert "secret" not in str(refusal.value)
