"""Puts into words what a fit learned, and what its history could not support."""

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.calendar import DAY
from bytewax_graphcpd.baseline.fitting import Fitted
from bytewax_graphcpd.baseline.kinds.angles import DEGREES, RADIANS
from bytewax_graphcpd.baseline.kinds.slow import SLOW
from bytewax_graphcpd.baseline.seasons import FEWEST_CYCLES, calendar_periods
from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block

_SHORT = 200
_HEAVY = 10


def describe_fit(fitted: Fitted, graph: Graph, history: Block, interval: float | None) -> tuple[tuple[str, ...], ...]:
    """Return the notes on a fit, and its warnings."""
    return (*_notes(fitted, graph, history), *_plans(fitted.baseline, history.clock, interval)), tuple(
        _warnings(fitted, graph, history, interval)
    )


def _plans(baseline: Baseline, clock: Clock, interval: float | None) -> list[str]:
    """Say what the model will do as it runs."""
    plans = []
    if interval:
        span = ticks = f"{interval:,.0f} ticks"
        if clock.dates or clock.second:
            span = _duration(interval * clock.in_seconds(clock.length))
        plans.append(
            f"Asked for: about one false incident in {span}{'' if span == ticks else f' ({ticks})'}, "
            f"so a {1 - 1 / np.e:.0%} chance of at least one in any {span}"
        )
    if baseline.adapts:
        calendar = baseline.calendar
        by_clock = f", by the clock of {clock.zone or 'UTC'}" if calendar and calendar.days and calendar.local else ""
        plans.append(f"Learning: it goes on as the model runs{by_clock}")
    return plans


def _duration(seconds: float) -> str:
    units = {"days": DAY, "hours": DAY / 24, "minutes": 60}
    name, size = next(((name, size) for name, size in units.items() if seconds >= 2 * size), ("seconds", 1))
    return f"{round(seconds / size, 1):,g} {name}"


def _some(graph: Graph, which: Mask) -> str:
    names = [graph.vertices[vertex] for vertex in np.flatnonzero(which)[:4]]
    return f"{which.sum():,} of {len(graph):,} sensors ({', '.join(names)}{', …' if which.sum() > 4 else ''})"


def _kinds(baseline: Baseline, graph: Graph) -> list[str]:
    """Name the sensors of each kind other than plain."""
    gap, turn, on_change, period = (
        baseline.arrays.get(name, np.zeros(len(graph)))
        for name in ("meter_gap", "angle_turn", "on_change", f"{SLOW}.period")
    )
    periods = np.rint(period[baseline.slow]).astype(int)
    every = " to ".join(f"{ticks:,}" for ticks in sorted({periods.min(), periods.max()})) if len(periods) else ""
    kinds = {
        "Cumulative meters, watched as rates": gap > 0,
        "Angles in degrees, which wrap": turn == DEGREES,
        "Angles in radians, which wrap": turn == RADIANS,
        f"Slow, with a reading every {every} ticks": baseline.slow,
        "Reporting on change, so silence means unchanged": on_change > 0,
    }
    return [f"{kind}: {_some(graph, which)}" for kind, which in kinds.items() if which.any()]


def _notes(fitted: Fitted, graph: Graph, history: Block) -> list[str]:
    baseline, values = fitted.baseline, history.values
    notes = [f"History: {len(values):,} ticks of {len(graph):,} sensors, {np.isnan(values).mean():.1%} missing"]
    notes += _kinds(baseline, graph)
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
    past: Mask = np.atleast_1d(fitted.residuals.fields.get("past_incident", np.zeros(1, bool)).any(axis=0))
    if past.any():
        notes.append(f"Far from normal for a while, which was left out as an incident: {_some(graph, past)}")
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
