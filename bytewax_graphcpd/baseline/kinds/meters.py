"""Cumulative meters, which are watched as rates."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.baseline.kinds.base import KindStep, carried, longest_gap
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.baseline.screen.habits import BEYOND_HABIT, SELDOM, UNUSUAL
from bytewax_graphcpd.baseline.screen.health import repeats_of
from bytewax_graphcpd.core.arrays import Floats, Ints, count_since
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import rows

# A reset loses over half of the total. A daily one on hourly ticks with idle nights still has this many rises to it.
_RISES_PER_RESET = 6
# Any other step of this many usual rises is a swap, of which a meter may have two, and one more in so many rises.
_SWAP_SIZE, _RISES_PER_SWAP = 10, 200
# Smaller falls are the mark of a noisy trend. A meter has at most one correction in this many rises.
_RISES_PER_CORRECTION = 1000
# A poll may return an old total this many times in a row.
_STALE = 5
# The digits of a total that survive its subtraction from the next.
_DIGITS = 13


def is_meter(readings: Floats) -> bool:
    """Say whether a sensor's successive readings only rise, apart from resets and a few swaps."""
    steps = np.diff(readings)
    rises, falls = steps[steps > 0], steps < 0
    if len(rises) < FEWEST_ROWS or readings.min() < 0:
        return False
    sizes, usual = -steps[falls], np.median(rises)
    resets = (sizes > readings[:-1][falls] / 2) & (sizes > 2 * usual)
    swaps = ~resets & (sizes > _SWAP_SIZE * usual)
    return bool(
        resets.sum() <= len(rises) / _RISES_PER_RESET
        and swaps.sum() <= 2 + len(rises) / _RISES_PER_SWAP
        and (~resets & ~swaps).sum() <= len(rises) / _RISES_PER_CORRECTION
    )


def meter_limits(ticks: Ints, readings: Floats) -> tuple[float, float, float]:
    """Return the fields of `Rates` for one meter."""
    gaps = np.diff(ticks)
    rates = (np.diff(readings) / gaps)[readings[:-1] > 0]
    rising = rates[rates > 0]
    highest = _SWAP_SIZE * np.quantile(rising, 1 - SELDOM, method="lower") if len(rising) else np.inf
    repeats = count_since(rates[:, None] == 0, rates[:, None] != 0, np.zeros(1, np.int64))
    # A counter of rare pulses stands still all the time.
    is_steady = ((repeats > 0) & (repeats <= _STALE)).sum() < UNUSUAL * len(repeats)
    return longest_gap(gaps), highest, _STALE * is_steady


@dataclass(frozen=True, eq=False)
class Rates(KindStep):
    """Turns totals into their rise for each tick. It is missing after a reset, a rollover, a swap or a long gap.

    So it is for the first few repeats of a total, which may be stale polls, and for the zeros of a restart.
    """

    longest_gap: Floats = rows()
    highest: Floats = rows()
    """The highest plausible rate."""
    stale_for: Floats | None = rows(default=None)
    """How many repeats in a row say nothing."""

    def start(self, width: int) -> State:
        count = len(self.columns)
        counts = {name: np.zeros(count, np.int64) for name in ("odd_for", "repeats")}
        return counts | {name: np.full(count, np.nan) for name in ("total", "polled")} | {"tick": np.full(count, NEVER)}

    def _fresh(self, state: State, totals: Floats) -> Floats:
        repeats, state["polled"] = repeats_of(totals, state["polled"], state["repeats"])
        state["repeats"] = repeats[-1]
        if self.stale_for is None:
            return totals
        is_stale = np.where(totals == 0, repeats < BRIEF, (repeats > 0) & (repeats <= self.stale_for[self.columns]))
        return np.where(is_stale, np.nan, totals)

    def update(self, state: State, block: Block) -> Block:
        totals, now = self._fresh(state, block.values[:, self.columns]), block.ticks[:, None]
        present = ~np.isnan(totals)
        last, ticks = carried(totals, present, state["total"]), carried(now, present, state["tick"])
        # Without this rounding, a steady rate would have a noise that grows with the total.
        scale = 10 ** (_DIGITS - np.ceil(np.log10(np.maximum(np.abs(totals), 1))))
        gaps = now - ticks[:-1]
        rates = np.rint((totals - last[:-1]) * scale) / scale / gaps
        odd = (rates < 0) | (rates > self.highest[self.columns])
        odd_for = np.vstack([state["odd_for"], count_since(odd, present & ~odd, state["odd_for"])])
        state.update(total=last[-1], tick=ticks[-1], odd_for=odd_for[-1])
        # The rate after an odd one may only be the way back from a glitch, which spoils at most two.
        trusted = (odd_for[1:] + odd_for[:-1] == 0) | (odd_for[1:] >= BEYOND_HABIT)
        return self.replacing(block, np.where(trusted & (gaps <= self.longest_gap[self.columns]), rates, np.nan))
