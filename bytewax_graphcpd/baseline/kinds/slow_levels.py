"""Follows the levels of slow sensors from reading to reading, however many ticks lie between."""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.residuals import lighten
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask
from bytewax_graphcpd.steps.chain import State

WINDOW = 8
"""The most readings that a shift is looked for in."""
_LENGTHS = np.arange(1, WINDOW + 1)[:, None]
LEVEL_MEMORY, NOISE_MEMORY = 24, 200
"""In readings. The level then adds 4% to the variance, and the noise is known to 5%."""
LEARNED = ("level", "variance", "seen")
# A reading teaches the level and the noise as if it lay at most this many deviations out. Heavy tails widen the second.
_CLIP, _NOISE_CLIP = 3.0, 4.0
# The log-likelihood ratio by which "it is back" must beat "it is still shifted". A reading further from the old
# level than the second number, in deviations, is no return but another change.
_BACK, _NEAR = 6.0, 4.0
# For this many times `settle` after a shift has settled, a return is not a new change, as with the references.
_REMEMBERED = 1.6


class Habits(NamedTuple):
    """What stays fixed, in arrays with an entry for each series."""

    settle: float
    adapts: bool
    persistence: Floats
    """The correlation of one reading with the next."""
    freedom: Floats
    """Of the Student's t that has its tails."""
    swing: Floats
    """By what share the sum over the longest window varies more than that of independent readings would."""
    least_variance: Floats
    limit: Floats
    """The z of a window that shows a shift."""
    period: Floats
    longest_gap: Floats


def start_levels(known: Learned) -> State:
    """Return the state of series of which this much is `known`.

    "recent" has the news, value, expected value and tick of the last readings, newest first. "weight" is the number
    of readings behind the level, and "normal" the level before a shift.
    """
    count = len(known["level"])
    state = {name: np.zeros(count) for name in ("last", "news", "shift", "kept", "normal", "back")}
    state |= {name: np.full(count, -np.inf) for name in ("tick", "until")}
    state |= {"weight": np.minimum(known["seen"], LEVEL_MEMORY), "recent": np.full((4, WINDOW, count), np.nan)}
    return state | {name: known[name].copy() for name in LEARNED}


def advance(state: State, habits: Habits, ticks: Floats, values: Floats, doubt: Floats) -> None:
    """Take in the next reading of each series, or NaN where it has none.

    Afterwards "news" is the reading's surprise, as a standard normal number. A "shift" that is not 0 has been found,
    and is news "until" a tick. "kept" is the sum of earlier shifts.
    """
    heard, level, persistence = ~np.isnan(values), state["level"], habits.persistence
    # Nothing foretells a wandering level across a long gap.
    tested = heard & ((persistence == 0) | (ticks - state["tick"] <= 2 * habits.longest_gap))
    forgotten = heard & (ticks > state["until"] + _REMEMBERED * habits.settle)
    state["kept"] = state["kept"] + state["shift"] * forgotten
    state["shift"] = state["shift"] * ~forgotten

    expected = level + persistence * (state["last"] - level)
    inflation = 1 + 1 / state["weight"]
    scale = np.sqrt(state["variance"] * inflation + doubt**2)
    errors = np.where(tested, (values - expected) / scale, 0)
    news = lighten(errors / np.sqrt(1 - 2 / habits.freedom), np.minimum(habits.freedom, state["seen"] - 1))
    newest = np.stack([news, values, expected, ticks])[:, None]
    state["recent"] = np.where(tested, np.concatenate([newest, state["recent"][:, :-1]], axis=1), state["recent"])
    for name, now in (("news", news), ("last", values), ("tick", ticks)):
        state[name] = np.where(heard, now, state[name])

    returned = _has_returned(state, tested, errors, errors + state["shift"] / scale)
    # Evidence that takes longer than `settle` to add up is of a level that is normal by now.
    in_time = ticks - state["recent"][3] < habits.settle
    deviations = np.sqrt(_LENGTHS * (1 + habits.swing * (_LENGTHS - 1) / (WINDOW - 1)))
    sums = np.where(in_time, np.abs(state["recent"][0].cumsum(axis=0)) / deviations, 0)
    shifted = tested & ~returned & (sums.max(axis=0) >= habits.limit)

    learns = tested & ~returned & ~shifted & (doubt**2 <= state["variance"])
    reach = _CLIP * scale / np.sqrt(1 - persistence**2)
    step = np.where(learns, np.clip(values - level, -reach, reach) / (state["weight"] + 1), 0)
    state["level"], state["weight"] = level + step, np.minimum(state["weight"] + learns, LEVEL_MEMORY)
    state["shift"] = state["shift"] + (state["shift"] != 0) * (1 - persistence) * step
    if habits.adapts:
        state["seen"] = np.minimum(state["seen"] + learns, NOISE_MEMORY)
        squares = np.minimum(errors**2, _NOISE_CLIP**2 * habits.freedom / (habits.freedom - 3))
        variance = state["variance"] * (1 + learns * (squares - 1) / state["seen"])
        state["variance"] = np.maximum(variance, habits.least_variance)
    if (returned | shifted).any():
        _start_afresh(state, habits, returned, shifted, sums.argmax(axis=0))


def _has_returned(state: State, tested: Mask, errors: Floats, from_normal: Floats) -> Mask:
    """Add up the evidence that shifted series are back at their old level, and say where it is enough."""
    evidence = np.maximum(state["back"] + (errors**2 - from_normal**2) / 2, 0) * (state["shift"] != 0)
    state["back"] = np.where(tested, evidence, state["back"])
    return tested & (evidence >= _BACK) & (np.abs(from_normal) < _NEAR)


def _start_afresh(state: State, habits: Habits, returned: Mask, shifted: Mask, ages: Ints) -> None:
    """Go back to the old level, or take a new one from the readings since the change, which was `ages` readings ago."""
    for series in np.flatnonzero(returned):
        state["level"][series], state["shift"][series] = state["normal"][series], 0
        state["weight"][series] = min(state["seen"][series], LEVEL_MEMORY)
    for series in np.flatnonzero(shifted):
        _, values, expected, ticks = state["recent"][:, : int(ages[series]) + 1, series]
        if not state["shift"][series] or ticks[0] > state["until"][series]:
            state["kept"][series] += state["shift"][series]
            state["normal"][series], state["shift"][series] = state["level"][series], 0
        state["shift"][series] += values.mean() - expected[-1]
        state["level"][series], state["weight"][series] = values.mean(), len(values)
        state["until"][series] = max(ticks[-1] + habits.settle, ticks[0] + habits.period[series])
    state["recent"][..., returned | shifted] = np.nan
    state["back"][returned | shifted] = 0
    state["news"][returned] = 0
