"""What a receiver gets: the body, the signature and the headers."""

import json
import logging
import ssl
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import trustme
from pydantic import ValidationError
from standardwebhooks import Webhook, WebhookVerificationError

import okmflow
from okmflow.errors import RunError
from okmflow_plugins.sinks.webhook.options import WebhookOptions
from tests.live import SECRET, Receiver


def test_rows_arrive_in_order_in_messages_that_the_reference_library_verifies(pipeline, receiver):
    okmflow.run(pipeline(rows=10, max_rows=4))

    assert [len(request.rows) for request in receiver.requests] == [4, 4, 2]
    assert receiver.rows() == [{"n": n, "word": f"w{n}"} for n in range(10)]
    for request in receiver.requests:
        body = Webhook(SECRET).verify(request.body, request.headers)
        assert list(body) == ["type", "timestamp", "data"]
        assert body["type"] == "okmflow.rows"
        assert datetime.fromisoformat(body["timestamp"]).tzinfo == UTC
        assert request.headers["content-type"] == "application/json"
        assert "." not in request.id
        with pytest.raises(WebhookVerificationError):
            Webhook("whsec_b3RoZXI=").verify(request.body, request.headers)


def test_a_second_run_sends_nothing_again(pipeline, receiver):
    okmflow.run(pipeline())
    okmflow.run(pipeline())
    assert len(receiver.requests) == 1


def test_without_a_secret_messages_have_an_id_but_no_signature(pipeline, receiver):
    okmflow.run(pipeline(secret=None))
    [request] = receiver.requests
    assert request.id
    assert "webhook-signature" not in request.headers


def test_values_that_json_lacks_take_their_documented_form(pipeline, receiver, tmp_path):
    values = {
        "at": [datetime(2026, 1, 5, 12, 30, 1, tzinfo=UTC)],
        "day": [date(2026, 1, 5)],
        "price": [Decimal("12.30")],
        "blob": [b"\x00\xff"],
        "nan": [float("nan")],
        "infinity": [float("inf")],
        "text": ['a\r\n"b"\u2028é'],
    }
    pq.write_table(pa.table(values), tmp_path / "in.parquet")
    source = {"type": "parquet", "path": str(tmp_path / "in.parquet")}
    okmflow.run(pipeline() | {"sources": [source]})

    [row] = json.loads(receiver.requests[0].body, parse_constant=pytest.fail)["data"]
    assert datetime.fromisoformat(row.pop("at")) == values["at"][0]
    assert row == {
        "day": "2026-01-05",
        "price": "12.30",
        "blob": "AP8=",
        "nan": None,
        "infinity": "Infinity",
        "text": values["text"][0],
    }


def test_headers_are_sent_as_text(pipeline, receiver):
    headers = {"X-Version": 2, "X-Key": "a: b, {c}\n", "X-Town": "Köln", "User-Agent": "mine"}
    okmflow.run(pipeline(headers=headers))
    sent = receiver.requests[0].headers
    assert (sent["x-version"], sent["x-key"], sent["user-agent"]) == ("2", "a: b, {c}", "mine")
    assert sent["x-town"].encode("latin-1").decode() == "Köln"


def test_https_needs_a_trusted_certificate(pipeline, tmp_path, monkeypatch, quick_retries):
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Receiver(context) as receiver:
        with pytest.raises(RunError, match="certificate verify failed"):
            okmflow.run(pipeline(url=receiver.url, retry_for="0.01s"))
        assert not receiver.requests
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        okmflow.run(pipeline(url=receiver.url))
        assert len(receiver.rows()) == 3


def test_secrets_reach_no_log_error_summary_or_checkpoint(
    pipeline, receiver, tmp_path, caplog, capfd, quick_retries
):
    url = receiver.url.replace("//", "//me:hush-password@") + "/hush-path?key=hush-query"
    hushed = pipeline(url=url, headers={"X-Key": "hush-header"}, max_rows=1)
    receiver.answers += ["hang up", 500, 400, (302, {"location": "/hook/hush-path"})]
    caplog.set_level(logging.DEBUG)
    with pytest.raises(RunError) as failure:
        okmflow.run(hushed)
    stored = [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    summary = okmflow.run(hushed)

    assert receiver.requests[-1].path == "/hook/hush-path?key=hush-query"
    assert receiver.requests[-1].headers["authorization"].startswith("Basic ")
    shown = f"{caplog.text} {capfd.readouterr()} {failure.value} {summary} {stored}"
    assert "HTTP 302" in shown
    assert "hush-" not in shown
    assert SECRET.removeprefix("whsec_") not in shown


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"url": "127.0.0.1/hush"}, "whole URL"),
        ({"url": "ftp://127.0.0.1/hush"}, "whole URL"),
        ({"url": "http://127.0.0.1:hush/"}, "whole URL"),
        ({"url": "http://127.0.0.1/hush\nmore"}, "whole URL"),
        ({"secret": "hush hush!"}, "followed by base64"),
        ({"secret": ""}, "followed by base64"),
        ({"headers": {"X-Key": "hush\r\nX-Other: 1"}}, "line break"),
        ({"headers": {"X-Key: hush": "1"}}, "header's name"),
        ({"headers": {"Webhook-Id": "hush"}}, "sets Webhook-Id itself"),
        ({"headers": {"X-Version": 1.10}}, "in quotes"),
    ],
)
def test_a_bad_option_is_explained_without_being_repeated(options, advice):
    with pytest.raises(ValidationError, match=advice) as failure:
        WebhookOptions(**{"url": "http://127.0.0.1/"} | options)
    assert "hush" not in str(failure.value)
