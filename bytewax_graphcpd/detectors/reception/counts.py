"""The Poisson-binomial test of how many messages a station heard, in a state whose size does not grow with them."""

import numpy as np
from scipy.special import expit, logit, ndtri_exp

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask

_BINS = 32
# No regression is believed beyond this, so that one surprising message is no alarm.
_SUREST = 0.002
# Whole numbers add up to the same in any order.
_FIXED_POINT = 2**24


def tally(rows: Ints, chances: Floats, heard: Mask, size: int) -> Ints:
    """Return 3 × rows × bins: trials, the sum of their chances, and receptions, by bins of chance. Tallies add up."""
    chances = np.clip(chances, _SUREST, 1 - _SUREST)
    bins = np.minimum((logit(chances) / logit(_SUREST) + 1) * _BINS / 2, _BINS - 1).astype(np.int64)
    amounts = None, np.round(chances * _FIXED_POINT), heard
    sums = [np.bincount(rows * _BINS + bins, each, size * _BINS) for each in amounts]
    return np.array(sums, dtype=np.int64).reshape(3, size, _BINS)


def normal_scores(tallied: Ints) -> dict[str, Floats]:
    """Return each "count", its "excess" over its mean, its "deviation", and its "value" as a normal score.

    That score has the count's own mid-p value, by the saddlepoint formula r* = w + log(u / w) / w.
    It is NaN where there was no trial.
    """
    trials, count = tallied[0].astype(float), tallied[2].sum(axis=1)
    chances = np.where(trials > 0, tallied[1] / _FIXED_POINT / np.maximum(trials, 1), 0.5)
    odds, total = logit(chances), trials.sum(axis=1)
    tilt, reach = np.zeros(len(trials)), 20.0
    for _ in range(44):
        reach /= 2
        tilt += np.where((trials * expit(odds + tilt[:, None])).sum(axis=1) < count, reach, -reach)
    tilted = expit(odds + tilt[:, None])
    cumulant = (trials * np.log1p(chances * np.expm1(tilt)[:, None])).sum(axis=1)
    root = np.sign(tilt) * np.sqrt(2 * np.maximum(tilt * count - cumulant, 0))
    # Summing a geometric tail, with half of its first term, gives this in place of the tilt itself.
    spread = 2 * np.tanh(tilt / 2) * np.sqrt((trials * tilted * (1 - tilted)).sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.where(np.abs(root) > 1e-3, root + np.log(spread / root) / root, root)
    # The ends of the range have no saddlepoint, but their chance is a plain product.
    score = np.where(count == 0, ndtri_exp((trials * np.log1p(-chances)).sum(axis=1) - np.log(2)), score)
    score = np.where(count == total, -ndtri_exp((trials * np.log(chances)).sum(axis=1) - np.log(2)), score)
    return {
        "value": np.where(total > 0, score, np.nan),
        "count": count.astype(float),
        "excess": count - (trials * chances).sum(axis=1),
        "deviation": np.sqrt((trials * chances * (1 - chances)).sum(axis=1)),
    }
