import json

import pytest

from okmflow import PipelineError, RunError
from okmflow_plugins.services.kafka import KafkaSink


@pytest.fixture
def rows(tmp_path):
    def source(*rows):
        (tmp_path / "in.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
        return {"type": "files", "path": "in.jsonl"}

    return source


@pytest.mark.parametrize(
    ("values", "keys"), [(['é\n"', None], ['é\n"'.encode(), None]), ([7], [b"7"])]
)
def test_a_column_gives_the_key(brokers, topic, kafka, run, rows, values, keys):
    sent = [{"n": n, "device": value} for n, value in enumerate(values)]
    run(rows(*sent), kafka | {"key": "device"})
    messages = sorted(brokers.messages(topic), key=lambda message: message.value())
    assert [json.loads(message.value()) for message in messages] == sent
    assert [message.key() for message in messages] == keys


def test_a_row_that_is_too_large_is_rejected(brokers, topic, kafka, run, rows):
    summary = run(
        rows({"a": "x" * 2000}, {"a": "y"}), kafka | {"config": {"message.max.bytes": 1000}}
    )
    assert summary.rows_rejected == 1
    assert [message.value() for message in brokers.messages(topic)] == [b'{"a":"y"}']


def test_rows_wait_while_the_brokers_are_away(mock, brokers, topic, kafka, run, rows, monkeypatch):
    prepare, source = KafkaSink.prepare, rows({"a": 1})

    async def vanish(*arguments):
        mock.close()
        await prepare(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(KafkaSink, "prepare", vanish)
        with pytest.raises(RunError, match="1 rows wait in the checkpoint"):
            run(source, kafka | {"brokers": mock.address, "retry_for": "0.1s"})
    with pytest.raises(PipelineError, match="undelivered"):
        run(source, kafka, fresh=True)
    assert run(source, kafka).rows_read == 0
    assert len(brokers.messages(topic)) == 1
