"""Searches for the size at which each sensor's faults are found four times in five.

The chance of a find is logistic in the log of the size. Where each curve lies is a sum of random effects, so that a
sensor with few trials borrows from its other spans and from sensors like it. That is a logistic mixed model, fitted by
Laplace's approximation, with MacKay's rules for the variances and for the chance that is predicted.
"""

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from bytewax_graphcpd.core.arrays import Floats, Ints

FOUND = 0.8
"""The share of faults that are found at the stated size."""
# The rise of the log odds with the log of the size. Trials gather at the answer, so this sets mainly the pace.
_SLOPE = 3.0
# Before any trial: the size in forecast deviations, and the deviation of its log for a span and for any other effect.
_FIRST_SIZE, _SPAN_DEVIATION, _EFFECT_DEVIATION = 4.0, 1.5, 0.3
# The fit is repeated whenever a span's trials have grown by this factor.
_GROWTH = 1.1
_ROUNDS = 8


class Search:
    """What the trials so far say. Sizes are in units of each sensor's forecast deviation."""

    def __init__(self, quantities: Ints, spans: int) -> None:
        sensor, span = np.indices((len(quantities), spans)).reshape(2, -1)
        quantity = quantities[sensor]
        sharers = np.array([span, quantity, quantity * spans + span, sensor, sensor * spans + span])
        self._labels = sharers * len(sharers) + np.arange(len(sharers))[:, None]
        """Kinds of effect × cells, where a cell is a sensor and a span. A label's remainder is its kind."""
        self._variances = np.array([_SPAN_DEVIATION, *[_EFFECT_DEVIATION] * (len(self._labels) - 1)]) ** 2
        self._trials: list[tuple[int, float, bool]] = []
        self._fitted_on = np.zeros(spans)
        self.counts = np.zeros((len(quantities), spans), np.int64)
        """Sensors × spans of how many trials there have been."""
        self._mean = np.full(self.counts.shape, np.log(_FIRST_SIZE))
        self._variance = np.full(self.counts.shape, self._variances.sum())

    def next_sizes(self, sensors: Ints, span: int, random: np.random.Generator) -> Floats:
        """Return sizes to try, which scatter about the answer as far as that is still in doubt."""
        if self.counts[:, span].sum() > _GROWTH * self._fitted_on[span]:
            self._fit()
        return np.exp(random.normal(self._mean[sensors, span], np.sqrt(self._variance[sensors, span]) / 2))

    def add(self, sensor: int, span: int, size: float, was_found: bool) -> None:
        """Take in the outcome of a trial."""
        self._trials.append((sensor * self.counts.shape[1] + span, float(np.log(size)), was_found))
        self.counts[sensor, span] += 1

    def sizes(self) -> Floats:
        """Return sensors × spans of the answer, which is larger where it is in doubt."""
        if self._trials:
            self._fit()
        flattening = np.sqrt(1 + np.pi / 8 * _SLOPE**2 * self._variance)
        return np.exp(self._mean + logit(FOUND) / _SLOPE * (flattening - 1))

    def _fit(self) -> None:
        cells, log_sizes, found = map(np.array, zip(*self._trials, strict=True))
        # An effect that no trial has touched needs no parameter: it keeps its mean of 0 and its variance.
        tried = np.unique(self._labels[:, cells])
        kind, is_tried = tried % len(self._labels), np.isin(self._labels, tried)
        places = np.where(is_tried, tried.searchsorted(self._labels), 0)
        columns = places[:, cells].T.ravel()
        design = sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(cells) + 1) * len(places)))
        effects = np.zeros(len(tried))
        for _ in range(_ROUNDS):
            prior = self._variances[kind]
            effects, covariance = _posterior(design, log_sizes - np.log(_FIRST_SIZE), found, prior, effects)
            determined = np.bincount(kind, 1 - covariance.diagonal() / prior)
            self._variances[1:] = ((np.bincount(kind, effects**2) + _EFFECT_DEVIATION**2) / (determined + 1))[1:]
        known = (covariance[places[:, None], places] * (is_tried[:, None] & is_tried)).sum(axis=(0, 1))
        self._mean = (np.log(_FIRST_SIZE) + (effects[places] * is_tried).sum(axis=0)).reshape(self.counts.shape)
        self._variance = (known + self._variances @ ~is_tried).reshape(self.counts.shape)
        self._fitted_on = self.counts.sum(axis=0)


def _posterior(
    design: sparse.csr_array, log_sizes: Floats, found: Floats, prior: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Return the likeliest effects, and their covariance."""
    from scipy.optimize import minimize

    def log_odds(effects: Floats) -> Floats:
        return logit(FOUND) + _SLOPE * (log_sizes - design @ effects)

    def loss(effects: Floats) -> tuple[float, Floats]:
        odds = log_odds(effects)
        value = (np.logaddexp(0, odds) - found * odds).sum() + (effects**2 / prior).sum() / 2
        return value, _SLOPE * ((found - expit(odds)) @ design) + effects / prior

    effects = minimize(loss, start, jac=True, method="L-BFGS-B").x
    chance = expit(log_odds(effects))
    information = design.T @ sparse.diags_array(_SLOPE**2 * chance * (1 - chance)) @ design
    return effects, np.linalg.inv(information.toarray() + np.diag(1 / prior))
