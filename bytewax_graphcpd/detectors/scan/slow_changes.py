"""Sets up the tests of slow changes for a model, and gives them the end of its history to start from."""

import numpy as np

from bytewax_graphcpd.core.arrays import Learned, widened
from bytewax_graphcpd.detectors.contract import Context
from bytewax_graphcpd.detectors.scan.beyond_doubt import HIGHEST_THRESHOLD
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.incidents.slow.rules import SlowRules
from bytewax_graphcpd.incidents.slow.stretches import DAYS, PER_DAY, Stretches, as_learned, stretch_on
from bytewax_graphcpd.steps.chain import Block
from bytewax_graphcpd.steps.learner import cut_into
from bytewax_graphcpd.steps.parts import filed_under

SLOW_SHARE = 0.4
"""The share of the false incidents that the slow tests get."""


def _stretch(context: Context) -> int:
    calendar = context.baseline.calendar
    return stretch_on(context.clock, calendar.period if calendar else None)


def slow_rules(context: Context, learned: Learned) -> SlowRules | None:
    """Return the rules of the slow tests, which only a model that learns has."""
    baseline = context.baseline
    if not baseline.adapts or "interval" not in learned:
        return None
    noise = baseline.units.deviation * baseline.residual.deviation
    is_tested = ~(baseline.is_driver | baseline.retired | baseline.added)
    is_tested &= baseline.units.has_range | (baseline.conversion.angles.chosen if baseline.conversion.angles else False)
    known = filed_under("Slow", learned)
    narrow = {name: array for name, array in known.items() if array.ndim == 2 and array.shape[1] < len(noise)}
    known |= {name: widened(array.T, len(noise), np.nan).T for name, array in narrow.items()}
    return SlowRules(
        _stretch(context),
        float(learned["interval"]) / SLOW_SHARE,
        np.where(is_tested, noise, np.nan),
        baseline.residual.deviation,
        baseline.working_level,
        baseline.devices.fleets if baseline.devices else np.zeros(len(noise), np.int64),
        canonical(baseline.gains.T),
        HIGHEST_THRESHOLD,
        known,
    )


def measure_stretches(context: Context, residuals: Block) -> Learned:
    """Return the last stretches of a history, without its faults."""
    baseline, length = context.baseline, _stretch(context)
    stretches, units, level = Stretches(length, len(baseline), {}), baseline.units, baseline.working_level
    start = residuals.ticks.searchsorted(residuals.ticks[-1] - (DAYS * PER_DAY + 1) * length)
    for piece in residuals.rows(slice(start, None)).pieces():
        for number, part in cut_into(piece, piece.ticks // length):
            if number != stretches.number:
                stretches.begin(number)
            expected = units.mean + units.deviation * part.fields["forecast"]
            observed = np.where(
                part.fields.get("past_incident", False), np.nan, expected + units.deviation * part.values
            )
            stretches.add(part.ticks, {"observed": observed, "expected": expected}, level)
    return as_learned(stretches.finished())
