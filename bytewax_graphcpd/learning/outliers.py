"""Finds the readings that no fit should learn from."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.core.quantiles import sorted_columns


def fences(values: Floats) -> tuple[Floats, Floats]:
    """Return the values beyond which a reading is far outside its column's range. A column with no range has none."""
    ordered = sorted_columns(values)
    last = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)
    trimmed = np.ceil(0.015 * last).astype(int)
    low, high = (np.take_along_axis(ordered, rows[None], 0)[0] for rows in (trimmed, last - trimmed))
    fence = np.where(high > low, 1.5 * (high - low), np.inf)
    return low - fence, high + fence


def find_outliers(values: Floats) -> Mask:
    """Mark readings so far outside their sensor's range that they would ruin a least-squares fit.

    The rare states of an on/off or nearly constant channel are not among them.
    """
    low, high = fences(values)
    return (values < low) | (values > high)
