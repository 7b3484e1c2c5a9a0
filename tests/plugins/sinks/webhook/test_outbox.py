"""The outbox as it is stored."""

from okmflow.plugin import Entries
from okmflow_plugins.sinks.webhook.outbox import MAX_MESSAGE_BYTES, Message, Outbox

FIRST_BODY = (
    b'{"type":"okmflow.rows","timestamp":"2026-01-05T12:00:00.000Z",'
    b'"data":[{"n":1,"s":"],\\n"},{"n":2.50}]}'
)
# Every later release must send these entries as they are. Never edit them.
FORMAT_1 = {
    "message/00000000000000000010": b'{"id": "msg_b", "rows": 1}\n'
    b'{"type":"okmflow.rows","timestamp":"2026-01-05T12:00:01.000Z","data":[{"n":3}]}',
    "message/00000000000000000009": b'{"id": "msg_a", "rows": 2}\n' + FIRST_BODY,
}


def drain(outbox):
    messages = []
    while outbox.committed_bytes:
        messages.append(outbox.oldest())
        outbox.remove_oldest()
    return messages


def test_an_outbox_of_format_1_is_sent_first_and_unchanged():
    state = Entries(FORMAT_1)
    outbox = Outbox(state, max_rows=1)
    assert outbox.n_rows == 3
    outbox.add([b'{"n":4}'])
    outbox.seal()

    first, second, third = drain(Outbox(state, max_rows=1))
    assert first == Message("msg_a", 2, FIRST_BODY)
    assert list(first.rows()) == ['{"n":1,"s":"],\\n"}', '{"n":2.50}']
    assert second.id == "msg_b"
    assert list(third.rows()) == ['{"n":4}']
    assert not state


def test_only_committed_messages_can_be_sent():
    outbox = Outbox(Entries(), max_rows=1)
    outbox.add([b"{}", b"{}"])
    outbox.seal()
    assert drain(outbox) == []
    outbox.mark_committed()
    assert len(drain(outbox)) == 2


def test_messages_are_cut_by_size_and_a_huge_row_travels_alone():
    def row(share):
        return b'{"s":"%b"}' % (b"x" * int(share * MAX_MESSAGE_BYTES))

    outbox = Outbox(Entries(), max_rows=100)
    outbox.add([row(0.4), row(0.4), row(0.4), row(2), row(0)])
    outbox.seal()
    outbox.mark_committed()
    assert [message.n_rows for message in drain(outbox)] == [2, 1, 1, 1]
