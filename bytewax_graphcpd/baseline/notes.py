"""Puts into words what a fit learned, and what its history could not support."""

import numpy as np

from bytewax_graphcpd.baseline.fitting import Fitted
from bytewax_graphcpd.baseline.seasons import FEWEST_CYCLES, calendar_periods
from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block

_SHORT = 200
_HEAVY = 10


def describe_fit(fitted: Fitted, graph: Graph, history: Block, interval: float | None) -> tuple[tuple[str, ...], ...]:
    """Notes, and warnings."""
    return tuple(_notes(fitted, graph, history)), tuple(_warnings(fitted, graph, history, interval))


def _some(graph: Graph, which: Mask) -> str:
    names = [graph.vertices[vertex] for vertex in np.flatnonzero(which)[:4]]
    return f"{which.sum():,} of {len(graph):,} sensors ({', '.join(names)}{', …' if which.sum() > 4 else ''})"


def _notes(fitted: Fitted, graph: Graph, history: Block) -> list[str]:
    baseline, values = fitted.baseline, history.values
    notes = [f"History: {len(values):,} ticks of {len(graph):,} sensors, {np.isnan(values).mean():.1%} missing"]
    periods = ", ".join(f"{period:.6g}" for period in fitted.periods)
    notes.append(f"Season: cycles of {periods} ticks" if periods else "Season: none")
    if baseline.has_regression:
        with_peers, with_past = np.diff(baseline.arrays["now"].indptr) > 0, baseline.arrays["before"].diagonal() != 0
        left = np.median(baseline.arrays["value_spread"])
        notes.append(
            f"Prediction: peers help {with_peers.sum():,} sensors and their own past helps {with_past.sum():,}, "
            f"leaving typically {min(left, 1):.0%} of the spread"
        )
    else:
        notes.append("Prediction: neither peers nor the past are used")
    if (heavy := baseline.noise("value")["freedom"] < _HEAVY).any():
        notes.append(f"Heavy tails, so single readings count for less: {_some(graph, heavy)}")
    if fitted.outliers:
        notes.append(f"Outliers left out of the fit: {fitted.outliers:,}")
    if (constant := np.fmax.reduce(values) == np.fmin.reduce(values)).any():
        notes.append(f"Constant, so any move will alarm: {_some(graph, constant)}")
    return notes


def _warnings(fitted: Fitted, graph: Graph, history: Block, interval: float | None) -> list[str]:
    ticks, warnings = len(history.ticks), []
    if ticks < _SHORT:
        warnings.append(f"{ticks} ticks is a short history: thresholds are cautious, and {_SHORT} or more would help")
    if interval and interval > ticks:
        warnings.append(
            f"{ticks:,} ticks of history cannot confirm a false alarm every {interval:,.0f}: the threshold is "
            "extrapolated, and normal events too rare to be in the history will alarm"
        )
    span = history.ticks[-1] - history.ticks[0] + 1
    cycles = calendar_periods(history.clock, history.ticks[0])
    if unseen := [name for name, period in cycles.items() if span < FEWEST_CYCLES * period]:
        warnings.append(f"the history is too short to show a {' or '.join(unseen)} cycle, which takes 3 of them")
    if (unheard := np.isnan(fitted.baseline.arrays["mean"])).any():
        warnings.append(f"{_some(graph, unheard)} hardly reported, and will learn a level and noise once they do")
    return warnings
