"""What an incident's sensors have read since its onset, beside what they would have read without the change."""

from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.lives import Life
from bytewax_graphcpd.report.store import Rows, Store
from bytewax_graphcpd.report.traces import beside

# These bound the time that one study takes. A longer incident is studied over its latest ticks.
_MOST_SENSORS, _MOST_TICKS = 200, 1500
# The points of a line that shows what the forecast has taken up, and the sensors that get one.
_MOST_POINTS, _MOST_LINES = 240, 30
# The line is drawn if it leaves the forecast by this many deviations, on average over a quarter of its length.
_VISIBLE = 0.5


class _StoreWindow(Window):
    """Some spans of a store, as evidence reads them."""

    def __init__(self, store: Store, model: Model, spans: list[tuple[float, float]]) -> None:
        self._store, self._ids, self._spans = store, model.graph.vertices, spans
        self.times, self.ticks, _ = self._rows([], [])
        self.clock, self.fields = store.segments[-1].clock, set(store.segments[-1].kinds)

    def _rows(self, ids: list[str], names: list[str]) -> Rows:
        return Rows.joined([self._store.read(ids, names, *span) for span in self._spans])

    def read(self, name: str, vertices: Ints) -> Floats:
        return self._rows([self._ids[vertex] for vertex in vertices.tolist()], [name]).fields[name]


def study_of(life: Life, span: tuple[float, float], store: Store, model: Model, tick: float) -> dict[str, Any]:
    """Return each sensor's "means" from "first" to "last", and for some, what the forecast has "takenUp" of the change.

    The expected values are those of an event's evidence: the stored forecast, with the level that it had at the
    onset, and less what it took from peers that changed too.
    """
    names = [name for name in life.names if name in model.graph.index][:_MOST_SENSORS]
    if not (names and len(model.baseline) and store.extent):
        return {}
    onset, last = life.onset - tick / 2, min(span[1], store.extent[1])
    recent = last - _MOST_TICKS * tick
    is_long = recent > onset + 2 * tick
    window = _StoreWindow(store, model, [(span[0], onset + tick), (recent, last)] if is_long else [(span[0], last)])
    if (start := int(window.times.searchsorted(onset))) == len(window.times):
        return {}
    named = np.array([model.graph.index[name] for name in names])
    # The sensors of a fault have not changed together, so each keeps the forecast that it had.
    expectation = model.rules.expectation if life.is_alarm else Expectation()
    with np.errstate(all="ignore"):
        affected = expectation.affected(window, np.sort(named), np.sort(named), start)
        seen = expectation.compare(window, affected, start).columns(affected.searchsorted(named))
        expected = seen.expected + life.is_alarm * (seen.offset[start] - seen.offset)
        rows = slice(int(window.times.searchsorted(recent)) if is_long else start, None)
        times, observed, expected, spread = window.times[rows], seen.observed[rows], expected[rows], seen.spread[rows]
        if not len(times):
            return {}
        taken_up = expected - window.read("expected", named)[rows]
        # Both means are over the same ticks, unless a sensor has no readings or no forecast at all.
        is_paired = np.isfinite(observed) & np.isfinite(expected)
        counted = is_paired | ~is_paired.any(axis=0)
        means = [_means(np.where(counted, each, np.nan))[0] for each in (observed, expected)]
        noise = _means(spread)[0]
        is_visible = (np.abs(_means(taken_up, 4)) > _VISIBLE * noise).any(axis=0)
        lines = _means(taken_up, _MOST_POINTS)
    return {
        "first": float(times[0]),
        "last": float(times[-1]),
        "means": [[name, *pair] for name, *pair in zip(names, *(each.tolist() for each in means), strict=True)],
        "times": _means(times[:, None], _MOST_POINTS)[:, 0].tolist() if is_visible.any() else [],
        "takenUp": [[names[n], beside(lines[:, n], noise[n])] for n in np.flatnonzero(is_visible[:_MOST_LINES])],
    }


def _means(values: Floats, parts: int = 1) -> Floats:
    """Return the mean of each column in each of up to so many stretches of rows, or NaN where it has no values."""
    starts, known = np.unique(np.arange(parts) * len(values) // parts), np.isfinite(values)
    with np.errstate(all="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known, starts, dtype=float)
