"""From graphs to vectors, and from vectors to scores and alarms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import digest, groups
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.detectors.contract import Point
from bytewax_graphcpd.detectors.graph_stream.course import Course
from bytewax_graphcpd.detectors.graph_stream.embeddings import Embedding
from bytewax_graphcpd.detectors.graph_stream.window_cusum import Normal, WindowCusum
from bytewax_graphcpd.incidents.events import SCHEMA, Event
from bytewax_graphcpd.incidents.wording import evidence_of, in_words, times_in_words
from bytewax_graphcpd.records.attributed import Attributed
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.records.whole_records import Entry, parse_graphs


@dataclass
class GraphScorer:
    """The `GraphScoring` of a fitted model. In its events, the stream stands where a sensor would."""

    detector: str
    parse: Callable[[str], Attributed]
    embedding: Embedding
    normals: dict[str | None, Normal]
    """For the streams that have their own. None is for any other."""
    window: int
    fingerprint: str
    measure: str
    """What the mean of a vector's entries is, in words."""
    zone: str | None

    def _normal(self, stream: str) -> Normal:
        return self.normals.get(stream, self.normals[None])

    def _measurable(self, text: str) -> Attributed:
        self.embedding.check(graph := self.parse(text))
        return graph

    def embed(self, entries: list[Entry], dates: bool) -> tuple[list[Point], list[Rejected]]:
        usable, rejected = parse_graphs(entries, self._measurable, dates)
        if not usable:
            return [], rejected
        streams, times, graphs = zip(*usable, strict=True)
        vectors, outliers = self.embedding(graphs), np.empty(len(graphs))
        names, which = np.unique(np.array(streams, dtype=object), return_inverse=True)
        for number, rows in groups(which):
            outliers[rows] = self._normal(names[number]).outlier_scores(vectors[rows])
        found = zip(streams, times, vectors, outliers.tolist(), strict=True)
        return [Point(stream, time, dates, vector, outlier) for stream, time, vector, outlier in found], rejected

    def score(self, state: dict[str, Any], point: Point, job: str) -> tuple[dict[str, Any], Event | None]:
        normal = self._normal(point.stream)
        verdict = WindowCusum(normal, self.window, state).push(point.time, point.vector)
        course = Course(state.setdefault("course", {}))
        course.add_graph(state["onset"], float(point.vector.mean()))
        if verdict:
            course.add_window(normal.displacement(verdict.mean))
        time = format_time(point.time, point.dates)
        scores = {"time": time, "stream": point.stream, "change": verdict and verdict.score, "outlier": point.outlier}
        if not (verdict and verdict.score >= 1):
            return scores, None
        incident = digest(job, self.detector, point.stream, verdict.number, point.time)
        onset, first = format_time(verdict.onset, point.dates), course.raise_alarm(incident, verdict.onset)
        observed, expected = course.observed, float(normal.mean.mean())
        since = times_in_words(format_time(first.onset, point.dates), time, self.zone)[0]
        numbers = in_words([observed, expected], abs(observed - expected))
        event = Event(
            schema=SCHEMA,
            id=digest(incident, "open"),
            type="alarm",
            incident=incident,
            state="open",
            detector=self.detector,
            time=time,
            onset=onset,
            vertices=[point.stream],
            peak=point.stream,
            score=round(verdict.score, 4),
            direction="up" if verdict.up else "down",
            summary=f"The graphs of {point.stream} {'are' if first.incident == incident else 'are still'} unusual "
            f"since {since}: their {self.measure} is {numbers[0]}, expected {numbers[1]}",
            kind="shift",
            evidence=[evidence_of(point.stream, observed, expected, abs(observed - expected))],
            severity="warning",
        )
        if first.incident != incident:
            event["continues"] = first.incident
        return scores, event
