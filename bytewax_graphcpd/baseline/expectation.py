"""What changed sensors should have read: their forecast, less what it took from each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.curves import PERIOD, View
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Sparse, run_starts
from bytewax_graphcpd.incidents.departures import ALIKE, MOST_STUDIED, in_deviations, mean_of
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.incidents.rows import entries_of
from bytewax_graphcpd.steps.chain import Block

# Sensors that predict each other to within this share say nothing of their common level.
_UNDETERMINED = 0.02


@dataclass(frozen=True, eq=False)
class BaselineExpectation(Expectation):
    """The `Expectation` of numeric readings, which is the forecast that the tests used.

    Peers that shift together explain each other's shift away. So where an incident has several, their shifts are solved
    for together, and what they added to each other's forecasts is taken off again.
    """

    kind: ClassVar[Change | None] = None
    levels_move: ClassVar[bool] = True

    baseline: Baseline

    @cached_property
    def _is_line(self) -> Mask:
        """Vertices × terms: those that pass a shift on in proportion."""
        assert self.baseline.peers
        return (self.baseline.peers.views == View.DEPARTURE) & (self.baseline.peers.sources >= 0)

    @cached_property
    def _lines(self) -> Sparse:
        return self.baseline.peers.influence(self._is_line) if self.baseline.peers else self.baseline.inputs

    @property
    def is_uniform(self) -> bool:
        return not (self.baseline.devices or self.baseline.drivers)

    @property
    def predictors(self) -> str:
        return "drivers and peers" if self.baseline.drivers else super().predictors

    def with_peers(self, vertices: Ints) -> Ints:
        return np.union1d(vertices, entries_of(self._lines, vertices)[1])

    def standardised(self, window: Window, vertices: Ints) -> Floats:
        units, season = self.baseline.units, self.baseline.season
        values = in_deviations(window.read("observed", vertices) - units.mean[vertices], units.deviation[vertices])
        if season is None:
            return values
        waves = replace(season, calendar=self.baseline.calendar).waves(Block(window.ticks, {}, window.clock))
        return values - waves @ season.amplitudes[vertices].T

    def affected(self, window: Window, named: Ints, guess: Ints, start: int) -> Ints:
        affected = np.union1d(named, guess)
        while self.is_uniform and len(affected) < len(around := self.with_peers(affected)) <= MOST_STUDIED:
            is_in, shifts = np.isin(around, affected), np.zeros(len(around))
            shifts[is_in] = mean_of(self._shifts(window, affected, start))
            # What a peer's own error would be if the sensors that are known to have shifted had not.
            errors = (
                mean_of(self._errors(window, around, start))
                + self._weights_among(window, around, start).sum(0) @ shifts
            )
            typical = shifts[around.searchsorted(named)].mean()
            if not (joining := ~is_in & (errors * typical > ALIKE * typical**2)).any():
                return np.union1d(named, around[shifts * typical > ALIKE * typical**2])
            affected = around[is_in | joining]
        return affected

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        seen = super().compare(window, affected, start)
        if "as_input" not in window.fields or not np.isin(entries_of(self._lines, affected)[1], affected).any():
            return seen
        passed_on = self._shifts(window, affected, start) - self._errors(window, affected, start)
        expected = seen.expected.copy()
        expected[start:] -= passed_on * np.nan_to_num(self.baseline.units.deviation[affected])
        return seen._replace(expected=expected)

    def _errors(self, window: Window, vertices: Ints, start: int) -> Floats:
        """Return how far inputs were from their forecasts, with the levels that those had before the row `start`."""
        offset = window.read("offset", vertices)
        errors = window.read("as_input", vertices) + np.nan_to_num(offset - offset[max(start - 1, 0)])
        return np.nan_to_num(in_deviations(errors[start:], self.baseline.units.deviation[vertices]))

    def _shifts(self, window: Window, affected: Ints, start: int) -> Floats:
        """Return the shifts at each tick that leave those errors. The readings' moves settle what is left open."""
        moves = self.standardised(window, affected)
        moves = np.nan_to_num(moves[start:] - mean_of(moves[:start]))
        if len(affected) > MOST_STUDIED:
            return moves
        errors, ridge, shifts = self._errors(window, affected, start), _UNDETERMINED**2, np.empty_like(moves)
        for first, stop in pairwise([*run_starts(window.ticks[start:] // PERIOD).tolist(), len(moves)]):
            now, *earlier = self._weights_among(window, affected, start + first)
            system, rows = np.eye(len(affected)) - now, slice(first, stop)
            inverse = np.linalg.inv(system.T @ system + ridge * np.eye(len(affected)))
            shifts[rows] = (errors[rows] @ system + ridge * moves[rows] * self.is_uniform) @ inverse
            for row in range(first, stop) if np.any(earlier) else ():
                for lag, weights in enumerate(earlier[:row], 1):
                    shifts[row] += weights @ shifts[row - lag] @ system @ inverse
        return shifts

    def _weights_among(self, window: Window, affected: Ints, start: int) -> Floats:
        """Return for each lag how some vertices predicted each other, by the weights in use at the row `start`."""
        peers = self.baseline.peers
        assert peers
        weights = peers.weights[affected]
        order = np.argsort(np.abs(window.ticks // PERIOD - window.ticks[start] // PERIOD), kind="stable")
        terms, nearest = np.unique(window.ticks[order] % weights.shape[1], return_index=True)
        learned = window.read("peer_weight", affected)[order[nearest]].T
        weights[:, terms] = np.where(np.isnan(learned), weights[:, terms], learned)
        rows, terms = np.nonzero(self._is_line[affected] & np.isin(peers.sources[affected], affected))
        lags, sources = peers.lags[affected[rows], terms], affected.searchsorted(peers.sources[affected[rows], terms])
        among = np.zeros((1 + lags.max(initial=0), len(affected), len(affected)))
        np.add.at(among, (lags, rows, sources), weights[rows, terms])
        return among

    def is_angle(self, vertex: int) -> bool:
        return bool((angles := self.baseline.conversion.angles) and angles.turn[vertex])

    def turns(self, window: Window, vertex: int, observed: float) -> float:
        if not ((angles := self.baseline.conversion.angles) and (turn := float(angles.turn[vertex]))):
            return 0.0
        lowest = -turn / 2 * (window.read("raw", np.array([vertex])) < 0).any()
        return float(-turn * np.floor((observed - lowest) / turn))

    def wording(self, vertex: int) -> tuple[str, str]:
        is_meter = (rates := self.baseline.conversion.rates) and rates.chosen[vertex]
        return ("counts {} a tick", "counted {} a tick") if is_meter else super().wording(vertex)
