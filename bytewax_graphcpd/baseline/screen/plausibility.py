"""Readings that cannot be right: next to nothing where there should be plenty, or far beyond the sensor's range."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER, WILD
from bytewax_graphcpd.baseline.imputation import BRIEF, FOLLOW_RATE
from bytewax_graphcpd.core.arrays import Floats, count_since, has_any, repeated, zeros_like
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Double, Truth, formula
from bytewax_graphcpd.incidents.faults import Diagnosis, diagnosed, fault_of
from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import moving_average

NEXT_TO_NOTHING = 1 / 20
"""A share of a sensor's working level, which is its mean and one deviation, or of what it should read."""
# A fault is plain once its readings add up to this many deviations, of which none counts for more than a wild one.
_PLAIN = 4 * WILD


@dataclass(frozen=True, eq=False)
class Idling(Step):
    """Adds the field "idle", which marks readings of next to nothing, and "zero", which is the signal of a true 0."""

    mean: Floats
    unit: Floats
    swing: Floats
    """Its deviation with its season, in units of that without. It is infinite if it has no range."""

    def update(self, state: State, block: Block) -> Block:
        fields = block.fields
        mean_level = fields.get("mean", self.mean) / fields.get("unit", self.unit)
        idle, zero = _idle(block.values, fields["forecast"], mean_level, self.swing)
        mean_level = mean_level if mean_level.ndim > 1 else repeated(mean_level, len(idle))
        return block.having(idle=idle, zero=zero, mean_level=mean_level)


@formula
def _idle(values: Double, forecast: Double, mean_level: Double, swing: Double) -> tuple[Truth, Double]:
    # One that reads next to nothing for most of the time, such as a rain gauge, has no working level.
    floor = where(np.abs(mean_level) > swing / 2, NEXT_TO_NOTHING * (np.abs(mean_level) + swing), 0.0)
    zero = -mean_level - forecast
    return np.abs(values - zero) < floor, zero


@dataclass(frozen=True, eq=False)
class Plausibility(Step):
    """Finds a sensor dead or absurd. It stays so, and missing, until it gives a reading that is plainly neither.

    It runs between `Guess` and the peers' curves, so it has to judge by what their fitted lines say. They must say so
    with and without the peers that switch or work in bursts, since a line through a burst can say anything.
    """

    noise: Floats
    """The error of that, in the sensor's own deviations."""
    reliance: Floats
    """The sum of the sizes of its peers' weights."""
    absurd: Floats
    """The distance from its moving average beyond which a reading is so."""

    def start(self, width: int) -> State:
        counts = {name: np.zeros(width, np.int64) for name in ("evidence", "lasted", "absurd")}
        return counts | {"distance": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        idle, hidden = block.fields["idle"], block.fields["absent"]
        block = block.having(
            steady_say=block.fields.get("steady_say", block.fields.get("peers_say", zeros_like(hidden)))
        )
        apart, sound = block.values - block.fields["steady_say"], ~idle & (hidden == 0)
        distance = moving_average(
            apart if sound.all() else np.where(sound, apart, np.nan), FOLLOW_RATE, state["distance"]
        )
        state["distance"], whole = distance[-1], block.without("idle", "zero", "mean_level", "steady_say")
        if not has_any(is_odd := ~(sound | np.isnan(apart)) | (state["evidence"] > 0)):
            return whole
        odd = np.flatnonzero(is_odd.any(axis=0))
        own, sound = block.columns(odd).fields, sound[:, odd]
        lack, given = own.get("peers_lack", 0), np.abs(own["value"] - own["zero"])
        due, sign = own["steady_say"] - own["zero"], np.sign(own["mean_level"])
        rivals = due, due + distance[:, odd], own.get("peers_say", 0) - own["zero"]
        due = np.min([sign * each for each in rivals], axis=0)
        shortfall = (due - given) / np.hypot(self.noise[odd], own.get("driver_error", 0) + lack)
        # Peers that have stopped too do not say that it should work.
        dead = own["idle"] & (given < NEXT_TO_NOTHING * due) & (shortfall > OUTLIER) & (lack <= self.reliance[odd] / 2)
        # Lines can be far out where an input is, so the season and the drivers must not say otherwise.
        dead &= np.minimum(due, -2 * sign * own["zero"]) > np.abs(own["mean_level"]) / 2
        absurd = ~own["idle"] & (np.abs(own["value"] - own["departure"]) > self.absurd[odd])
        sizes = np.where(absurd, _PLAIN / BRIEF, np.minimum(np.where(dead, shortfall, 0), WILD)).astype(np.int64)
        counts = {"evidence": count_since(sizes * ~own.get("stale", np.False_), sound, state["evidence"][odd])}
        counts["lasted"] = count_since(counts["evidence"] > 0, sound, state["lasted"][odd])
        counts["absurd"] = count_since(absurd, sound | dead, state["absurd"][odd])
        for name, count in counts.items():
            state[name][odd] = count[-1]
        if not counts["evidence"].any():
            return whole
        plain = counts["evidence"] >= _PLAIN
        # A dead sensor may also repeat itself, but one that falls silent is no longer known to be dead.
        told = plain & np.isin(diagnosed(own["fault"])[0], (Diagnosis.NONE, Diagnosis.STUCK))
        faults = fault_of(np.where(counts["absurd"] > 0, Diagnosis.ABSURD, Diagnosis.DEAD), counts["lasted"])
        changed = {name: np.where(plain, np.nan, own[name]) for name in ("value", "actual")}
        changed |= {
            "absent": np.maximum(counts["evidence"] > 0, own["absent"]),
            "fault": np.where(told, faults, own["fault"]),
        }
        fields = {name: whole.fields[name].copy() for name in changed}
        for name, columns in changed.items():
            fields[name][:, odd] = columns
        return whole.having(**fields)
