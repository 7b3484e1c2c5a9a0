"""The `webhook` sink: rows as signed HTTP messages, sent from a durable outbox."""

from okmflow.plugin import hookimpl
from okmflow_plugins.sinks.webhook.sink import WebhookSink


@hookimpl
def okmflow_components() -> list[type[WebhookSink]]:
    return [WebhookSink]
