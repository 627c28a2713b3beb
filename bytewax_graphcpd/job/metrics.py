"""Prometheus metrics and a health check over HTTP."""

import math
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, get_args, get_type_hints

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bytewax_graphcpd.connectors.failures import impending_failure
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.job.notifying import notification_metrics
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.records.readings import Reason

_STUCK_SECONDS = 60
# Every series starts at 0, since Prometheus sees no increase in one that first appears at 1.
_OUTCOMES = "used", "missing", "duplicate", "filtered"
_REASONS, _STATES = get_args(Reason), get_args(get_type_hints(Event)["state"])
_HELP = {
    "watermark": "The end of the last tick that all keys closed",
    "scored": "The end of the last tick whose events are out",
    "watermark_lag_seconds": "Wall time less the watermark, or if that is no date, the time since it last moved",
    "incidents_asked": "The false incidents that false_alarm_every allows in the ticks watched since the state began",
    "incidents_raised": "The alarms opened since the state began, real and false alike",
    "incidents_dropped": "The incidents that a rule or a false verdict has kept from opening, since the state began",
    "silences": "The silences that are in force",
    "watched_vertices": "The sensors that the present model watches",
    "warming_vertices": "The sensors that have joined, and are not watched yet",
    "fits": "How often the model has been fitted again, since the state began",
    "threshold_factor": "What the fitted threshold is now multiplied by, to hold false_alarm_every",
}


class _JobCollector(Collector):
    def __init__(self, summary: Summary) -> None:
        self._summary, self._moved = summary, time.monotonic()
        self._reached: float | None = None

    def collect(self) -> Iterator[Metric]:
        summary = self._summary
        for name, label, known, counts in [
            ("readings", "outcome", _OUTCOMES, summary.readings),
            ("rejected", "reason", _REASONS, summary.rejected.copy() + Counter(control=summary.refused_controls)),
            ("events", "state", _STATES, summary.events),
        ]:
            family = CounterMetricFamily(f"graphcpd_{name}", f"The {name} of this process, by {label}", labels=[label])
            for value, count in (dict.fromkeys(known, 0) | counts.copy()).items():
                family.add_metric([value], count)
            yield family
        yield from notification_metrics(summary.receivers)
        for name, level in self._gauges().items():
            yield GaugeMetricFamily(f"graphcpd_{name}", _HELP.get(name, f"The {name.replace('_', ' ')} now"), level)

    def _gauges(self) -> dict[str, float]:
        gauges = {
            name: (min if name == "watermark" else max)(values)
            for name, by_key in self._summary.gauges.copy().items()
            if (values := list(by_key.values()))
        }
        times = {name: _in_seconds(gauges[name]) for name in ("watermark", "scored") if name in gauges}
        reached = times.get("watermark", times.get("scored"))
        if reached != self._reached:
            self._reached, self._moved = reached, time.monotonic()
        is_date = reached is not None and epoch_units(reached) == 1
        lag = time.time() - (reached or 0) if is_date else time.monotonic() - self._moved
        return gauges | times | {"watermark_lag_seconds": lag}


def _in_seconds(moment: float) -> float:
    """Convert an epoch time of any unit to seconds, since a model need not know the unit. Other numbers stay."""
    unit = float(epoch_units(moment))
    return moment if math.isnan(unit) else moment / unit


@contextmanager
def serving(address: str | int, offset: int, summary: Summary, source: ReadingSource) -> Iterator[None]:
    """Serve at `[HOST:]PORT`, plus `offset`, on loopback unless a host is named."""
    registry = CollectorRegistry()
    registry.register(_JobCollector(summary))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path.partition("?")[0] == "/metrics":
                self._answer(HTTPStatus.OK, generate_latest(registry))
            elif self.path != "/healthz":
                self._answer(HTTPStatus.NOT_FOUND, b"try /metrics or /healthz\n")
            elif failure := impending_failure():
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{failure}\n".encode())
            elif source.seconds_unattended > _STUCK_SECONDS:
                self._answer(HTTPStatus.SERVICE_UNAVAILABLE, b"the dataflow has stopped asking for readings\n")
            else:
                self._answer(HTTPStatus.OK, b"ok\n")

        def _answer(self, status: HTTPStatus, body: bytes) -> None:
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST if self.path.startswith("/metrics") else "text/plain")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Log nothing, since probes come every few seconds."""

    host, _, port = str(address).rpartition(":")
    try:
        server = ThreadingHTTPServer((host or "127.0.0.1", int(port) + offset), Handler)
    except (ValueError, OverflowError, socket.gaierror):
        raise InputError(f"metrics cannot be {address!r}: give PORT or HOST:PORT") from None
    except OSError as error:
        raise InputError(f"cannot serve metrics at {address}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
