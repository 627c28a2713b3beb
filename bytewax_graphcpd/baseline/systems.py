"""Solves a small positive definite system for each vertex, which is the last axis of every array.

Eliminating in all at once is several times faster than a call of LAPACK for each.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, dense


def _eliminated(matrices: Floats, sides: Floats) -> Floats:
    """Factor each matrix as U'DU. Return D on the diagonal, U above it, and then the y for which U'Dy = `sides`."""
    system = dense(np.concatenate([matrices, sides], axis=1))
    for row in range(len(system)):
        system[row, row + 1 :] /= system[row, row]
        system[row + 1 :, row + 1 :] -= system[row + 1 :, row, None] * system[row, row + 1 :]
    return system


def solve_each(matrices: Floats, sides: Floats) -> Floats:
    """Return terms × vertices of the solutions."""
    system = _eliminated(matrices, sides[:, None])
    solution = system[:, -1]
    for row in reversed(range(1, len(system))):
        solution[:row] -= system[:row, row] * solution[row]
    return solution


def squared_distances(covariances: Floats, points: Floats) -> Floats:
    """Return points × vertices of Mahalanobis's distance from 0, squared, for points × terms × vertices."""
    system = _eliminated(covariances, points.transpose(1, 0, 2))
    return np.einsum("kkv,kpv->pv", system[:, : len(system)], system[:, len(system) :] ** 2)
