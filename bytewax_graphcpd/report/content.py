"""What a report shows, as plain data whose size does not grow with the run."""

import base64
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, column_chunks
from bytewax_graphcpd.core.clock import Clock, parse_time
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.expectation import expected_readings
from bytewax_graphcpd.report.positions import listing_order, positions
from bytewax_graphcpd.report.recording import Recording
from bytewax_graphcpd.steps.chain import Block

_MOST_STEPS, _MOST_CELLS, _MOST_EDGES = 720, 3_000_000, 60_000
_MOST_INCIDENTS, _MOST_TRACES, _MOST_INVOLVED = 200, 6, 200
_LEAD, _LONGEST_TRACE = 72, 500
# A score is sent as a byte: hundredths up to 2.54, and then one for "none".
_PER_UNIT, _NO_SCORE = 100, 255


def content_of(recording: Recording, summary: str) -> dict[str, Any]:
    """Return all that the page shows."""
    model, clock = recording.model, recording.clock
    readings, scores = (recording.tracks[name].finish() for name in ("readings", "scores"))
    graph, ticks, points = model.graph, np.array(scores["tick"]), positions(model.graph)
    count = min(len(ticks), _MOST_STEPS, _MOST_CELLS // len(graph))
    starts = np.arange(count) * len(ticks) // max(count, 1)
    edges = sparse.triu(graph.weights, format="coo")
    strongest = np.argsort(-edges.data, kind="stable")[:_MOST_EDGES]
    lives: dict[str, list[Event]] = {}
    for event in recording.events:
        lives.setdefault(event["incident"], []).append(event)
    chosen = sorted(lives.values(), key=lambda life: (life[0]["type"] != "alarm", -life[-1]["score"]))[:_MOST_INCIDENTS]
    chosen.sort(key=lambda life: _tick(clock, life[0]["time"]))
    return {
        "title": f"{model.detector.name} on {len(graph):,} sensors",
        "summary": summary,
        "ticks": len(ticks),
        "dates": clock.dates,
        "vertices": graph.vertices,
        "points": points.round(4).T.tolist(),
        "edges": [ends[strongest].tolist() for ends in edges.coords],
        "order": listing_order(points).tolist(),
        "times": [clock.time_of(tick) for tick in ticks[starts].tolist()],
        "scores": base64.b64encode(_pooled(scores["values"], starts).tobytes()).decode(),
        "allIncidents": len(lives),
        "incidents": [_incident(life, model, clock, readings, scores, ticks, ticks[starts]) for life in chosen],
    }


def _pooled(scores: Floats, starts: Ints) -> Array:
    """Return the highest of each stretch of ticks, so that no flag is lost between two steps."""
    pooled = np.full((len(starts), scores.shape[1]), np.nan)
    for row, stretch in zip(pooled, np.split(scores, starts[1:]), strict=False):
        for rows in column_chunks(stretch.shape[::-1]):
            np.fmax(row, np.fmax.reduce(stretch[rows]), out=row)
    return np.where(np.isnan(pooled), _NO_SCORE, (pooled * _PER_UNIT).clip(0, _NO_SCORE - 1)).astype(np.uint8)


def _tick(clock: Clock, stamp: object) -> int:
    """Return the tick of an event's time, which is the start of one, perhaps rounded."""
    time, is_date = parse_time(stamp)
    return int(clock.ticks_of(np.array([time * ((clock.second or 1) if is_date else 1) + clock.length / 2]))[0])


def _incident(
    life: list[Event], model: Model, clock: Clock, readings: Array, scores: Array, ticks: Ints, steps: Ints
) -> dict[str, Any]:
    first, last, index = life[0], life[-1], model.graph.index
    names = list(dict.fromkeys([last["peak"], *(name for event in reversed(life) for name in event["vertices"])]))
    involved = np.array([index[name] for name in names if name in index], dtype=np.int64)
    onset, opened = _tick(clock, first["onset"]), _tick(clock, first["time"])
    end = _tick(clock, last["time"]) + _LEAD // 3 if last["state"] == "close" else np.inf
    since, found, until = np.searchsorted(ticks, [onset, opened, end]).tolist()
    start = max(since - _LEAD, found - _LONGEST_TRACE // 2, 0)
    rows = slice(start, min(until, start + _LONGEST_TRACE))
    window, shown = ticks[rows], involved[:_MOST_INVOLVED]
    if model.baseline.arrays:
        values = model.baseline.watched(Block(window, {"value": readings["values"][rows]}, clock))
        expected = expected_readings(model.baseline, window, values, shown, window < onset, clock)
        labels = "Reading", "Expected"
    else:
        values, expected, labels = scores["values"][rows], np.ones((len(window), len(shown))), ("Score", "Threshold")
    traces = [
        {"name": model.graph.vertices[vertex], "actual": _plain(values[:, vertex]), "expected": _plain(expected[:, n])}
        for n, vertex in [(n, shown[n]) for n in _most_telling(values[:, shown] - expected, window < onset)]
    ]
    return {
        **{name: first[name] for name in ("type", "time", "onset")},
        **{name: last.get(name) for name in ("peak", "direction", "score", "edges")},
        "closed": last["time"] if last["state"] == "close" else None,
        "names": names,
        "members": involved.tolist(),
        "step": max(int(np.searchsorted(steps, opened, side="right")) - 1, 0),
        "times": [clock.time_of(tick) for tick in window.tolist()],
        "labels": labels,
        "traces": traces,
    }


def _most_telling(departures: Floats, before: Mask) -> list[int]:
    """Return the peak, which comes first, and then those that depart furthest for their usual noise."""
    squares = np.nan_to_num(departures) ** 2
    growth = squares[~before].sum(axis=0) / (squares[before].sum(axis=0) + 1e-12)
    growth[:1] = np.inf
    return np.argsort(-growth, kind="stable")[:_MOST_TRACES].tolist()


def _plain(values: Floats) -> list[float | None]:
    return [float(f"{value:.9g}") if np.isfinite(value) else None for value in values.tolist()]
