"""Fits each residual's size and the weight of its tails."""

import numpy as np

from bytewax_graphcpd.baseline.residuals import lighten
from bytewax_graphcpd.baseline.ridge import LEAST_NOISE
from bytewax_graphcpd.core.arrays import Floats, Mask

_FREEDOMS = (400.0, 40, 16, 9, 6, 4.5, 3.5, 3)
_FEW = 20


def plain_noise(size: int, freedom: float) -> dict[str, Floats]:
    """The parameters for residuals that are known to be standard normal."""
    return {
        "spread": np.ones(size),
        "deviation": np.ones(size),
        "freedom": np.full(size, freedom),
        "centre": np.zeros(size),
        "gain": np.ones(size),
    }


def fit_noise(residuals: Floats, doubt: Floats, clean: Mask, least_freedom: float) -> dict[str, Floats]:
    """For each column, the lightest Student's t under which `lighten` leaves no excess kurtosis."""
    rough = _root_mean_square(np.where(clean, residuals, 0), clean)
    sure = clean & (doubt <= rough / 2)
    valid = np.where(sure.sum(axis=0) >= _FEW, sure, clean)
    values, counts = np.where(valid, residuals, 0), np.maximum(valid.sum(axis=0), 1)
    spread = _root_mean_square(values, valid)
    noise = plain_noise(len(spread), _FREEDOMS[0])
    # A constant or unheard channel keeps the plain parameters.
    todo = np.flatnonzero((counts >= _FEW) & (spread > 1e-9))
    noise["spread"][todo] = np.maximum(spread[todo], LEAST_NOISE)
    for freedom in (freedom for freedom in _FREEDOMS if freedom >= least_freedom):
        deviation = np.maximum(spread[todo] * np.sqrt(1 - 2 / freedom), LEAST_NOISE)
        light = lighten(values[:, todo] / deviation, freedom)
        centre = light.sum(axis=0) / counts[todo]
        squares = ((light - centre) * valid[:, todo]) ** 2
        variance = np.maximum(squares.sum(axis=0) / counts[todo], 1e-12)
        noise["deviation"][todo], noise["freedom"][todo], noise["centre"][todo] = deviation, freedom, centre
        noise["gain"][todo] = np.where(deviation > LEAST_NOISE, 1 / np.sqrt(variance), 1)
        excess = (squares**2).sum(axis=0) / counts[todo] / variance**2 - 3
        todo = todo[excess > np.minimum(np.sqrt(24 / counts[todo]), 0.2)]
    return noise


def _root_mean_square(values: Floats, valid: Mask) -> Floats:
    return np.sqrt((values**2).sum(axis=0) / np.maximum(valid.sum(axis=0), 1))
