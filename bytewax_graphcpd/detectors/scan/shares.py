"""How `scan` divides its false alarms among regions, statistics and windows.

A limit grows only with the root of the log of the number of rivals, so a generous share for a few
likely regions speeds them up much more than it slows the many others.
"""

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Sparse
from bytewax_graphcpd.detectors.scan.regions import Scale
from bytewax_graphcpd.detectors.scan.search import overlap
from bytewax_graphcpd.detectors.scan.windows import ENERGY_WINDOWS, MEAN_WINDOWS
from bytewax_graphcpd.incidents.departures import TAIL_TICKS

# Communities that stand out and cover the graph get this many times the share of all five scales together.
_SHARE_OF_COMMUNITIES = 5
# The energy test's share, and the jump's, beside the mean test's.
_SHARE_OF_OTHER_TESTS = 0.15
# A shift that a region of this many vertices shows in a tick or two is so strong that a higher limit hardly delays
# it. So such a region spends its share on the windows around the second number.
_LARGE, _FAVOURED_WINDOW = 20, 14


def region_shares(regions: list[Sparse], communities: Mask) -> dict[Scale, Floats]:
    """Return each anchor's share, for each scale that has regions. `communities` marks the groups that stand out."""
    found = {}
    for scale in Scale:
        if (sizes := np.diff(regions[scale].indptr)).any():
            weights = sizes if scale >= Scale.GROUP else sizes > 0
            found[scale] = weights / weights.sum() / len(Scale)
    if communities.any():
        covered = np.diff(regions[Scale.GROUP].indptr)[communities].sum() / len(communities)
        found[Scale.GROUP] += _SHARE_OF_COMMUNITIES * covered * communities / communities.sum()
    total = sum(part.sum() for part in found.values())
    return {scale: part / total for scale, part in found.items()}


def limits(kind: str, rates: Floats, sizes: Ints) -> Floats:
    """Return regions × windows: the z of a "mean", "jump" or "energy" test, for `rates` of false alarms a tick."""
    if kind != "mean":
        windows = ENERGY_WINDOWS if kind == "energy" else MEAN_WINDOWS[:1]
        return _crossed_at(np.outer(rates, np.full(len(windows), _SHARE_OF_OTHER_TESTS / len(windows))), windows)
    parts = np.where(sizes[:, None] >= _LARGE, np.exp(-(np.log(MEAN_WINDOWS / _FAVOURED_WINDOW) ** 2)), 1)
    return _crossed_at(rates[:, None] * parts / parts.sum(axis=1, keepdims=True), MEAN_WINDOWS)


def typical_limit(size: int, interval: float) -> float:
    """Return a middling one among all the limits."""
    rate = 1 / len(Scale) / interval / np.sqrt(size)
    return float(np.median(limits("mean", np.array([rate]), np.ones(1, dtype=np.int64))))


def _crossed_at(rates: Floats, windows: Ints) -> Floats:
    """Return the z that is crossed at these rates in either direction, or at the rate of a tail if that is rarer."""
    return -ndtri(np.minimum(rates, 1 / TAIL_TICKS) * overlap(windows / 2) / 2)
