"""Puts into words what a fit learned, and what its history could not support."""

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.fitting import Fitted
from bytewax_graphcpd.baseline.kinds.angles import DEGREES, RADIANS
from bytewax_graphcpd.baseline.past_faults import PastFaults
from bytewax_graphcpd.baseline.periods import FEWEST_CYCLES, calendar_periods
from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.studies import MOST_LISTED
from bytewax_graphcpd.steps.chain import Block

# A history of fewer ticks gets a warning.
_SHORT = 200
# The most past faults, or error codes, that are listed.
_LISTED = 20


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


def _first(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + (", …" if len(names) > MOST_LISTED else "")


def _some(graph: Graph, which: Mask) -> str:
    names = [graph.vertices[vertex] for vertex in np.flatnonzero(which)[: MOST_LISTED + 1]]
    return f"{which.sum():,} of {len(graph):,} sensors ({_first(names)})"


def _kinds(baseline: Baseline, graph: Graph) -> list[str]:
    """Name the sensors of each kind other than plain."""
    parts, none = baseline.conversion, np.zeros(len(graph), dtype=bool)
    turn, slow = parts.angles.turn if parts.angles else none, baseline.slow
    periods = np.rint(slow.period[slow.chosen]).astype(int) if slow else np.empty(0)
    every = " to ".join(f"{ticks:,}" for ticks in sorted({periods.min(), periods.max()})) if len(periods) else ""
    kinds = {
        "Cumulative meters, watched as rates": parts.rates.chosen if parts.rates else none,
        "Angles in degrees, which wrap": turn == DEGREES,
        "Angles in radians, which wrap": turn == RADIANS,
        f"Slow, with a reading every {every} ticks": slow.chosen if slow else none,
        "Reporting on change, so silence means unchanged": parts.unchanged.chosen if parts.unchanged else none,
        "Modes, given as text": parts.modes.chosen if parts.modes else none,
    }
    return [f"{kind}: {_some(graph, which)}" for kind, which in kinds.items() if which.any()]


def _plant(baseline: Baseline, graph: Graph) -> list[str]:
    """Name the devices, the quantities and the drivers."""
    notes, drivers = [], baseline.is_driver
    if devices := baseline.devices:
        own = devices.owners(drivers) != ""
        names, quantities = (list(dict.fromkeys(each[own].tolist())) for each in (devices.device, devices.quantity))
        notes.append(
            f"Devices: {len(names):,} ({_first(names)}), with {len(quantities):,} quantities ({_first(quantities)})"
        )
    if curves := baseline.driver_curves:
        driven = (curves.sources >= 0).any(axis=1).sum()
        notes.append(f"Drivers, which help to predict {driven:,} sensors: {_some(graph, drivers)}")
    return notes


def _prediction(baseline: Baseline) -> str:
    parts = [part for part in (baseline.driver_curves, baseline.peers) if part]
    if not parts:
        return "Prediction: no sensor is predicted from others"
    helped = (baseline.peers.sources >= 0).any(axis=1).sum() if baseline.peers else 0
    curved = np.any([np.isfinite(part.knots).any(axis=1) for part in parts], axis=0).sum()
    left = min(float(np.median(baseline.residual.deviation[~baseline.is_driver])), 1)
    bends = f" and {curved:,} follow curves" if curved else ""
    return f"Prediction: peers help {helped:,} sensors{bends}, leaving typically {left:.0%} of the spread"


def _notes(fitted: Fitted, graph: Graph, history: Block) -> list[str]:
    baseline, values = fitted.baseline, history.values
    notes = [f"History: {len(values):,} ticks of {len(graph):,} sensors, {np.isnan(values).mean():.1%} missing"]
    notes += _kinds(baseline, graph)
    periods = ", ".join(f"{period:.6g}" for period in fitted.periods)
    notes.append(f"Season: cycles of {periods} ticks" if periods else "Season: none")
    notes += [*_plant(baseline, graph), _prediction(baseline)]
    if fitted.outliers:
        notes.append(f"Outliers left out of the fit: {fitted.outliers:,}")
    if (past := fitted.past_faults) and len(past.vertices):
        notes.append(_past_faults(past, graph, history.clock))
    if (constant := (np.fmax.reduce(values) == np.fmin.reduce(values)) & ~baseline.is_driver).any():
        notes.append(f"Constant, so any move will alarm: {_some(graph, constant)}")
    return notes


def _past_faults(past: PastFaults, graph: Graph, clock: Clock) -> str:
    """List the longest, in order of time."""
    shown = np.sort(np.argsort(past.first - past.last, kind="stable")[:_LISTED])
    spans = [
        f"{graph.vertices[vertex]} from {clock.time_of(first)} to {clock.time_of(last)}"
        for vertex, first, last in np.transpose(past)[shown].tolist()
    ]
    more = [f"and {len(past.first) - _LISTED:,} shorter ones"] * (len(past.first) > _LISTED)
    return f"Past faults, left out of the fit: {len(past.first):,} ({'; '.join(spans + more)})"


def describe_codes(codes: Floats, values: Floats, graph: Graph) -> list[str]:
    """Name each of the error `codes`, which are vertices × codes, and the sensors that gave it in some `values`."""
    lines = []
    for code in np.unique(codes[~np.isnan(codes)])[:_LISTED].tolist():
        own = (codes == code).any(axis=1)
        count = (values[:, own] == code).sum()
        lines.append(
            f"{code:.10g} is taken for an error code, and so as missing: {count:,} readings of {_some(graph, own)}"
        )
    return lines


def _warnings(fitted: Fitted, graph: Graph, history: Block, interval: float | None) -> list[str]:
    ticks, codes = len(history.ticks), fitted.baseline.error_codes
    warnings = describe_codes(codes.known, history.values, graph) if codes else []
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
    if (unheard := np.isnan(fitted.baseline.units.mean)).any():
        warnings.append(f"{_some(graph, unheard)} hardly reported, and will learn a level and noise once they do")
    if (curves := fitted.baseline.driver_curves) and (
        idle := fitted.baseline.is_driver & ~np.isin(np.arange(len(graph)), curves.sources)
    ).any():
        warnings.append(f"these drivers predict nothing in this history, and are not used: {_some(graph, idle)}")
    return warnings
