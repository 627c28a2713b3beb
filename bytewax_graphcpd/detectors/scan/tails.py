"""Measures each test's tail on a history, and sets one threshold for all from scores that the tails had not seen."""

from collections.abc import Iterable

import numpy as np
import scipy

from bytewax_graphcpd.baseline.ridge import FOLDS
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned
from bytewax_graphcpd.core.quantiles import quantile_of
from bytewax_graphcpd.detectors.calibration import MARGIN, block_maxima, runs_above
from bytewax_graphcpd.detectors.scan.search import Search
from bytewax_graphcpd.incidents.departures import TAIL_TICKS
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.learner import cut_into

# A history is cut into parts of this many ticks, of whose peaks a quantile is the tail.
_PART = 256
# A history of this many ticks holds past incidents. They would set a tail too high, and it falls only slowly, so a
# run then starts from the value that is passed twice as often.
_LONG = 5000
# The threshold is extrapolated from this many of the highest excursions, or this many times those that the history
# should have. The very highest is left out.
_EXCURSIONS, _MORE = 12, 3
# An excursion that is e times rarer is taken to be at most this much higher, whatever a few incidents suggest.
_STEEPEST = 0.28
# Gaussian noise needs about this share of the nominal limits, since the tests overlap. No history earns less.
_LEAST_FACTOR = 0.93
# Each region's noise was measured on these very ticks, which flatters the history by as much as this many would.
_FLATTERY_TICKS = 30


def measure_tails(search: Search, ticks: Ints, calm: Iterable[Block], whole: Iterable[Block]) -> tuple[Learned, Floats]:
    """Return the tails of the `calm` history, and the top score at each tick of the `whole` one.

    Each fold is scored from the tails of the other folds, which then learn as they will in a run.
    """
    count = max(len(ticks) // _PART, FOLDS)
    starts, folds = ticks[np.arange(count) * len(ticks) // count], np.arange(count) * FOLDS // count
    peaks = _peaks(search, starts, calm)

    def set_tails(state: State, parts: Ints, once_in: float = TAIL_TICKS) -> None:
        share = 1 - min(len(ticks) / count, _PART) / once_in
        for name, by_part in peaks.items():
            state[name]["tail"][:] = quantile_of(by_part[parts], share)

    state, tops, last = search.start(0), [], (-1, -1)
    for block in whole:
        for fold, within in cut_into(block, folds[np.searchsorted(starts, block.ticks, side="right") - 1]):
            for period, part in cut_into(within, search.periods(within)):
                if fold != last[0]:
                    set_tails(state, np.flatnonzero(folds != fold))
                elif period != last[1] and search.learns:
                    search.learn(state)
                if (fold, period) != last:
                    search.begin(state, part)
                tops.append(search.top_scores(state, part))
                last = fold, period
    set_tails(state, np.arange(count), TAIL_TICKS / 2 if search.learns and len(ticks) > _LONG else TAIL_TICKS)
    (spikes,) = (peaks[test.name] for test in search.tests if test.kind == "spike")
    return search.knowledge(state) | {"spike_record": spikes.max(axis=0)[0]}, np.concatenate(tops)


def _peaks(search: Search, starts: Ints, history: Iterable[Block]) -> dict[str, Floats]:
    """Return parts × windows × regions for each test: the peaks of its statistics."""
    state = search.start(0)
    peaks = {test.name: np.zeros((len(starts), *state[test.name]["peak"].shape), np.float32) for test in search.tests}
    for block in history:
        if (period := search.periods(block)[:1]) != state["period"]:
            state["period"] = period
            search.begin(state, block)
        for number, part in cut_into(block, np.searchsorted(starts, block.ticks, side="right") - 1):
            for name, by_part in peaks.items():
                state[name]["peak"] = by_part[number]
            search.top_scores(state, part)
    return peaks


def threshold_for(tops: Floats, interval: float, typical_limit: float) -> float:
    """Return the score that a history's `tops` would cross once in `interval` ticks.

    An excursion counts once however long it is. Their heights are taken as linear in the log of their rarity.
    """
    heights, runs = runs_above(block_maxima(tops)[0])
    counts, first = np.unique(runs, return_index=True)
    expected = len(tops) / interval / MARGIN
    used = (counts >= min(max(2, expected / 2), counts[-1])) & (counts <= max(_EXCURSIONS, _MORE * expected))
    rarity, heights = -np.log(counts[used] - 1 / 2), heights[first][used]
    slope = scipy.stats.theilslopes(heights, rarity)[0] if len(heights) > 1 else 0
    # No tail is taken to be lighter than a Gaussian's.
    slope = max(min(slope, _STEEPEST * np.median(heights)), 1 / typical_limit**2)
    fitted = np.median(heights + slope * (-np.log(expected) - rarity))
    return float(max(fitted, _LEAST_FACTOR) * (1 + _FLATTERY_TICKS / len(tops)))
