"""Feeds a job's report and its live view. None of this changes the state or the events of the detector's steps."""

import logging
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from bytewax_graphcpd.connectors.formats.input_format import listed
from bytewax_graphcpd.core.errors import check_format
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.operators import DetectOut

# The code of the page is imported only by a job that has one.
if TYPE_CHECKING:
    from bytewax_graphcpd.report.recording import Recording
    from bytewax_graphcpd.report.server import ViewServer

log = logging.getLogger(__name__)

_FORMAT = 1
_PARTITION = "page"
_SHOWN_GAUGES = {
    *("open_incidents", "silent_vertices", "stuck_vertices"),
    *("incidents_asked", "incidents_raised", "threshold_factor"),
}

_Tagged = tuple[str, tuple[str, Any]]
"""The name of a stream, and one of its keyed items."""


class Pages(FixedPartitionedSink[_Tagged, Any], StatefulSinkPartition[_Tagged, Any]):
    """The sink for a job's report and view, which does nothing if it has neither.

    Only the job's first process offers its one partition, so every item comes there. As a context manager, it listens
    for browsers, so that a port that is taken is found before any training.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._summary = job, Summary(job.reads)
        self._is_wanted = bool(job.report) or job.view is not None
        self._server: ViewServer | None = None
        self._report: Recording | None = None
        self._view: Recording | None = None

    def __enter__(self) -> None:
        if self._job.view is not None and not self._job.process_id:
            from bytewax_graphcpd.report.server import ViewServer

            public = urlsplit(self._job.view_url or "").hostname
            self._server = ViewServer(self._job.view, [*listed(self._job.view_hosts), *filter(None, [public])])
            self._server.start()
            log.info("The view is at %s", self._server.url)

    def __exit__(self, *_: object) -> None:
        if self._server:
            self._server.stop()

    @property
    def url(self) -> str | None:
        """Where the view listens, if it does."""
        return self._server.url if self._server else None

    def check(self, model: Model) -> None:
        """Refuse a graph that is too large for the page."""
        if self._is_wanted:
            from bytewax_graphcpd.report.sensor_recording import check_size

            check_size(model, "a report" if self._job.report else "the view", "use --scores")

    def take_from(
        self, model: Model, found: DetectOut, events: Stream[Any], gathered: Callable[[str, Stream[Any]], Stream[Any]]
    ) -> None:
        """Record a model, and add the steps that bring its streams here. `gathered` joins the keys' blocks."""
        if not self._is_wanted:
            return
        from bytewax_graphcpd.report.content import recording_of

        if self._job.report:
            self._report = recording_of(model, zone=self._job.timezone)
        if self._server:
            self._view = recording_of(model, is_live=True, zone=self._job.timezone)
            self._server.show(self._view, self._summary.accounts)
        scores = gathered("explained", found.forecasts) if model.detector.scores_vertices else found.scores
        gauges = op.filter("shown_gauges", found.gauges, lambda gauge: gauge[0] in _SHOWN_GAUGES)
        rejected = op.filter("of_input", found.rejected, lambda letter: letter[0] != "control")
        counts = op.merge("shown_counts", found.counts, rejected)
        streams = {"scores": scores, "events": events, "gauges": gauges, "counts": counts}
        tagged = [op.map(f"tag_{name}", stream, partial(_tagged, name)) for name, stream in streams.items()]
        op.output("pages", op.merge("for_pages", *tagged), self)

    def list_parts(self) -> list[str]:
        return [] if self._job.process_id else [_PARTITION]

    def part_fn(self, item_key: str) -> int:
        return 0

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> "Pages":
        if resume_state and self._view:
            check_format("the view's saved incidents", resume_state["format"], _FORMAT)
            with self._view.lock:
                self._view.lives.restore(resume_state["incidents"])
        return self

    def write_batch(self, values: list[_Tagged]) -> None:
        items: dict[str, list[tuple[str, Any]]] = defaultdict(list)
        for name, item in values:
            items[name].append(item)
        self._summary.write_batch(items["counts"])
        scores, events = ([item for _, item in items[name]] for name in ("scores", "events"))
        gauges = [(name, value) for name, (_, value) in items["gauges"]]
        for recording in filter(None, (self._report, self._view)):
            recording.add(scores, events, gauges)

    def snapshot(self) -> Any:
        """Save the view's incidents, since one that is open at a restart will not be announced again."""
        return self._view and {"format": _FORMAT, "incidents": self._view.lives.state()}

    def write_report(self, summary: Summary) -> None:
        """Write the report, if the job has one."""
        if self._report and self._job.report:
            from bytewax_graphcpd.report.page import write_report

            write_report(self._report, summary.headline(), Path(self._job.report))


def _tagged(name: str, item: tuple[str, Any]) -> tuple[str, _Tagged]:
    return _PARTITION, (name, item)
