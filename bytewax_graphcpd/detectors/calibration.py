"""From the scores of a history to the threshold that false incidents cross once in N ticks."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.steps.chain import Block

# Aim this far beyond the interval asked for: too many false alarms cost more than too few.
MARGIN = 1.25
_GLITCHES = 2
_SIMULATED_CELLS = 4_000_000


def top_scores(blocks: Iterable[Block]) -> Floats:
    """Return the largest score of each tick."""
    tops = []
    for block in blocks:
        tops.append(np.nan_to_num(block.values).max(axis=1))
    return np.concatenate(tops)


def white_noise(size: int, interval: float) -> Block:
    """Simulate as many ticks of white noise as are worth their cost."""
    ticks = int(np.clip(min(30 * interval, _SIMULATED_CELLS / size), 300, 30_000))
    return Block(np.arange(ticks), {"value": np.random.default_rng(0).normal(size=(ticks, size))}, Clock())


def block_maxima(tops: Floats, length: int = 12) -> tuple[Floats, int]:
    """Return the largest score of each block of ticks, and the blocks' length, which is less for a short history."""
    length = int(np.clip(len(tops) // 40, 1, length))
    return tops[len(tops) % length :].reshape(-1, length).max(axis=1), length


def runs_above(maxima: Floats) -> tuple[Floats, Ints]:
    """Return the peaks, highest first, and the most separate excursions that any threshold down to each one has."""
    padded = np.concatenate([[-np.inf], maxima, [-np.inf]])
    peaks = np.sort(maxima[(maxima >= padded[:-2]) & (maxima > padded[2:])])[::-1]
    # Above a height there is a run for each peak, less one for each valley that joins two of them.
    valleys = np.sort(maxima[(maxima < padded[:-2]) & (maxima <= padded[2:])])
    return peaks, np.maximum.accumulate(np.arange(1, len(peaks) + 1) - (len(valleys) - np.searchsorted(valleys, peaks)))


def tail_threshold(
    tops: Floats,
    interval: float,
    transform: Callable[[Floats], Floats] = np.asarray,
    steepest: float = np.inf,
    length: int = 12,
) -> float:
    """Return the `transform` of the score that is crossed once in `interval` ticks.

    `transform` gives a scale on which the log of the rate of crossings falls about linearly, by at most `steepest`.
    A history holds few false alarms or none, so this fits that line to the maxima of short blocks, and extends it.
    """
    in_time, length = block_maxima(tops, length)
    in_time = transform(in_time)
    maxima = np.sort(in_time)[::-1]
    count = len(maxima)
    # The rate at which blocks have crossings, corrected for blocks that have more than one.
    rates = -np.log1p(-(np.arange(count) + 0.5) / count)
    # The very largest may be outliers in the history, and the smaller half is not yet the tail.
    used = slice(min(count // 40, 8), max(count // 2, min(count, 2)))
    depth, height = -np.log(rates[used]), maxima[used]
    spread = max(float(np.polyfit(depth, height, 1)[0]) if len(height) > 1 else 0.0, 1 / steepest)
    fitted = height.mean() + spread * (np.log(MARGIN * interval / length) - depth.mean())
    return float(np.clip(fitted, *_plausible(in_time, len(tops) / interval)))


def _plausible(maxima: Floats, expected: float) -> tuple[float, float]:
    """Return the thresholds at which the history itself has about the `expected` number of incidents.

    A long excursion is many blocks but one incident, which misleads the fitted line where excursions are long.
    """
    peaks, runs = runs_above(maxima)
    fewest, most = scipy.stats.poisson.interval(0.9, expected / MARGIN)
    too_many, enough = peaks[runs > most + _GLITCHES], peaks[runs >= fewest]
    return too_many[0] if len(too_many) else -np.inf, enough[0] if fewest >= 3 and len(enough) else np.inf
