"""Turns the readings of meters, angles, modes and sensors that report on change into what is watched of them."""

from dataclasses import dataclass, replace

import numpy as np

from bytewax_graphcpd.baseline.kinds.angles import Angles
from bytewax_graphcpd.baseline.kinds.meters import Rates, meter_limits
from bytewax_graphcpd.baseline.kinds.modes import Modes
from bytewax_graphcpd.baseline.kinds.on_change import Unchanged, heartbeat
from bytewax_graphcpd.baseline.kinds.recognition import Kinds, readings_of
from bytewax_graphcpd.baseline.screen.habits import BEYOND_HABIT, SELDOM, fault_limits
from bytewax_graphcpd.baseline.screen.health import ENDLESS
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.steps.chain import Block, LocalChain, Stage
from bytewax_graphcpd.steps.pipeline import collected, through


@dataclass(frozen=True)
class Conversion:
    """The parts for the kinds that a network has, which are none if all its sensors are plain."""

    unchanged: Unchanged | None = None
    modes: Modes | None = None
    rates: Rates | None = None
    angles: Angles | None = None

    def stages(self) -> list[Stage]:
        """Return the stages from raw readings to what is watched."""
        return [*filter(None, (self.unchanged, self.modes, self.rates)), *(self.angles.stages() if self.angles else ())]


def fit_conversion(history: Block, kinds: Kinds) -> tuple[Conversion, Block]:
    """Return the conversion, and the converted history."""
    if not kinds.converted.any():
        return Conversion(), history
    conversion = Conversion(Unchanged(kinds.on_change) if kinds.on_change.any() else None)
    held, size = through(conversion.stages(), history).values, len(kinds.meter)
    if kinds.mode.any():
        conversion = replace(conversion, modes=Modes.fitted(held, kinds.mode))
    if kinds.meter.any():
        limits = np.zeros((3, size))
        for vertex in np.flatnonzero(kinds.meter).tolist():
            rows, readings = readings_of(held, vertex)
            limits[:, vertex] = meter_limits(history.ticks[rows], readings)
        conversion = replace(conversion, rates=Rates(kinds.meter, *limits))
    if kinds.turn.any():
        conversion = replace(conversion, angles=Angles.fitted(held, kinds.turn))
    chain = LocalChain(conversion.stages(), np.arange(size))
    converted = collected(map(chain.push, history.pieces()), history)
    if angles := conversion.angles:
        conversion = replace(conversion, angles=replace(angles, bearing=chain.knowledge()[f"{angles.name}.bearing"]))
    return conversion, converted


def limits_for_kinds(limits: Learned, history: Block, kinds: Kinds, chance: float) -> Learned:
    """Correct the fault limits of a converted history, since a run looks for faults in the raw readings."""
    limits, raw = {name: array.copy() for name, array in limits.items()}, history.values
    limits.setdefault("cadence", np.full((raw.shape[1], 2), ENDLESS))
    steady = kinds.meter | kinds.on_change
    limits["trusted_repeats"][steady] = limits["stuck_after"][steady] = ENDLESS
    for vertex in np.flatnonzero(steady).tolist():
        rows, readings = readings_of(raw, vertex)
        if kinds.on_change[vertex]:
            beat = heartbeat(rows, readings)
            limits["silent_after"][vertex] = BEYOND_HABIT * beat if beat else ENDLESS
            limits["cadence"][vertex] = ENDLESS
            continue
        excluded = history.fields["excluded"][:, [vertex]] if "excluded" in history.fields else False
        own = fault_limits(raw[:, [vertex]], chance, excluded)
        limits["silent_after"][vertex], limits["cadence"][vertex] = own["silent_after"][0], own["cadence"][0]
        # A meter that seldom stands still raises an alarm when it stops, and needs no fault.
        if (np.diff(readings) == 0).sum() > SELDOM * len(readings):
            limits["stuck_after"][vertex] = own["stuck_after"][0]
    return limits
