"""Lines from TCP clients become rows and rejects, and are acknowledged."""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from random import Random

import pyarrow as pa
import pytest

from okmflow.errors import PipelineError, RunError
from tests.live import PATIENCE, Client, lines


def test_a_row_flows_once_its_line_is_complete_without_a_checkpoint(serve):
    served = serve(every="1h")
    with served.client() as client:
        client.send(b'{"n": 1}\n{"n"')
        assert served.await_rows(1) == [{"n": 1}]
        client.send(b": 2}\r\n")
        assert served.await_rows(2) == [{"n": 1}, {"n": 2}]


def test_many_clients_splitting_their_writes_anywhere_each_keep_their_order(serve):
    served = serve(ack=True)

    def send(who):
        data, random = (
            lines(range(200), who=who, word="é").replace(b"\\u00e9", "é".encode()),
            Random(who),
        )
        with served.client() as client:
            client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data:
                cut = random.randint(1, 60)
                client.send(data[:cut])
                data = data[cut:]
            return client.half_close()[-1]

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(send, range(12))) == [{"ack": 200}] * 12
    for who in range(12):
        expected = [{"n": n, "who": who, "word": "é"} for n in range(200)]
        assert [row for row in served.rows() if row["who"] == who] == expected


def test_acks_count_every_line_and_bad_ones_go_to_the_rejects(serve):
    served = serve(ack=True, max_line_bytes=4096)
    with served.client() as client:
        client.send(b'{"n": 1}\n{"n": oops\n\n{"n": 4, "s": "' + b"x" * 500_000 + b'"}\n')
        client.await_ack(4)
        client.send(b'{"n": 5}\n\n')
        client.await_ack(6)
        origin = f"tcp://127.0.0.1:{client.socket.getsockname()[1]}"
    summary = served.run.stop()

    assert served.numbers() == [1, 5]
    assert (summary.rows_read, summary.rows_rejected) == (4, 2)
    broken, oversized = served.rejects()
    assert (broken["origin"], broken["line"], broken["raw"]) == (origin, 2, '{"n": oops')
    assert oversized["line"] == 4
    assert oversized["raw"].startswith('{"n": 4')
    assert len(oversized["raw"]) < 4096


def test_a_half_closing_client_gets_its_last_ack_before_the_interval(serve):
    served = serve(ack=True, every="1h")
    with served.client() as client:
        client.send(b'{"n": 1}\n{"n": 2}')
        assert client.half_close()[-1] == {"ack": 2}
    with served.client() as silent:
        assert silent.half_close() == []
    assert served.numbers() == [1, 2]


def test_without_ack_nothing_is_sent_back(serve):
    served = serve()
    with served.client() as client:
        client.send(lines(range(3)))
        assert client.half_close() == []
    assert len(served.await_rows(3)) == 3


def test_nothing_is_acknowledged_while_a_sink_has_yet_to_take_it(serve):
    served = serve(ack=True)
    served.sink.stalled = True
    with served.client() as client:
        client.send(lines([1]))
        client.socket.settimeout(0.3)
        with pytest.raises(TimeoutError):
            client.socket.recv(1, socket.MSG_PEEK)
        served.sink.stalled = False
        client.socket.settimeout(PATIENCE)
        client.await_ack(1)


def test_ack_needs_a_checkpoint(serve):
    with pytest.raises(PipelineError, match="checkpoint: false"):
        serve(ack=True, every=None)


def test_each_csv_connection_has_its_own_header_and_dialect(serve):
    served = serve(format="csv", ack=True)
    for text in (b'n,x\n1,1.5\n2,"open\n3,3.5\n', b"x;n\n4,5;4\n\n\n"):
        with served.client() as client:
            client.send(text)
            client.await_ack(4)
    served.run.stop()
    assert [(row["n"], row["x"]) for row in served.rows()] == [(1, 1.5), (3, 3.5), (4, 4.5)]
    assert [reject["line"] for reject in served.rejects()] == [3]


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("junk", [b"\x1f\x8b\x08\0\0\0\n\0\1\2\n", b"PK\3\4\0\0\n\0\0\0\n"])
def test_a_client_that_sends_no_text_at_all_harms_no_other(serve, form, junk):
    served = serve(format=form, ack=True)
    with served.client() as client:
        client.send(junk)
        assert client.half_close()[-1] == {"ack": 2}
    with served.client() as client:
        client.send(b"n,x\n1,2\n" if form == "csv" else lines([1], x=2))
        client.half_close()
    assert served.run.stop().rows_rejected == 2
    assert served.rows() == [{"n": 1, "x": 2}]


@pytest.mark.parametrize(
    ("start", "advice"),
    [
        (b"n\tx\n1\t1,234\n", "Set `decimal`"),
        (b"<html>\n<body>\n", "an HTML page"),
        ("n,x\n1,2\n".encode("utf-16-be"), "set `encoding`"),
        (b"\n" * 64 + b"# nothing yet\n", "hold no row"),
    ],
    ids=["decimal mark", "html", "utf-16", "no row"],
)
def test_a_table_that_cannot_be_read_goes_to_the_rejects_whole(serve, start, advice):
    served = serve(format="csv", ack=True)
    with served.client() as client:
        client.send(start)
        client.await_ack(start.count(b"\n"))
        client.send(b"2\t5\n")
        assert client.half_close() == [{"ack": start.count(b"\n") + 1}]
    with served.client() as client:
        client.send(b"n,x\n3,4\n")
        client.await_ack(2)
    assert served.rows() == [{"n": 3, "x": 4}]
    assert served.rejects()[-1]["raw"] == "2\t5"
    assert all(advice in reject["reason"] for reject in served.rejects())


@pytest.mark.parametrize(
    ("form", "other", "usual"),
    [("jsonl", b'{"ping": 1}\n', b'{"n": 5}\n'), ("csv", b"a,b\n1,2\n", b"n,b\n5,6\n")],
)
def test_a_first_client_without_the_named_column_harms_no_other(serve, form, other, usual):
    served = serve(format=form, ack=True, where="n > 1")
    for data in (other, usual):
        with served.client() as client:
            client.send(data)
            client.await_ack(data.count(b"\n"))
    assert served.numbers() == [5]
    assert "no row so far has 'n'" in " ".join(served.run.stop().warnings)


def test_with_the_names_given_a_sender_carries_on_after_a_bad_start(serve):
    served = serve(format="csv", header=["n", "x"], ack=True)
    with served.client() as client:
        client.send(b"\0\1\2\n")
        client.await_ack(1)
        client.send(b"# readings\n1,2\n3,4\n")
        client.await_ack(4)
    assert served.rows() == [{"n": 1, "x": 2}, {"n": 3, "x": 4}]
    assert [reject["line"] for reject in served.rejects()] == [1]


@pytest.mark.parametrize(
    ("form", "data", "error"),
    [("jsonl", b'{"n": 1}\noops\n', ":2: this row cannot be read"), ("csv", b"\0\n", "not text")],
)
def test_on_bad_row_fail_ends_the_run(serve, form, data, error):
    served = serve(format=form, on_bad_row="fail")
    with served.client() as client:
        client.send(data)
        with pytest.raises(RunError, match=error):
            served.run.result()


def test_types_hold_across_connections_and_runs(serve):
    for run in ([b'{"x": 1.5, "s": "a"}\n', b'{"x": 2}\n'], [b'{"s": null, "x": 3}\n']):
        served = serve(ack=True)
        for line in run:
            with served.client() as client:
                client.send(line)
                client.half_close()
        served.run.stop()
        types = [batch.schema.types for batch in served.sink.batches]
        assert types == [[pa.float64(), pa.string()]] * len(run)


def test_a_line_cut_off_by_a_reset_makes_no_row(serve):
    served = serve(format="csv")
    with served.client() as client:
        client.send(b"n,x\n1,10\n2,2")
        served.await_rows(1)
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    [reject] = served.run.wait_until(served.rejects)
    assert (reject["line"], reject["raw"]) == (3, "2,2")
    assert served.numbers() == [1]
    assert "a connection broke" in " ".join(served.run.stop().warnings)


def test_a_stop_says_that_it_left_a_waiting_client_unread(serve):
    served = serve(max_connections=1)
    with served.client() as first, served.client() as second:
        first.send(lines([1]))
        second.send(lines([2]))
        served.await_rows(1)
        warnings = " ".join(served.run.stop().warnings)
    assert (served.numbers(), "may be lost" in warnings) in (([1], True), ([1, 2], False))


def test_a_stop_says_that_it_left_lines_unread(serve, monkeypatch):
    monkeypatch.setattr("okmflow_plugins.sources.socket.inbox.LAST_CALL_BYTES", 0)
    served = serve()
    served.sink.stalled = True
    with served.client() as client:
        client.socket.settimeout(0.5)
        with suppress(TimeoutError):
            while True:
                client.send(lines([0], padding="x" * 10_000))
        served.run.request_stop()
        served.sink.stalled = False
        assert "before it had read all" in " ".join(served.run.result().warnings)


def test_a_stop_takes_what_was_sent_and_acknowledges_whole_lines_only(serve, monkeypatch):
    monkeypatch.setattr("okmflow_plugins.sources.socket.inbox.LAST_CALL_SECONDS", PATIENCE)
    served = serve(ack=True, every="1h")
    with served.client() as idle, served.client() as client:
        client.send(lines(range(50_000)) + b'{"n": 5')
        summary = served.run.stop()
        assert client.replies() == [{"ack": 50_000}]
        assert idle.replies() == []
    assert served.numbers() == list(range(50_000))
    assert summary.status == "stopped"
    assert [reject["raw"] for reject in served.rejects()] == ['{"n": 5']


def test_a_stop_ends_intake_from_a_client_that_never_pauses(serve, monkeypatch):
    monkeypatch.setattr("okmflow_plugins.sources.socket.inbox.LAST_CALL_BYTES", 100_000)
    served = serve()
    block = lines(range(1000), padding="x" * 200)

    def flood():
        with served.client() as client, suppress(ConnectionError):
            while True:
                client.send(block)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(flood)
        served.run.wait_until(lambda: served.sink.batches)
        assert served.run.stop().rows_rejected <= 1
    assert served.numbers() == [n % 1000 for n in range(len(served.numbers()))]


def test_a_stalled_sink_slows_the_sender_and_loses_nothing(serve):
    served = serve(ack=True)
    served.sink.stalled = True
    line = lines([0], padding="x" * 10_000)
    with served.client() as client:
        client.socket.settimeout(0.5)
        sent = 0
        with suppress(TimeoutError):
            while sent < 200e6:
                sent += client.socket.send(line[sent % len(line) :])
        assert sent < 64e6
        served.sink.stalled = False
        client.socket.settimeout(PATIENCE)
        client.send(line[sent % len(line) :])
        assert client.half_close()[-1] == {"ack": sent // len(line) + 1}
    assert len(served.numbers()) == sent // len(line) + 1


def test_clients_that_stall_or_never_read_harm_no_other(serve, tmp_path, monkeypatch):
    # The smallest buffer there is, which a few unread acks fill.
    monkeypatch.setattr(
        "okmflow_plugins.sources.socket.wire.tune",
        lambda sock: (
            sock.setblocking(False),
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1),
        ),
    )
    monkeypatch.chdir(tmp_path)
    served = serve(listen="unix://in.sock", ack=True)
    with ExitStack() as stack:
        stalled, deaf, good = (
            stack.enter_context(Client(socket.socket(socket.AF_UNIX))) for _ in range(3)
        )
        for client in (stalled, deaf, good):
            client.socket.connect("in.sock")
        stalled.send(b'{"n": ')
        for n in range(1, 21):
            deaf.send(lines([n]))
            good.send(lines([n]))
            good.await_ack(n)
        assert served.run.stop().rows_read == 41
        assert deaf.replies()[-1]["ack"] < 20


def test_clients_beyond_the_limit_wait_their_turn(serve, caplog):
    served = serve(ack=True, max_connections=1)
    with served.client() as first, served.client() as second:
        second.send(lines([3]))
        for n in (1, 2):
            first.send(lines([n]))
            first.await_ack(n)
        assert served.numbers() == [1, 2]
        first.half_close()
        second.await_ack(1)
    assert "max_connections" in " ".join(served.run.stop().warnings)
