"""A sensor's readings in their band, as plain data, and thinned where there are too many."""

from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.model.band import REACH
from bytewax_graphcpd.records.modes import is_mode

TRACED = "observed", "expected", "spread"
KEPT_OF_EACH = 3
"""The readings that thinning keeps of each stretch."""
# The digits that are sent of a reading, and of the size of its band.
_READING_DIGITS, _BAND_DIGITS = 10, 3


def stretch_for(count: int, most: int) -> int:
    """Return the length of the stretches that thin `count` ticks to about `most`, which is 1 if they all fit."""
    return 1 if count <= most else -(-count // max(most // KEPT_OF_EACH, 1))


def thinned(observed: Floats, expected: Floats, stretch: int) -> Ints:
    """Return the rows of each stretch's lowest and highest reading, and of the one furthest from its forecast."""
    if stretch == 1:
        return np.arange(len(observed))
    starts = np.arange(0, len(observed), stretch)
    sizes = np.full((KEPT_OF_EACH, len(starts) * stretch), -np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes[:, : len(observed)] = np.fmax([-observed, observed, np.abs(observed - expected)], -np.inf)
    return np.unique(starts + sizes.reshape(KEPT_OF_EACH, -1, stretch).argmax(axis=2))


def trace_of(times: Floats, observed: Floats, expected: Floats, spread: Floats | None = None) -> dict[str, Any]:
    """Return a line of a chart. Without a `spread`, it is a score beside its threshold.

    Each time is given as the step from the last, which compresses to almost nothing.
    """
    trace: dict[str, Any] = {"steps": np.diff(times, prepend=0).tolist()}
    if (words := is_mode(observed)).any():
        observed, trace["hasWords"] = np.where(words, np.unique(observed).searchsorted(observed) + 1.0, np.nan), True
    if spread is None:
        return trace | {"observed": significant(observed, _BAND_DIGITS + 1), "expected": expected.tolist()}
    return trace | {
        "observed": significant(observed, _READING_DIGITS),
        "expected": beside(expected, spread),
        "reach": significant(REACH * spread, _BAND_DIGITS),
    }


def significant(values: Floats, digits: int) -> list[float]:
    """Round each value to some digits."""
    return _rounded(values, values, digits)


def beside(values: Floats, spread: Floats) -> list[float]:
    """Round each value to the digits that show beside its spread."""
    return _rounded(values, np.where(spread > 0, spread, np.abs(values) / 10**_BAND_DIGITS), _BAND_DIGITS)


def _rounded(values: Floats, sizes: Floats, digits: int) -> list[float]:
    with np.errstate(all="ignore"):
        scale = 10 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(sizes))), 0)
        rounded = np.round(values * scale) / scale
    return np.where(np.isfinite(rounded), rounded, values).tolist()
