"""Chooses one sensor's curves by forward selection of hinges, as the additive form of MARS does (Friedman 1991).

A term stays only if it helps on held-out stretches of the history.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.curves import Terms, View
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE, OUTLIER
from bytewax_graphcpd.baseline.ridge import FOLDS, fold_rows, least_gain
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, Singles

MOST_LAG = 6
"""The most ticks by which a sensor may follow an input."""
# A curve's knots are picked from this many quantiles of its input, and a sensor gets at most as many terms.
_KNOTS = 24


class Candidate(NamedTuple):
    """A term that may be chosen."""

    source: int
    view: View
    lag: int = 0
    knot: float = -np.inf


class CurveFit(NamedTuple):
    """One sensor's regression."""

    terms: Terms
    weights: Floats
    """Without each fold of the history, and last with all of them. The last column is the intercept."""
    noise: float
    """The root mean square of its held-out errors."""


def _lagged(series: Array, lag: int) -> Array:
    return np.concatenate([series[:1].repeat(lag), series[: len(series) - lag]])[: len(series)]


def _knots(series: Singles) -> Singles:
    """Return the places at which a curve may bend. Where an input has few values, such as modes, that is at each."""
    distinct = np.unique(series)
    if len(distinct) > _KNOTS:
        distinct = np.unique(np.quantile(series, np.linspace(0, 1, _KNOTS + 1), method="nearest"))
    return distinct[1:-1]


def correlation_ratio(bins: Ints, target: Array) -> float:
    """Return the sum of squares of `target` that its mean in each bin explains, which is any shape of dependence."""
    return float((np.bincount(bins, target - target.mean()) ** 2 / np.maximum(np.bincount(bins), 1)).sum())


def curves_in(source: int, readings: Singles, target: Singles, valid: Mask) -> list[Candidate]:
    """Return the terms of a source's readings: lines and hinges, now and at the lag that explains the most."""
    knots = _knots(readings[valid])
    bins = np.searchsorted(np.append(readings[valid].min(), knots), readings)
    best = int(np.argmax([correlation_ratio(_lagged(bins, lag)[valid], target[valid]) for lag in range(MOST_LAG + 1)]))
    lines = [Candidate(source, View.READING, lag) for lag in sorted({0, 1, best, min(best + 1, MOST_LAG)})]
    return lines + [Candidate(source, View.READING, lag, knot) for lag in sorted({0, best}) for knot in knots.tolist()]


def design_of(candidates: Sequence[Candidate], views: list[Singles]) -> Singles:
    """Return terms × ticks."""
    series = {key: _lagged(views[key[1]][:, key[0]], key[2]) for key in {each[:-1] for each in candidates}}
    design = np.empty((len(candidates), len(views[0])), np.float32)
    for row, each in zip(design, candidates, strict=True):
        np.maximum(series[each[:-1]], each.knot, out=row)
    return design


def fit_curves(candidates: Sequence[Candidate], design: Singles, target: Singles, valid: Mask) -> CurveFit:
    """Choose among the rows of `design`. Ticks that a first fit misses by far, such as past faults, are left out."""
    whole = np.vstack([design, target])[:, valid]
    means = whole.mean(axis=1)
    whole = np.vstack([np.ones(whole.shape[1], np.float32), whole - means[:, None]])
    folds = [whole[:, rows] for rows in fold_rows(whole.shape[1])]
    grams = np.stack([fold @ fold.T for fold in folds]).astype(float)
    chosen, weights, loss = _select(grams)
    errors = [fold[-1] - weights[-1] @ fold[chosen] for fold in folds]
    outliers = [fold[:, np.abs(error) > OUTLIER * np.sqrt(loss)] for fold, error in zip(folds, errors, strict=True)]
    if any(each.size for each in outliers):
        chosen, weights, _ = _select(grams - np.stack([each @ each.T for each in outliers]))
        loss = _held_out(grams, chosen, weights).sum() / whole.shape[1]
    rows, slopes = chosen[1:] - 1, weights[:, 1:]
    intercept = weights[:, 0] + means[-1] - slopes @ means[rows]
    terms = _terms([candidates[row] for row in rows], whole[chosen[1:]], slopes[-1])
    return CurveFit(terms, np.column_stack([slopes, intercept]), float(np.sqrt(loss)))


def _held_out(grams: Floats, chosen: Ints, weights: Floats) -> Floats:
    """Return each fold's sum of squares under the weights that left it out."""
    used, residual = np.append(chosen, -1), np.column_stack([-weights[:FOLDS], np.ones(FOLDS)])
    squares = np.einsum("fi,fij,fj->f", residual, grams[:, used[:, None], used], residual)
    return np.maximum(squares, 0) + LEAST_NOISE**2 * np.maximum(grams[:, 0, 0], 1)


def _select(grams: Floats) -> tuple[Ints, Floats, float]:
    """Return the chosen rows, their weights without each fold and with all, and the held-out mean square.

    `grams` has each fold's products of a constant, the candidates and the target.
    """
    total = grams.sum(axis=0)
    kept, count = np.concatenate([total - grams, total[None]]), total[0, 0]
    ridge = LEAST_NOISE**2 * count

    def solve(chosen: Ints) -> tuple[Floats, Floats]:
        system = kept[:, chosen[:, None], chosen] + ridge * np.eye(len(chosen))
        weights = np.linalg.solve(system, kept[:, chosen, -1:])[..., 0]
        return weights, _held_out(grams, chosen, weights)

    def swept(gram: Floats, row: int) -> Floats:
        return gram - np.outer(gram[row], gram[row] / (gram[row, row] + ridge))

    chosen, left, untried = np.zeros(1, np.int64), swept(total, 0), np.arange(len(total) - 1) > 0
    weights, losses = solve(chosen)
    for _ in range(2 * _KNOTS):
        explained = left[:-1, -1] ** 2 / (np.abs(left.diagonal()[:-1]) + ridge) * untried
        best = int(explained.argmax())
        if len(chosen) > _KNOTS or explained[best] <= least_gain(count) * losses.sum():
            break
        untried[best], trial = False, np.append(chosen, best)
        tried, new = solve(trial)
        if np.log(losses.sum() / new.sum()) > least_gain(count) and (new < losses).sum() > FOLDS / 2:
            chosen, weights, losses, left = trial, tried, new, swept(left, best)
    return chosen, weights, float(losses.sum() / count)


def _terms(chosen: list[Candidate], centred: Singles, weights: Floats) -> Terms:
    """Return the terms with their gains. A curve's gain is its deviation, as its input's is about 1."""
    sources, views, lags, knots = np.array(chosen, float).reshape(-1, len(Candidate._fields)).T
    gains = weights.copy()
    for key in {each[:-1] for each in chosen if each.knot > -np.inf}:
        own = np.array([each[:-1] == key for each in chosen])
        gains[own] = 0
        gains[np.flatnonzero(own & (knots > -np.inf))[-1]] = (weights[own] @ centred[own]).std()
    return Terms(sources, views, lags, knots, gains)


def combined(terms: Terms, weights: Floats, fits: dict[int, CurveFit]) -> tuple[Terms, Floats]:
    """Put some vertices' `fits` in place of their rows. `weights` are folds × vertices × terms and the intercept."""
    width = max(terms.sources.shape[1], 1, *(len(fit.terms.sources) for fit in fits.values()))
    unused = Terms(-1, 0, 0, -np.inf, 0)  # type: ignore[arg-type]
    padding = (0, 0), (0, width - terms.sources.shape[1])
    terms = Terms(*(np.pad(array, padding, constant_values=fill) for array, fill in zip(terms, unused, strict=True)))
    weights = np.concatenate([np.pad(weights[..., :-1], ((0, 0), *padding)), weights[..., -1:]], axis=-1)
    for vertex, fit in fits.items():
        count = len(fit.terms.sources)
        for array, own, fill in zip(terms, fit.terms, unused, strict=True):
            array[vertex, :count], array[vertex, count:] = own, fill
        weights[:, vertex, count:] = 0
        weights[:, vertex, :count], weights[:, vertex, -1] = fit.weights[:, :-1], fit.weights[:, -1]
    return terms, weights
