"""How `scan` divides its false alarms among regions, statistics and windows.

A limit grows only with the root of the log of the number of rivals, so a generous share for a few
likely regions speeds them up much more than it slows the many others.
"""

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Sparse
from bytewax_graphcpd.detectors.scan.regions import Scale
from bytewax_graphcpd.detectors.scan.windows import ENERGY_WINDOWS, MEAN_WINDOWS

_SHARES = {Scale.VERTEX: 3, Scale.NEIGHBOURHOOD: 3, Scale.BALL: 3, Scale.GROUP: 2, Scale.NETWORK: 1}
_SHARE_OF_COMMUNITIES = 36
_SHARE_OF_ENERGY = 0.12
_LARGE = 20
# For each mean window and then the jump. A shift that a large region shows in a tick or two is so strong
# that a higher limit delays it little, so such regions spend their share on middling windows.
_SMALL_REGION = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
_LARGE_REGION = np.array([0.1, 0.1, 0.3, 1.5, 3, 3, 2, 0.7, 0.3, 1])


def shares(regions: list[Sparse], communities: Mask) -> dict[Scale, Floats]:
    """For each scale that has regions, each anchor's share. `communities` marks the groups that stand out."""
    found = {}
    for scale in Scale:
        if (sizes := np.diff(regions[scale].indptr)).any():
            weights = sizes if scale >= Scale.GROUP else sizes > 0
            found[scale] = _SHARES[scale] * weights / weights.sum()
    if communities.any():
        covered = np.diff(regions[Scale.GROUP].indptr)[communities].sum() / len(communities)
        found[Scale.GROUP] += _SHARE_OF_COMMUNITIES * covered * communities / communities.sum()
    total = sum(part.sum() for part in found.values())
    return {scale: part / total for scale, part in found.items()}


def limits(test: str, rates: Floats, sizes: Ints) -> Floats:
    """Regions × windows: the z of a "mean" or "energy" test, for regions that may alarm at these `rates` a tick."""
    if test == "energy":
        return _crossed_at(np.outer(rates, np.full(len(ENERGY_WINDOWS), _SHARE_OF_ENERGY / 4)), ENERGY_WINDOWS)
    parts = np.where(sizes[:, None] >= _LARGE, _LARGE_REGION, _SMALL_REGION)
    # Half for each direction.
    return _crossed_at(rates[:, None] * parts / parts.sum(axis=1, keepdims=True) / 2, np.append(MEAN_WINDOWS, 1))


def typical_limit(size: int, interval: float) -> float:
    """A middling one among all the limits."""
    return float(np.median(limits("mean", np.array([0.3 / interval / np.sqrt(size)]), np.ones(1, dtype=np.int64))))


def _crossed_at(rates: Floats, windows: Ints) -> Floats:
    """A sum over a long window moves slowly, so it crosses less often than it is above."""
    return -ndtri(np.minimum(rates * np.maximum(windows / 4, 1), 0.005))
