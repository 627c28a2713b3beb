"""Ising models: P(x) ∝ exp(Σ ω_ab x_a x_b + Σ h_a x_a), for spins of ±1. A missing spin is 0.

A matrix of couplings has the fields h on its diagonal.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.learning.logistic import fit_logistic

_RIDGE = 0.25


def conditional(spins: Floats, vertex: int, others: Ints) -> tuple[Floats, Floats]:
    """Return the field of a vertex and its couplings to `others`, and their standard errors."""
    rows = spins[spins[:, vertex] != 0]
    features = 2 * np.column_stack([np.ones(len(rows)), rows[:, others]])
    weights, curvature = fit_logistic(features, (rows[:, vertex] + 1) / 2, np.ones(len(rows)), 4 * _RIDGE)
    return weights, np.sqrt(np.linalg.inv(curvature).diagonal())


def couplings(spins: Floats, allowed: Mask) -> tuple[Floats, Floats]:
    """Regress each vertex on the `allowed` others, a row each. Also return each coefficient ÷ its error."""
    found, scores = np.zeros(allowed.shape), np.zeros(allowed.shape)
    for vertex, row in enumerate(allowed & ~np.eye(len(allowed), dtype=bool)):
        weights, errors = conditional(spins, vertex, others := np.flatnonzero(row))
        found[vertex, [vertex, *others]], scores[vertex, [vertex, *others]] = weights, weights / errors
    return found, scores
