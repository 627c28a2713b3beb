"""Tells which side of a border has moved.

Residuals from peers show the step between a region and its surroundings, and show it as well from either side.
The readings themselves, beside those of the whole network, say whose step it is.
"""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.recent import Window

# A sensor has clearly moved if noise would take any of the candidates as far with less than this chance.
_CHANCE = 0.03
# A region is still if its median has gone under this share as far as the leader.
_STILL_REGION = 0.25


class Movers(NamedTuple):
    """Whom an incident's events name in place of the sensors that were flagged."""

    vertices: Ints
    peak: int
    up: bool


def _tightest_half(values: Floats) -> Ints:
    """Return the positions of just over half of the values, those that lie closest together."""
    order, count = np.argsort(values, kind="stable"), len(values) // 2 + 1
    first = int((values[order[count - 1 :]] - values[order[: len(values) - count + 1]]).argmin())
    return order[first : first + count]


class Moves:
    """How far sensors' readings have moved since the row `start`, beyond what the whole network has."""

    def __init__(self, expectation: Expectation, window: Window, size: int, start: int, beyond: bool) -> None:
        """Without `beyond`, what the network of `size` sensors has done counts too."""
        self._expectation, self._window, self._start, self._common = expectation, window, start, np.zeros((1, 1))
        if not beyond:
            return
        sample = expectation.standardised(window, np.arange(0, size, max(size // departures.MOST_STUDIED, 1)))
        sample -= departures.mean_of(sample[: start - departures.LEAD])
        # A change of a third of the network would pull the median of all with it.
        self._common = departures.median_of(sample[:, _tightest_half(departures.mean_of(sample[start:]))].T)[:, None]

    def _of(self, vertices: Ints) -> tuple[Floats, Floats, Floats]:
        """Return each one's mean move in deviations, the same in standard errors, and its size of any shape."""
        own, start = self._expectation.standardised(self._window, vertices) - self._common, self._start
        before = own[: start - departures.LEAD]
        # The ticks before the onset may hold an earlier incident, and too few of them hardly show the noise.
        level = np.nan_to_num(departures.median_of(before))
        before, counts = before - level, (~np.isnan(own[start:])).sum(axis=0)
        noise = np.sqrt((np.nansum(before**2, axis=0) + 1) / ((~np.isnan(before)).sum(axis=0) + 1))
        persistence, ages = departures.persistence_of(before), departures.LEAD + 1 + np.arange(len(own) - start)
        since = (own[start:] - level - np.nan_to_num(before[-1]) * persistence ** ages[:, None]) / noise
        mean, independent = departures.mean_of(since), np.maximum(counts * (1 - persistence) / (1 + persistence), 1)
        return mean, mean * np.sqrt(independent), np.sqrt(np.maximum(departures.mean_of(since**2) - 1, 0))

    def movers(self, flagged: Movers) -> Movers | None:
        """Return `flagged` if those have moved, the ones that have if it is others, or None if that is unclear."""
        around = self._expectation.with_peers(flagged.vertices)
        means, errors, sizes = self._of(around)
        peak, is_named = around.searchsorted(flagged.peak), np.isin(around, flagged.vertices)
        # A change is either among those that were named, or beside them and the other way.
        is_clear = np.abs(errors) >= np.sqrt(2 * np.log(len(around) / _CHANCE))
        fits = is_clear & (is_named | ((means > 0) != flagged.up))
        if not fits.any():
            return None
        leader = int(np.where(fits, np.abs(means), 0).argmax())
        move, is_up = means[leader], bool(means[leader] > 0)
        shares = np.maximum(sizes, means if flagged.up else -means) / abs(move)
        if shares[peak] >= departures.ALIKE and not fits[peak]:
            return None
        found = flagged._replace(peak=int(around[leader]), up=is_up) if shares[peak] < departures.ALIKE else flagged
        if is_named[leader] and found.up == flagged.up and np.median(shares[is_named]) >= _STILL_REGION:
            return found
        has_moved = is_named & is_clear & (((means > 0) == is_up) | (shares >= departures.ALIKE))
        kept = np.union1d(around[has_moved], [found.peak])
        return found._replace(vertices=np.union1d(kept, self._moved_with(around[[leader]], move)))

    def _moved_with(self, found: Ints, move: float) -> Ints:
        """Return the leader, and the sensors that have gone half as far or more, from peer to peer."""
        seen = newest = found
        while len(found) < departures.MOST_STUDIED and len(
            others := np.setdiff1d(self._expectation.with_peers(newest), seen)
        ):
            newest = others[self._of(others)[0] / move >= 1 / 2]
            found, seen = np.union1d(found, newest), np.union1d(seen, others)
        return found
