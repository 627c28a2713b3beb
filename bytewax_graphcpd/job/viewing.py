"""Feeds a job's report and its live view. None of this changes the state or the events of the detector's steps."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from bytewax_graphcpd.connectors.failures import fatal, hindrances
from bytewax_graphcpd.connectors.kafka.properties import resolve_secret
from bytewax_graphcpd.connectors.kafka.topic import is_kafka
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.core.errors import check_format
from bytewax_graphcpd.inputs.tables.input_format import listed
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.operators import DetectOut

# The code of the page is imported only by a job that has one.
if TYPE_CHECKING:
    from bytewax_graphcpd.report.recording import Recording
    from bytewax_graphcpd.report.server import ViewServer

log = logging.getLogger(__name__)

_FORMAT = 2
_PARTITION = "page"
_STORE = "readings"
"""The folder in a job's state that has what its view can look up."""
# A job that has not asked for readings for this long is fitting, storing a large snapshot, or held up by an output.
_BUSY_SECONDS = 15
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

    def __init__(self, job: Job, source: ReadingSource | None = None) -> None:
        self._job, self._source, self._summary = job, source, Summary(job.reads)
        self._is_wanted = bool(job.report) or job.view is not None
        self._server: ViewServer | None = None
        self._report: Recording | None = None
        self._view: Recording | None = None

    def __enter__(self) -> None:
        if self._job.view is not None and not self._job.process_id:
            from bytewax_graphcpd.report.server import ViewServer

            public = urlsplit(self._job.view_url or "").hostname
            names, token = [*listed(self._job.view_hosts), *filter(None, [public])], self._job.view_token
            if token is not None and (token := resolve_secret("view_token", token)) is None:
                token = str(self._job.view_token)
            self._server = ViewServer(self._job.view, names, token)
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
            self._report = recording_of(model, self._job.timezone)
        if self._server:
            self._serve(self._server, model)
        scores = gathered("explained", found.forecasts) if model.detector.scores_vertices else found.scores
        gauges = op.filter("shown_gauges", found.gauges, lambda gauge: gauge[0] in _SHOWN_GAUGES)
        rejected = op.filter("of_input", found.rejected, lambda letter: letter[0] != "control")
        counts = op.merge("shown_counts", found.counts, rejected)
        streams = {"scores": scores, "events": events, "gauges": gauges, "counts": counts}
        streams["standing"] = found.standing
        tagged = [op.map(f"tag_{name}", stream, partial(_tagged, name)) for name, stream in streams.items()]
        op.output("pages", op.merge("for_pages", *tagged), self)

    def _serve(self, server: "ViewServer", model: Model) -> None:
        from bytewax_graphcpd.job.controlling import write_control
        from bytewax_graphcpd.report.answers import Answers
        from bytewax_graphcpd.report.content import About, recording_of
        from bytewax_graphcpd.report.store import Store

        job = self._job
        store = Store(Path(job.state, _STORE) if job.state else None, job.view_megabytes * 1e6)
        self._view = recording_of(model, job.timezone, store)
        about = About(self._summary.accounts, self._inputs, self._problems)
        server.answers = Answers(self._view, about, partial(write_control, job) if job.control else None)

    @property
    def _inputs(self) -> list[str]:
        """Their names, without the folders and brokers that a reader of a report has no use for."""
        return [
            "standard input" if each == "-" else f"topic {Path(each).name}" if is_kafka(each) else Path(each).name
            for each in self._job.inputs
        ]

    def _problems(self) -> Iterator[str]:
        yield from hindrances()
        if self._source and (seconds := self._source.seconds_unattended) > _BUSY_SECONDS:
            yield f"the job has read nothing for {seconds:,.0f} s: it is fitting, saving, or waiting for an output"
        if (rejected := self._summary.rejected.copy()).total() > self._summary.readings["used"]:
            yield f"most records are rejected, mainly as {rejected.most_common(1)[0][0]}"

    def list_parts(self) -> list[str]:
        return [] if self._job.process_id else [_PARTITION]

    def part_fn(self, item_key: str) -> int:
        return 0

    @fatal()
    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> "Pages":
        if resume_state and self._view:
            from bytewax_graphcpd.report.lives import from_format_1

            check_format("the view's saved incidents", resume_state["format"], _FORMAT)
            if resume_state["format"] == 1:
                resume_state = {"incidents": list(map(from_format_1, resume_state["incidents"]))}
            with self._view.lock:
                self._view.restore(resume_state)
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
            for kind, news in items["standing"]:
                recording.note(kind, news)

    def snapshot(self) -> Any:
        """Save the view's incidents, since one that is open at a restart will not be announced again."""
        return self._view and {"format": _FORMAT} | self._view.state()

    def write_report(self, summary: Summary) -> None:
        """Write the report, if the job has one."""
        if self._report and self._job.report:
            from bytewax_graphcpd.report.content import About
            from bytewax_graphcpd.report.writing import write_report

            write_report(self._report, About(summary.headline, self._inputs), Path(self._job.report))


def _tagged(name: str, item: tuple[str, Any]) -> tuple[str, _Tagged]:
    return _PARTITION, (name, item)
