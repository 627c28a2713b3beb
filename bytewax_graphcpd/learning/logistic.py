"""Logistic regression by Newton's method. Thousands of small ones are fitted, so a library's checks would dominate."""

import numpy as np
from scipy.special import expit

from bytewax_graphcpd.core.arrays import Floats


def fit_logistic(features: Floats, hits: Floats, trials: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Return the coefficients, and the curvature of the loss there.

    Each row of `features` had `hits` out of `trials`.
    """
    weights = np.zeros(features.shape[1])
    for _ in range(30):
        chance = expit(features @ weights)
        curvature = features.T @ (features * (trials * chance * (1 - chance))[:, None]) + ridge * np.eye(len(weights))
        step = np.linalg.solve(curvature, features.T @ (hits - trials * chance) - ridge * weights)
        weights += step / max(1, np.abs(step).max() / 3)
        if np.abs(step).max() < 0.01:
            break
    return weights, curvature
