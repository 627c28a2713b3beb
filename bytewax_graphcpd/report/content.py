"""What the page shows, as plain data whose size does not grow with the run."""

import base64
import time
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.model.band import COVERAGE
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import Life
from bytewax_graphcpd.report.positions import listing_order, positions
from bytewax_graphcpd.report.recording import Chart, Recording
from bytewax_graphcpd.report.sensor_recording import SensorRecording
from bytewax_graphcpd.report.stream_recording import StreamRecording
from bytewax_graphcpd.report.times import label_of, seconds_of

_MOST_EDGES = 60_000


def recording_of(model: Model, is_live: bool = False, zone: str | None = None) -> Recording:
    """Return an empty recording for a model's kind of scores. Its dates are in `zone` if the model has none."""
    return (SensorRecording if model.detector.scores_vertices else StreamRecording)(model, is_live, zone)


def fixed_content(recording: Recording) -> dict[str, Any]:
    """Return what does not change while a job runs."""
    model = recording.model
    content = {"detector": model.detector.name, "closes": model.detector.closes_incidents, "noun": recording.noun}
    content |= {"live": recording.is_live, "coverage": COVERAGE}
    if not model.detector.scores_vertices:
        return content
    points, edges = positions(model.graph), sparse.triu(model.graph.weights, format="coo")
    strongest = np.argsort(-edges.data, kind="stable")[:_MOST_EDGES]
    return content | {
        "vertices": model.graph.vertices,
        "points": points.round(4).T.tolist(),
        "edges": [ends[strongest].tolist() for ends in edges.coords],
        "order": listing_order(points).tolist(),
    }


def news_of(recording: Recording, summary: str, rows: int = 0, version: int = -1) -> dict[str, Any]:
    """Return the rest, less the first `rows` rows, and less the incidents if they are still at `version`."""
    with recording.lock:
        steps, lives, reached = recording.steps(rows), recording.lives, recording.reached()
        seconds, last = None if reached is None else seconds_of(reached), recording.last_scored
        news: dict[str, Any] = {
            "summary": summary,
            "ticks": recording.track.count,
            "version": lives.version,
            "gauges": recording.gauges.copy(),
            "reached": None if reached is None else label_of(reached, recording.zone),
            "zone": None if seconds is None else recording.zone or "UTC",
        }
        if recording.is_live:
            news["lag"] = None if seconds is None else time.time() - seconds
            news["idle"] = None if last is None else time.monotonic() - last
        if not recording.model.detector.scores_vertices:
            news["vertices"] = list(recording.index)
        if version != lives.version:
            news |= {"allIncidents": lives.total, "incidents": [_incident(recording, life) for life in lives.listed()]}
    return news | {
        "first": steps.first,
        "most": steps.most,
        "rowsEach": steps.rows_each,
        "places": steps.places,
        "times": list(map(recording.label, steps.places)),
        "scores": base64.b64encode(steps.scores.tobytes()).decode(),
    }


def _incident(recording: Recording, life: Life) -> dict[str, Any]:
    stamps = {"onset": life.onset, "opened": life.opened, "closed": life.closed}
    return {
        **life.told,
        **{name: None if stamp is None else label_of(stamp, recording.zone) for name, stamp in stamps.items()},
        "id": life.id,
        "isOpen": life.is_open,
        "place": recording.place_of(life.opened),
        "names": life.names,
        "size": life.size,
    }


def chart_of(recording: Recording, incident: str) -> dict[str, Any] | None:
    """Return an incident's chart, or None if there is no such incident."""
    with recording.lock:
        if (life := recording.lives.by_id.get(incident)) is None:
            return None
        chart = recording.chart(life)
    return {
        "hasReadings": chart.has_readings,
        "times": list(map(recording.label, chart.places.tolist())),
        **{name: _row_of(recording, chart, stamp) for name, stamp in (("onset", life.onset), ("opened", life.opened))},
        "traces": [
            {
                "name": trace.name,
                "actual": _plain(trace.actual, 9),
                "expected": _plain(trace.expected, 9),
                "reach": None if trace.reach is None else _plain(trace.reach, 3),
            }
            for trace in chart.traces
        ],
    }


def _row_of(recording: Recording, chart: Chart, stamp: object) -> int | None:
    place = recording.place_of(stamp)
    return (
        int(chart.places.searchsorted(place)) if chart.traces and chart.places[0] <= place <= chart.places[-1] else None
    )


def _plain(values: Floats, digits: int) -> list[float | None]:
    finite = np.isfinite(values).tolist()
    return [
        float(f"{value:.{digits}g}") if known else None for value, known in zip(values.tolist(), finite, strict=True)
    ]
