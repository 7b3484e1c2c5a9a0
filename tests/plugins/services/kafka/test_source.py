import datetime as dt
import os

import pytest
from confluent_kafka import Producer

import okmflow
from okmflow import PipelineError, RunError
from okmflow.engine.operators import OperatorContext
from okmflow_plugins.services.kafka import partitions
from okmflow_plugins.services.kafka import source as source_module
from okmflow_plugins.services.kafka.messages import MessageColumns
from tests.plugins.services.jobs import CLUSTER, everything_stored, following, ids, output, until
from tests.plugins.services.kafka.broker import REAL, Brokers


def rows(*numbers):
    return [{"id": n, "x": n % 5} for n in numbers]


def test_each_run_reads_what_is_new_and_tells_the_group(brokers, topic, kafka, run, tmp_path):
    source, final = kafka | {"group": topic}, [CLUSTER | {"labels": "final"}]
    assert run(source, stages=final).rows_read == 0
    brokers.send(topic, rows(4, 5), partition=3)
    brokers.send(topic, rows(1, 2, 3), partition=1)
    assert run(source, stages=final).rows_read == 5
    brokers.send(topic, rows(6), partition=1)
    assert [run(source, stages=final).rows_read for _ in range(2)] == [1, 0]
    assert ids(tmp_path) == [1, 2, 3, 4, 5, 6]
    assert brokers.committed(topic, topic) == {1: 4, 3: 2}


def test_latest_holds_only_for_the_first_run(brokers, topic, kafka, run, tmp_path):
    for number in range(3):
        brokers.send(topic, rows(number), partition=number)
        run(kafka | {"start": "latest"})
    assert ids(tmp_path) == [1, 2]


def test_a_run_ends_at_a_transaction_marker(brokers, topic, kafka, run, tmp_path):
    producer = brokers.client(Producer, {"transactional.id": topic})
    producer.init_transactions(30)
    for number, outcome in enumerate(["commit", "abort", "commit"] if REAL else ["commit"] * 2):
        producer.begin_transaction()
        brokers.send(topic, rows(number), producer=producer)
        getattr(producer, f"{outcome}_transaction")(30)
        run(kafka)
    assert ids(tmp_path) == ([0, 2] if REAL else [0, 1])  # the mock keeps aborted messages


def test_a_run_ends_where_compaction_has_left_gaps(
    brokers, topic, kafka, run, tmp_path, monkeypatch
):
    """The mock cannot compact, so messages are taken out on their way."""
    extend = MessageColumns.extend

    def compacted(self, messages):
        if kept := [message for message in messages if message.offset() in (1, 3, 6)]:
            extend(self, kept)

    monkeypatch.setattr(MessageColumns, "extend", compacted)
    brokers.send(topic, rows(*range(6)))
    run(kafka)
    brokers.send(topic, rows(6))
    run(kafka)
    assert ids(tmp_path) == [1, 3, 6]


def test_metadata_becomes_columns(brokers, topic, kafka, run, tmp_path):
    now = dt.datetime.now(dt.UTC).replace(microsecond=0)
    brokers.send(topic, [None, b"{", rows(1, 2)], 2, key="é", timestamp=int(now.timestamp() * 1000))
    names = {"key": "k", "timestamp": "t", "partition": "p", "offset": "o"}
    run(kafka | {"metadata": names})
    assert (
        output(tmp_path).select([*"ktpo"]).to_pylist() == [{"k": "é", "t": now, "p": 2, "o": 2}] * 2
    )
    with pytest.raises(PipelineError, match="has a field 'id'"):
        run(kafka | {"metadata": {"key": "id"}}, {"type": "stdout"}, fresh=True)


@pytest.mark.asyncio
async def test_a_new_partition_is_picked_up_and_lag_is_reported(
    brokers, topic, kafka, tmp_path, monkeypatch
):
    """The mock cannot add a partition, so one is hidden at first."""
    ranges, hidden, lags = partitions.Partitions.ranges, {3}, []
    monkeypatch.setattr(source_module, "REFRESH_SECONDS", 0.05)
    monkeypatch.setattr(
        OperatorContext, "gauge", lambda _, what, n: what == "lag" and lags.append(n)
    )
    monkeypatch.setattr(
        partitions.Partitions,
        "ranges",
        lambda self: {n: each for n, each in ranges(self).items() if n not in hidden},
    )
    brokers.send(topic, rows(1, 2, 3))
    brokers.send(topic, rows(4), partition=3)
    async with following(tmp_path, kafka):
        await until(lambda: ids(tmp_path) == [1, 2, 3])
        hidden.clear()
        await until(lambda: ids(tmp_path) == [1, 2, 3, 4])
    assert (lags[0], lags[-1]) == (3, 0)


def test_messages_that_expired_unread_stop_the_run(mock, run):
    source = {"type": "kafka", "brokers": mock.address, "topic": (topic := mock.new_topic())}
    run(source)
    for _ in range(8):
        mock.send(topic, [{"text": os.urandom(450_000).hex()}])
    with pytest.raises(RunError, match=r"offsets 0 to \d in partition 0 .* removed before"):
        run(source)
    summary = run(source | {"on_expired": "skip"})
    assert f"offsets 0 to {7 - summary.rows_read} " in summary.warnings[0]
    assert run(source).rows_read == 0


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_topic_that_was_made_anew_stops_the_run(mock, run, count):
    source = {"type": "kafka", "topic": (topic := mock.new_topic())}
    mock.send(topic, rows(1, 2))
    run(source | {"brokers": mock.address})
    other = Brokers(None)
    other.send(other.new_topic(topic), rows(*range(10, 10 + count)))
    with pytest.raises(RunError, match="has been made anew"):
        run(source | {"brokers": other.address})
    other.close()


def test_brokers_that_stay_away_end_the_run(mock, run, monkeypatch):
    source = {"type": "kafka", "brokers": mock.address, "topic": (topic := mock.new_topic())}
    mock.send(topic, rows(1))
    monkeypatch.setattr("okmflow_plugins.services.kafka.client._REQUEST_SECONDS", 0.2)
    monkeypatch.setattr(source_module, "REFRESH_SECONDS", 0.05)
    assign = partitions.Partitions.assign
    monkeypatch.setattr(partitions.Partitions, "assign", lambda *a: (mock.close(), assign(*a)))
    with pytest.raises(RunError, match="does not answer"):
        run(source | {"retry_for": "0.1s"})


def test_a_new_password_changes_nothing_and_none_is_kept(
    brokers, topic, kafka, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    for number in range(2):
        brokers.send(topic, rows(number))
        config = {"sasl.password": f"hunter{number}", "socket.keepalive.enable": True}
        parts = {"sources": [kafka | {"config": config}], "sinks": [{"type": "stdout"}]}
        summary = okmflow.run(parts)
        assert summary.rows_read == 1
    (tmp_path / ".okmflow").rename(tmp_path / "state")
    assert b"offset/0" in everything_stored(tmp_path)
    assert "hunter" not in f"{everything_stored(tmp_path)} {summary} {capfd.readouterr()}"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"sasl.pasword": "hunter2"}, "No such configuration property"),
        ({"security.protocol": "hunter2", "sasl.password": "hunter2"}, r'Invalid value "\*\*\*"'),
        ({"isolation.level": "hunter2"}, "only committed messages"),
        ({"sasl.password": ["hunter2"]}, "sasl.password"),
    ],
)
def test_a_mistake_in_the_config_shows_no_secret(kafka, run, config, message):
    with pytest.raises(PipelineError, match=message) as raised:
        run(kafka | {"config": config})
    assert "hunter2" not in str(raised.value)


def test_sasl_settings_reach_the_client(mock, run, monkeypatch, capfd):
    """The mock has no SASL, and says so."""
    monkeypatch.setattr("okmflow_plugins.services.kafka.client._REQUEST_SECONDS", 1)
    config = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN"}
    config |= {"sasl.username": "me", "sasl.password": "hunter2"}
    with pytest.raises(RunError, match="SASL") as raised:
        run({"type": "kafka", "brokers": mock.address, "topic": "t", "config": config})
    assert "hunter2" not in f"{raised.value} {capfd.readouterr()}"


def test_a_misspelt_topic_is_not_made(kafka, run):
    with pytest.raises(RunError, match="cannot use the topic 'okmflow-test-absent'"):
        run(kafka | {"topic": "okmflow-test-absent"})
