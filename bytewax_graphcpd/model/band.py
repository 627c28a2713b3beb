"""The forecast as it is shown: an expected value, and a band that holds 95% of normal readings."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.steps.chain import Block

COVERAGE = 0.95
"""The share of normal readings that lie inside the band."""
REACH = float(ndtri((1 + COVERAGE) / 2))
"""The band's reach to either side, in standard deviations."""


class Band(NamedTuple):
    """Ticks × sensors, in each sensor's own units, with NaN for what is not known."""

    observed: Floats
    expected: Floats
    lower: Floats
    upper: Floats


def check_has_forecast(model: Model) -> None:
    """Refuse a model that has no expected values to give."""
    if not len(model.baseline):
        raise InputError(f"{model.detector.name} expects no readings: only a detector of numeric readings does")


def forecast_sensors(model: Model) -> Ints:
    """Return the vertices that have a forecast, which are all but the drivers."""
    return np.flatnonzero(~model.baseline.is_driver)


def band_of(model: Model, tapped: Block, vertices: Ints) -> Band:
    """Return the band of some vertices, from the fields that the model's chain has tapped."""
    unknown = np.broadcast_to(np.nan, tapped.values.shape)
    observed, expected, spread = (
        tapped.fields.get(name, unknown)[:, vertices] for name in ("observed", "expected", "spread")
    )
    lower = expected - REACH * spread
    is_floored = model.baseline.units.never_negative[vertices] & (expected >= 0) & ~(observed < 0)
    return Band(observed, expected, np.where(is_floored, np.maximum(lower, 0), lower), expected + REACH * spread)
