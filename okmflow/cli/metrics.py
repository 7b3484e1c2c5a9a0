"""`--metrics`: Prometheus metrics and a health check, read from the run's monitor when asked."""

import re
import socket
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from wsgiref.simple_server import WSGIRequestHandler, make_server
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from okmflow.cli.messages import log
from okmflow.engine.monitor import Monitor
from okmflow.errors import PipelineError, RunError

# Markers pass even while a pipeline is idle, so when none has for this long, it is stuck.
_STUCK_AFTER_SECONDS = 60
_STUCK_AFTER_INTERVALS = 5


@contextmanager
def serving_metrics(monitor: Monitor, address: str) -> Iterator[None]:
    match = re.fullmatch(r"\[?([^\[\]]+?)\]?:(\d{1,5})", address)
    if not match or int(match[2]) > 65535:
        raise PipelineError(f"--metrics takes HOST:PORT, such as 127.0.0.1:9464, not {address!r}.")
    host = match[1]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            """A scraper that hangs up or stalls is not the run's concern."""

    try:
        server = make_server(host, int(match[2]), _application(monitor), Server, _Handler)
    except OSError as error:
        raise RunError(f"--metrics cannot listen on {address}: {error.strerror}.") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        shown = f"[{host}]" if ":" in host else host
        log.info("metrics are at http://%s:%d/metrics", shown, server.server_port)
        try:
            yield
        finally:
            server.shutdown()


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, *_: object) -> None:
        """Scrapes are too many to log."""


def _application(monitor: Monitor) -> WSGIApplication:
    registry = CollectorRegistry()
    registry.register(_RunCollector(monitor))
    ProcessCollector(registry=registry)
    metrics: WSGIApplication = make_wsgi_app(registry)

    def application(request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            return metrics(request, respond)
        status, text = "404 Not Found", "try /metrics or /health"
        if request["PATH_INFO"] == "/health":
            status, text = health(monitor)
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]

    return application


def health(monitor: Monitor) -> tuple[str, str]:
    age = time.monotonic() - monitor.checkpointed_at
    if age > max(_STUCK_AFTER_SECONDS, _STUCK_AFTER_INTERVALS * monitor.checkpoint_interval):
        return "503 Service Unavailable", f"no checkpoint has passed for {age:.0f} s"
    return "200 OK", "ok"


class _RunCollector(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def collect(self) -> Iterable[Metric]:
        metrics = {metric.name: metric for metric in self._of_the_engine()}
        for family, figures in (
            (CounterMetricFamily, self._monitor.summary.counts),
            (GaugeMetricFamily, self._monitor.gauges),
        ):
            for what, values in _by_figure(figures).items():
                # Prometheus refuses a whole page on which one name has two meanings.
                while f"okmflow_{what}" in metrics:
                    what = f"component_{what}"
                metric = _labelled(family, what, "As the component reports it.", values)
                metrics[metric.name] = metric
        return metrics.values()

    def _of_the_engine(self) -> Iterator[Metric]:
        monitor, summary = self._monitor, self._monitor.summary
        for what, meaning in {
            "rows_read": "Rows that the sources passed on or rejected.",
            "rows_rejected": "Rows set aside as unusable.",
            "checkpoints": "Checkpoints committed.",
        }.items():
            yield CounterMetricFamily(f"okmflow_{what}", meaning, getattr(summary, what))
        yield GaugeMetricFamily(
            "okmflow_checkpoint_age_seconds",
            "Time since all that had been read was known to be committed.",
            time.monotonic() - monitor.checkpointed_at,
        )
        yield _labelled(
            CounterMetricFamily, "rows_written", "Rows given to each sink.", summary.rows_written
        )
        depths = {name: depth() for name, depth in monitor.queue_depths.copy().items()}
        yield _labelled(GaugeMetricFamily, "queue_depth", "Batches that wait for it.", depths)


def _by_figure(by_component: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    figures: dict[str, dict[str, float]] = {}
    for component, values in dict(by_component).items():
        for what, value in dict(values).items():
            figures.setdefault(re.sub(r"\W", "_", what, flags=re.ASCII), {})[component] = value
    return figures


def _labelled(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    what: str,
    meaning: str,
    values: Mapping[str, float],
) -> Metric:
    metric = family(f"okmflow_{what}", meaning, labels=["component"])
    for component, value in values.items():
        metric.add_metric([component], value)
    return metric
