"""Two statistics of stretches × sensors of errors. Each is a size over the sensor's own scatter, as Student's t is.

So a restless sensor raises its own bound at once, and nobody else's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Array, Floats, Mask, column_chunks, in_parallel
from bytewax_graphcpd.core.quantiles import quantile_of
from bytewax_graphcpd.incidents.departures import ALIKE, SAME_LEVEL, STILL_HIGH, mean_of, median_of
from bytewax_graphcpd.incidents.slow.stretches import PER_DAY

WINDOW = 6
"""The stretches in which a step is looked for: a day and a half."""
REFERENCE = 14 * PER_DAY
"""The stretches before those, which say what was normal."""
# A step must also stand out from these last ones before its window, so it is normal once it fills half of them.
_LATELY = 3 * PER_DAY
# A sensor's usual wander is what this share of its windows stay within.
_USUAL = 0.85
# How much a window's own scatter counts beside that.
_SCATTER = 0.7
# A test needs this share of its stretches.
_ENOUGH = 0.6


def _known(errors: Array, share: float = _ENOUGH) -> Array:
    return (~np.isnan(errors)).mean(axis=0) >= share


def usual_wander(errors: Array, noise: Floats) -> Floats:
    """Return how far a window's median usually lies from the middle of them all, or NaN if that is not known."""
    medians = quantile_of(errors, 1 / 2, np.arange(0, len(errors) - 2 * WINDOW + 1, 2)[:, None] + np.arange(WINDOW))
    moves = np.abs(medians - median_of(medians))
    return np.where(_known(moves, 1 / 4), np.hypot(quantile_of(moves, _USUAL), SAME_LEVEL * noise), np.nan)


def steps(errors: Array, wander: Floats) -> tuple[Floats, Floats]:
    """Return how far the last window lies beyond both of its references, and that over its wander and its scatter."""
    window, before = errors[-WINDOW:], errors[:-WINDOW]
    level, old, recent = median_of(window), median_of(before[-REFERENCE:]), median_of(before[-_LATELY:])
    low, high = np.fmin(old, recent), np.fmax(old, recent)
    step, scatter = level - level.clip(low, high), np.sqrt(mean_of((window - mean_of(window)) ** 2))
    # One that is over is no news.
    goes_on = ~((window[-1] - level) * np.sign(step) < -np.abs(step) * (1 - ALIKE / 2))
    return step, np.nan_to_num(step / np.hypot(wander, _SCATTER * scatter)) * _known(window) * goes_on


class Trends(NamedTuple):
    """Straight lines through each sensor's daily errors."""

    rises: Floats
    """From the first day to the last."""
    sizes: Floats
    """The rise over the scatter."""
    scatter: Floats
    """Of the days about the line."""
    is_straight: Mask
    """Whether the line fits better than any one step."""


def trends(errors: Array, noise: Floats) -> Trends:
    """Fit the lines by least squares."""
    days = quantile_of(errors, 1 / 2, np.arange(len(errors)).reshape(-1, PER_DAY)).astype(float, copy=False)
    is_known, places = ~np.isnan(days), np.linspace(0, 1, len(days))[:, None]
    days[~is_known], count = 0, is_known.sum(axis=0, dtype=np.int32)

    def mean(one: Array, other: Array) -> Floats:
        return np.einsum("dv,dv->v", one, other) / np.maximum(count, 1)

    times = is_known * places
    for each in (days, times):
        each -= mean(each, is_known)
        each *= is_known
    squares, products = mean(days, days), mean(days, times)
    rises = products / np.maximum(mean(times, times), NEGLIGIBLE)
    left, by_step, total, before = np.maximum(squares - rises * products, 0), 0.0, 0.0, 0
    for day, known in zip(days, is_known, strict=True):
        total, before = total + day, before + known.astype(np.int32)
        by_step = np.maximum(by_step, total * total / np.maximum(before * (count - before), 1))
    sizes = np.nan_to_num(rises / np.hypot(np.sqrt(left), SAME_LEVEL**2 * noise)) * (count / len(days) >= _ENOUGH)
    return Trends(rises, sizes, np.sqrt(left), left < STILL_HIGH * (squares - by_step))


def daily(errors: Array, noise: Floats) -> tuple[Array, ...]:
    """Return `usual_wander` and then the `trends`."""
    return usual_wander(errors, noise), *trends(errors, noise)


def in_parts(statistic: Callable[[Array, Floats], tuple[Array, ...]], errors: Array, own: Floats) -> list[Array]:
    """Do `statistic(errors, own)` for a few sensors at a time, which stay in the processor's cache."""
    parts = in_parallel(lambda some: statistic(errors[:, some].copy(), own[some]), column_chunks(errors.shape, 2**20))
    return list(map(np.concatenate, zip(*parts, strict=True)))
