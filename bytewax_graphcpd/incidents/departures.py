"""Statistics of departures, which are ticks × sensors of observed less expected, with NaN for a missing reading."""

import numpy as np

from bytewax_graphcpd.core.arrays import LARGEST, Floats

LEAD = 3
"""A change may have begun this many ticks before its onset, so those say nothing of what is usual."""
ALIKE = 0.4
"""A sensor has changed with another if it has gone this share as far."""
DECISIVE = 4.0
"""The log-likelihood ratio by which one account of a change must beat another."""
CLEAR = 2.0
"""A score, or a statistic ÷ its bound, beyond which a change is clear."""
MOST_STUDIED = 300
"""The most sensors whose readings an event works through, which bounds its time."""
FRESH_TICKS = 8
"""A change still goes on if this many last ticks show it."""


def mean_of(values: Floats) -> Floats:
    """Return the mean of each column's values that are present, or 0 if none is."""
    holes = np.isnan(values)
    return np.where(holes, 0, values).sum(axis=0) / np.maximum(len(values) - holes.sum(axis=0), 1)


def median_of(values: Floats) -> Floats:
    """Return the lower median of each column's values that are present."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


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


def course_of(scores: Floats, shift: Floats) -> tuple[int, bool]:
    """Return how many of the first rows hold a known `shift`, and whether the last ones clearly do."""
    ratios = np.append(0, np.nansum(shift * (scores - shift / 2), axis=1).cumsum())
    if ratios.max() - ratios[-1] > DECISIVE:
        return int(ratios.argmax()), False
    return len(scores), bool(ratios[-1] - ratios[-FRESH_TICKS - 1 :][0] > DECISIVE)
