"""Statistics of departures, which are ticks × sensors of observed less expected, with NaN for a missing reading."""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats

LEAD = 3
"""A change may have begun this many ticks before its onset, so those say nothing of what is usual."""
MOST_PERSISTENCE = 0.98
"""Keeps the standard error of a level that wanders finite."""
# With fewer readings than this before the onset, the fit knows the level and the noise better.
_FEWEST_USUAL = 8
# The median absolute deviation of standard normal noise, and the deviations beyond which a value is not usual.
_GAUSSIAN_MAD, _OUTLIER = 0.6745, 3.0
# A level within this many standard errors of the fitted one is the fitted one.
_SAME_LEVEL = 2.0
# The log-likelihood ratio by which "it has ended" must beat "it goes on", or the reverse.
_DECISIVE = 4.0
# Beyond this many deviations, a square would swallow the ordinary ones that are added to it.
_FURTHEST = 1e6
# A change still goes on if this many last ticks show it.
_LAST_TICKS = 8


class Usual(NamedTuple):
    """How each sensor's departures behaved before a change."""

    level: Floats
    noise: Floats
    persistence: Floats
    """Their correlation from one tick to the next."""
    last: Floats
    """The last of them, less the level."""

    def error_of_mean(self, count: Floats) -> Floats:
        """Return the standard error of a mean of `count` successive departures."""
        independent = count * (1 - self.persistence) / (1 + self.persistence)
        return self.noise / np.sqrt(np.maximum(independent, 1))

    def forecast(self, ticks: int) -> Floats:
        """Return ticks × sensors: the departures that would have followed the onset, had nothing changed."""
        return self.level + self.last * self.persistence ** (LEAD + 1 + np.arange(ticks))[:, None]


def mean_of(values: Floats) -> Floats:
    """Return the mean of each column's values that are present, or 0 if none is."""
    holes = np.isnan(values)
    return np.where(holes, 0, values).sum(axis=0) / np.maximum(len(values) - holes.sum(axis=0), 1)


def median_of(values: Floats) -> Floats:
    """Return the lower median of each column's values that are present."""
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def usual_before(departures: Floats, start: int, fitted_noise: Floats) -> Usual:
    """Measure the rows before `start`, robustly, since they may hold an earlier incident."""
    before = departures[: start - LEAD] if start > LEAD else np.full((1, departures.shape[1]), np.nan)
    distances = np.abs(before - median_of(before))
    typical = median_of(distances) / _GAUSSIAN_MAD
    # Coarse readings are mostly equal, and then a step is no outlier.
    before = np.where(distances <= _OUTLIER * np.where(typical > 0, typical, np.inf), before, np.nan)
    count, level = (~np.isnan(before)).sum(axis=0), mean_of(before)
    centred, is_fitted = before - level, ~np.isnan(fitted_noise)
    variance, is_measured = mean_of(centred**2), count >= _FEWEST_USUAL
    noise = np.where(is_measured & (variance > (NEGLIGIBLE * level) ** 2), np.sqrt(variance), fitted_noise)
    noise = np.where(np.isnan(noise), 1, noise)
    persistence = np.clip(mean_of(centred[1:] * centred[:-1]) / noise**2, 0, MOST_PERSISTENCE) * is_measured
    usual = Usual(level, noise, persistence, centred[-1])
    stays = is_fitted & (np.abs(level) <= _SAME_LEVEL * usual.error_of_mean(count))
    level = np.where(stays, 0, np.where(is_fitted | (count > 0), level, np.nan))
    return usual._replace(level=level, last=np.where(np.isnan(before[-1]), 0, before[-1] - level))


def in_deviations(departures: Floats, noise: Floats) -> Floats:
    """Return departures ÷ noise, cut so that their squares can be added up."""
    return np.minimum(np.maximum(departures / noise, -_FURTHEST), _FURTHEST)


def likeliest_length(scores: Floats) -> int:
    """Return how many of the first rows hold a change of mean or of variance. It is all, unless it clearly ended."""
    counts, scores = np.maximum((~np.isnan(scores)).cumsum(axis=0), 1), np.where(np.isnan(scores), 0, scores)
    variances = np.maximum((scores**2).cumsum(axis=0) / counts, 1)
    of_mean, of_variance = scores.cumsum(axis=0) ** 2 / counts, counts * (variances - 1 - np.log(variances))
    ratios = np.maximum(of_mean, of_variance).sum(axis=1) / 2
    return int(ratios.argmax()) + 1 if ratios.max() - ratios[-1] > _DECISIVE else len(scores)


def course_of(scores: Floats, shift: Floats) -> tuple[int, bool]:
    """Return how many of the first rows hold a known `shift`, and whether the last ones clearly do."""
    ratios = np.append(0, np.nansum(shift * (scores - shift / 2), axis=1).cumsum())
    if ratios.max() - ratios[-1] > _DECISIVE:
        return int(ratios.argmax()), False
    return len(scores), bool(ratios[-1] - ratios[-_LAST_TICKS - 1 :][0] > _DECISIVE)
