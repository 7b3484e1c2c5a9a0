"""What the bucket backend adds to the contract: requests, faults, readers, the lease, damage."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from okmflow import RunError, StateLockedError
from okmflow.state import UnreadableCheckpointError, backend_at
from okmflow.state.backend import StaleCheckpointError
from okmflow.state.bucket import backend as backend_module
from okmflow.state.bucket.head import HeadObject
from okmflow.state.bucket.lease import LeaseLostError
from okmflow.state.bucket.segments import MOST_SEGMENTS
from okmflow.storage import Location, retries

LONG = 3600  # no renewal falls within a test


@pytest.fixture
def place(bucket):
    return Location.of(f"{bucket}/state")


def position(number):
    return {"source a": {"position": b"%d" % number}}


def segments_in(place):
    return [each.key for each in place.list(recursive=True) if each.key.startswith("segments-")]


def leave_a_lease(place, seconds):
    """As a killed run does, on a machine whose clock is far ahead."""
    head = HeadObject(place / "checkpoint.json")
    head.read()
    head.write(holder="process 1 on elsewhere, since 2999-01-01", lease=seconds)
    return head


def test_requests_do_not_grow_with_the_state(place, proxy):
    manifest = {str(number): bytes(100) for number in range(10_000)}
    with (run := backend_at(place, LONG)).locked():
        run.create({"source b": manifest})
        for number in range(20):
            proxy.requests.clear()
            manifest[f"new {number}"] = b"read"
            run.commit(position(number) | {"source b": {f"new {number}": b"read"}})
            assert [request.method for request in proxy.requests] == ["PUT", "PUT"]
            assert sum(request.size for request in proxy.requests) < 2000
    assert len(segments_in(place)) <= MOST_SEGMENTS
    proxy.requests.clear()
    with (run := backend_at(place, LONG)).locked():
        assert run.load() == position(19) | {"source b": manifest}
        run.confirm()
    assert len(proxy.requests) <= 7 + MOST_SEGMENTS


@pytest.mark.parametrize("fate", [503, "cut", "lost"])
def test_a_run_goes_on_when_each_put_fails_once(place, proxy, fate):
    failed = set()

    def fault(request):
        attempt = request.path, request.headers.get("if-match")
        if request.method == "PUT" and attempt not in failed:
            return failed.add(attempt) or fate
        return None

    proxy.fault = fault
    with (run := backend_at(place, LONG)).locked():
        run.create(position(1))
        run.commit(position(2))
    with (run := backend_at(place, LONG)).locked():
        assert run.load() == position(2)


def test_a_commit_that_was_given_up_for_lost_is_not_undone(place, proxy, monkeypatch):
    with (run := backend_at(place, LONG)).locked():
        run.create(position(1))
        monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)
        proxy.fail("lost", matching="PUT .*checkpoint.json")
        with pytest.raises(RunError, match=r"cannot write the checkpoint: .* does not answer"):
            run.commit(position(2))
        monkeypatch.setattr(retries, "PATIENCE_SECONDS", 30)
    with (run := backend_at(place, LONG)).locked():
        assert run.load() == position(2)


def test_a_reader_follows_a_run_that_removes_its_segments(place, proxy):
    def commit(number):
        with (run := backend_at(place, LONG)).locked():
            run.load()
            run.commit(position(number))

    def overtake(request):
        if "segments-" in request.path:
            proxy.fault = lambda request: None
            commit(2)

    commit(1)
    proxy.fault = overtake
    assert backend_at(place).load() == position(2)
    assert len(segments_in(place)) == 1


def test_a_long_run_removes_old_segments_a_sweep_late(place, monkeypatch):
    monkeypatch.setattr(backend_module, "SWEEP_SECONDS", 0)
    with (run := backend_at(place, LONG)).locked():
        for number in range(5):
            run.commit(position(number))
        assert len(segments_in(place)) == 2


def test_a_lease_that_is_not_renewed_is_taken_over(place):
    head = leave_a_lease(place, 0.1)
    (place / head.value.folder / head.value.next_segment()).put(b"never committed")
    told = []
    with backend_at(place, LONG).locked(told.append):
        assert "process 1 on elsewhere" in told[0]
    assert segments_in(place) == []


def test_a_lease_that_is_renewed_keeps_the_watcher_out(place):
    head = leave_a_lease(place, 2)
    watcher = backend_at(place, lease=0.001)  # the holder's lease is the one that counts
    with pytest.raises(StateLockedError, match="elsewhere"), watcher.locked(lambda _: head.write()):
        pass


def test_a_lease_that_is_given_up_meanwhile_is_taken(place):
    head = leave_a_lease(place, 4)
    with backend_at(place, LONG).locked(lambda _: head.write(holder=None)):
        assert head.read().holder


def test_one_of_several_watchers_takes_over(place):
    leave_a_lease(place, 0.2)
    all_have_tried = threading.Barrier(4, timeout=60)

    def wins(_):
        try:
            with backend_at(place, 10).locked():
                all_have_tried.wait()
            return True
        except StateLockedError:
            all_have_tried.wait()
            return False

    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(wins, range(4))) == 1


def test_an_overtaken_run_cannot_commit_even_before_the_other_has(place):
    def overtaken():
        with (paused := backend_at(place, LONG)).locked():
            paused.create(position(1))
            leave_a_lease(place, LONG)
            with pytest.raises(StaleCheckpointError):
                paused.commit(position(2))
            paused.confirm()

    with pytest.raises(LeaseLostError):
        overtaken()
    assert (backend_at(place).load(), len(segments_in(place))) == (position(1), 1)
    assert HeadObject(place / "checkpoint.json").read().holder


def test_an_overtaken_run_leaves_the_segment_that_its_successor_is_about_to_commit(place):
    def overtaken():
        with (paused := backend_at(place, LONG)).locked():
            paused.create(position(1))
            head = leave_a_lease(place, LONG)
            coming.append(place / head.value.folder / head.value.next_segment())
            coming[0].put(b"on its way")
            head.write()  # the lease is renewed meanwhile
            paused.commit(position(2))

    coming = []
    with pytest.raises(LeaseLostError):
        overtaken()
    assert coming[0].read() == b"on its way"
    assert (backend_at(place).load(), len(segments_in(place))) == (position(1), 2)


@pytest.mark.parametrize("ignored", ["if-match", "if-none-match"])
def test_a_store_that_ignores_a_condition_is_refused(place, proxy, ignored):
    # The header is signed, so it must stay. MinIO accepts either one for an object that is missing.
    proxy.fault = lambda request: (place / "probe").delete() if ignored in request.headers else None
    with pytest.raises(RunError, match="ignores the conditions"), backend_at(place, LONG).locked():
        pass
    assert [each.key for each in place.list(recursive=True)] == ["probe"]


DAMAGE = {
    "cut short": lambda head, segment: head.put(head.read()[:-5]),
    "it fails its checksum": lambda head, segment: head.put(
        json.dumps(json.loads(head.read()) | {"segments": []}).encode()
    ),
    "has format 2": lambda head, segment: head.put(b'{"format": 2}'),
    "fails its checksum": lambda head, segment: segment.put(segment.read()[:-1] + b"9"),
    "is missing": lambda head, segment: segment.delete(),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_damage_is_refused_and_kept_by_a_fresh_start(place, words):
    backend_at(place).create(position(1))
    DAMAGE[words](place / "checkpoint.json", place / segments_in(place)[0])
    left = segments_in(place)
    with pytest.raises(UnreadableCheckpointError, match=words):
        backend_at(place).load()
    with (run := backend_at(place, LONG)).locked():
        with pytest.raises(UnreadableCheckpointError, match=words):
            run.load()
        assert run.set_aside() == f"{place}/checkpoint.json.old-1"
        run.create(position(2))
        assert HeadObject(place / "checkpoint.json").read().holder
    assert backend_at(place).load() == position(2)
    assert set(left) < set(segments_in(place))
