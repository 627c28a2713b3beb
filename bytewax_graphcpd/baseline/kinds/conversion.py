"""Turns the readings of meters, angles and sensors that report on change into what is watched of them."""

import numpy as np

from bytewax_graphcpd.baseline.habits import fault_limits
from bytewax_graphcpd.baseline.health import ENDLESS
from bytewax_graphcpd.baseline.kinds.angles import angle_stages, fit_angles
from bytewax_graphcpd.baseline.kinds.meters import Rates, meter_limits
from bytewax_graphcpd.baseline.kinds.on_change import Unchanged, heartbeat
from bytewax_graphcpd.baseline.kinds.recognition import Kinds, readings_of
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.steps.chain import Block, LocalChain, Stage, collected, through

# The repeats that make a sensor stuck if none do. `ENDLESS` would say that it rests, and so has no season.
_NEVER_STUCK = ENDLESS - 1
# A meter that stands still in under this share of its readings raises an alarm when it stops, and needs no fault.
_IDLE = 0.02
# A sensor is silent when it has missed this many heartbeats.
_MISSED_BEATS = 3


def converting(arrays: Learned) -> list[Stage]:
    """Return the stages for the kinds that a baseline's arrays have, which are none if all sensors are plain."""
    stages: list[Stage] = [Unchanged(arrays["on_change"])] if "on_change" in arrays else []
    if "meter_gap" in arrays:
        stages.append(Rates(arrays["meter_gap"] > 0, arrays["meter_gap"], arrays["meter_highest"]))
    return stages + (angle_stages(arrays) if "angle_turn" in arrays else [])


def fit_conversion(history: Block, kinds: Kinds) -> tuple[Learned, Block]:
    """Return the arrays for `converting`, and the converted history."""
    if not kinds.converted.any():
        return {}, history
    arrays: Learned = {"on_change": kinds.on_change} if kinds.on_change.any() else {}
    held, size = through(converting(arrays), history).values, len(kinds.meter)
    if kinds.meter.any():
        limits = np.zeros((2, size))
        for vertex in np.flatnonzero(kinds.meter).tolist():
            rows, readings = readings_of(held, vertex)
            limits[:, vertex] = meter_limits(history.ticks[rows], readings)
        arrays |= {"meter_gap": limits[0], "meter_highest": limits[1]}
    if kinds.turn.any():
        arrays |= fit_angles(held, kinds.turn)
    chain = LocalChain(converting(arrays), np.arange(size))
    converted = collected(map(chain.push, history.pieces()), history)
    return arrays | chain.knowledge(), converted


def limits_for_kinds(limits: Learned, history: Block, kinds: Kinds, chance: float) -> Learned:
    """Correct the fault limits of a converted history, since a run looks for faults in the raw readings."""
    limits, raw = {name: array.copy() for name, array in limits.items()}, history.values
    steady = kinds.meter | kinds.on_change
    limits["trusted_repeats"][steady] = ENDLESS
    limits["stuck_after"][steady] = np.maximum(limits["stuck_after"][steady], _NEVER_STUCK)
    for vertex in np.flatnonzero(steady).tolist():
        rows, readings = readings_of(raw, vertex)
        if kinds.on_change[vertex]:
            beat = heartbeat(rows, readings)
            limits["silent_after"][vertex] = _MISSED_BEATS * beat if beat else ENDLESS
            continue
        excluded = history.fields["excluded"][:, [vertex]] if "excluded" in history.fields else False
        own = fault_limits(raw[:, [vertex]], chance, excluded)
        limits["silent_after"][vertex] = own["silent_after"][0]
        if (np.diff(readings) == 0).sum() > _IDLE * len(readings):
            limits["stuck_after"][vertex] = own["stuck_after"][0]
    return limits
