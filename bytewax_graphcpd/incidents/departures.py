"""Statistics of departures, which are ticks × sensors of observed less expected, with NaN for a missing reading."""

import numpy as np

from bytewax_graphcpd.core.arrays import LARGEST, Array, Floats
from bytewax_graphcpd.core.quantiles import quantile_of

LEAD = 3
"""A change may have begun this many ticks before its onset, so those say nothing of what is usual."""
ALIKE = 0.4
"""A sensor has changed with another if it has gone this share as far."""
DECISIVE = 4.0
"""The log-likelihood ratio by which one account of a change must beat another."""
CLEAR = 2.0
"""A score, or a statistic ÷ its bound, beyond which a change is clear."""
BEYOND_CHANCE = 3.0
"""A score that chance does not reach, even with heavy tails."""
STILL_HIGH = 0.9
"""A score of this share of what it was, or of what flags it, has not really fallen."""
MOST_STUDIED = 300
"""The most sensors whose readings an event works through, which bounds its time."""
FRESH_TICKS = 8
"""A change still goes on if this many last ticks show it."""
LONGEST_WINDOW = 64
"""The most ticks that a test adds up."""
DEFAULT_SETTLE = 320
"""The ticks after which a lasting shift is the new normal."""
TAIL_TICKS = 2048
"""A sensor's tail is what it passes about once in this many ticks, and its restlessness is remembered for as long."""
SAME_LEVEL = 0.3
"""Two measures of one level differ by up to this many deviations."""
DISPLACED = 2.5
"""What lies this many deviations from its level is on an excursion."""


def mean_of(values: Floats) -> Floats:
    """Return the mean of each column's values that are present, or 0 if none is."""
    holes = np.isnan(values)
    return np.where(holes, 0, values).sum(axis=0) / np.maximum(len(values) - holes.sum(axis=0), 1)


def median_of(values: Array) -> Array:
    """Return the median of each column's values that are present."""
    return quantile_of(values, 1 / 2)


def persistence_of(centred: Floats) -> Floats:
    """Return each column's correlation from one tick to the next, from 0 to as near 1 as its length can show."""
    correlation = mean_of(centred[1:] * centred[:-1]) / np.maximum(mean_of(centred**2), np.finfo(float).tiny)
    return np.clip(correlation, 0, 1 - 2 / (len(centred) + 2))


def in_deviations(departures: Floats, noise: Floats) -> Floats:
    """Return departures ÷ noise, cut so that their squares can be added up."""
    return np.clip(departures / noise, -np.sqrt(LARGEST), np.sqrt(LARGEST))


def likeliest_length(scores: Floats) -> int:
    """Return how many of the first rows hold a change of mean or of variance. It is all, unless it clearly ended."""
    counts, scores = np.maximum((~np.isnan(scores)).cumsum(axis=0), 1), np.where(np.isnan(scores), 0, scores)
    variances = np.maximum((scores**2).cumsum(axis=0) / counts, 1)
    of_mean, of_variance = scores.cumsum(axis=0) ** 2 / counts, counts * (variances - 1 - np.log(variances))
    ratios = np.maximum(of_mean, of_variance).sum(axis=1) / 2
    return int(ratios.argmax()) + 1 if ratios.max() - ratios[-1] > DECISIVE else len(scores)


def course_of(scores: Floats, shift: Floats, variance: Floats | float = 1.0) -> tuple[int, bool]:
    """Return how many of the first rows hold a known `shift` and `variance`, and whether the last ones clearly do."""
    ratios = (scores**2 - (scores - shift) ** 2 / variance - np.log(variance)) / 2
    ratios = np.append(0, np.nansum(ratios, axis=1).cumsum())
    if ratios.max() - ratios[-1] > DECISIVE:
        return int(ratios.argmax()), False
    return len(scores), bool(ratios[-1] - ratios[-4 * FRESH_TICKS - 1 :][0] > DECISIVE)
