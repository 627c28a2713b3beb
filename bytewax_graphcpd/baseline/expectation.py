"""What sensors should have read: their season, and what the sensors that have not changed say."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.season import waves
from bytewax_graphcpd.core.arrays import Floats, Ints, Sparse
from bytewax_graphcpd.incidents.departures import in_deviations, mean_of, usual_before
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.incidents.rows import entries_among, entries_of
from bytewax_graphcpd.steps.chain import Block

# Sensors that predict each other to within this share say nothing of their common level.
_UNDETERMINED = 0.02
# The system for more sensors than this takes too long to solve, so those are compared with their own past alone.
_MOST_SOLVED = 300
# A peer has shifted too if it is this many standard errors out, and this share as far as the sensors that are named.
_SIGNIFICANT, _COMPARABLE = 2.5, 0.4
# How many steps from peer to peer a shift is traced.
_ROUNDS = 4
# A peer's reading this many deviations from its mean over the stretch is a glitch, as in the regression.
_WILD = 12.0


@dataclass(frozen=True, eq=False)
class BaselineExpectation(Expectation):
    """The `Expectation` of numeric readings.

    Peers that shift together would explain each other's shift away. So the affected sensors are all taken as unknown,
    and their regressions are solved together from the readings around them.
    """

    kind: ClassVar[Change | None] = None
    levels_move: ClassVar[bool] = True

    baseline: Baseline

    @cached_property
    def _weights(self) -> Sparse:
        arrays, size = self.baseline.arrays, len(self.baseline.arrays["mean"])
        return sum((arrays[name] for name in ("level", "slow_peers") if name in arrays), sparse.csr_array((size, size)))

    def with_peers(self, vertices: Ints) -> Ints:
        return np.union1d(vertices, entries_of(self._weights, vertices)[1])

    def standardised(self, window: Window, vertices: Ints) -> Floats:
        mean, deviation = (self.baseline.arrays[name][vertices] for name in ("mean", "deviation"))
        return in_deviations(window.read("observed", vertices) - mean, deviation) - self._season(window, vertices)

    def affected(self, window: Window, named: Ints, guess: Ints, start: int) -> Ints:
        affected = np.union1d(named, guess)
        for _ in range(_ROUNDS):
            around = self.with_peers(affected)
            if not len(affected) < len(around) <= _MOST_SOLVED:
                break
            seen = self.compare(window, around, start)
            usual = usual_before(departures := seen.observed - seen.expected, start, seen.noise)
            shifts = mean_of(departures[start:] - usual.level)
            is_clear = np.abs(shifts) > _SIGNIFICANT * usual.error_of_mean((~np.isnan(departures[start:])).sum(axis=0))
            shifts /= self.baseline.arrays["deviation"][around]
            typical = shifts[around.searchsorted(named)].mean()
            known, affected = (
                affected,
                np.union1d(named, around[is_clear & (shifts * typical > _COMPARABLE * typical**2)]),
            )
            if np.isin(affected, known).all():
                break
        return affected

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        arrays, peers = self.baseline.arrays, entries_of(self._weights, affected)[1]
        is_solved = len(peers) > 0 and len(affected) <= _MOST_SOLVED
        vertices = np.union1d(affected, peers) if is_solved else affected
        own, observed = vertices.searchsorted(affected), window.read("observed", vertices)
        # A sensor that had no history has no mean here, and takes its level from the ticks before the onset.
        mean, deviation = arrays["mean"][vertices], np.nan_to_num(arrays["deviation"][vertices], nan=1)
        seasonal = np.nan_to_num(mean) + deviation * self._season(window, vertices)
        said = shape = (
            _filled(window.read("shape", affected), start)
            if "shape" in window.fields
            else np.zeros((len(observed), len(own)))
        )
        if is_solved:
            weights, (rows, columns, values) = np.zeros((len(vertices),) * 2), entries_among(self._weights, vertices)
            weights[rows, columns] = values
            others = _imputed(in_deviations(observed - seasonal, deviation), weights, start)
            others[:, own] = 0
            system = np.eye(len(own)) - weights[own][:, own]
            inverse = np.linalg.solve(system.T @ system + _UNDETERMINED**2 * np.eye(len(own)), system.T)
            said = (others @ weights[own].T + shape) @ inverse.T
        noise = np.where(np.isnan(mean), np.nan, deviation)[own] * self.baseline.unexplained[affected]
        from_peers = said * deviation[own]
        return Comparison(observed[:, own], seasonal[:, own] + from_peers, noise, from_peers * is_solved)

    def _season(self, window: Window, vertices: Ints) -> Floats:
        if not self.baseline.is_seasonal:
            return np.zeros((len(window.ticks), len(vertices)))
        arrays, block = self.baseline.arrays, Block(window.ticks, {}, window.clock)
        return waves(block, arrays["frequencies"], self.baseline.calendar) @ arrays["amplitudes"][vertices].T

    def offset(self, window: Window, vertex: int, observed: float) -> float:
        if not (turn := self._of_kind("angle_turn", vertex)):
            return 0.0
        lowest = -turn / 2 * (window.read("raw", np.array([vertex])) < 0).any()
        return float(-turn * np.floor((observed - lowest) / turn))

    def wording(self, vertex: int) -> tuple[str, str]:
        is_meter = self._of_kind("meter_gap", vertex)
        return ("counts {} a tick", "counted {} a tick") if is_meter else super().wording(vertex)

    def _of_kind(self, name: str, vertex: int) -> float:
        return float(self.baseline.arrays[name][vertex]) if name in self.baseline.arrays else 0.0


def _means_around(values: Floats, start: int) -> Floats:
    """Return at each tick the mean of the rows before `start`, or of the rest. One stands in for the other."""
    before, after, is_heard = mean_of(values[:start]), mean_of(values[start:]), ~np.isnan(values[start:]).all(axis=0)
    return np.where((np.arange(len(values)) >= start)[:, None] & is_heard, after, before)


def _filled(values: Floats, start: int) -> Floats:
    return np.where(holes, _means_around(values, start), values) if (holes := np.isnan(values)).any() else values


def _imputed(values: Floats, weights: Floats, start: int) -> Floats:
    """Replace standardised values that are missing or wild by what their peers say."""
    if (np.abs(values) > _WILD).any():
        far = np.abs(values - _means_around(values.clip(-_WILD, _WILD), start)) > _WILD
        # Values that are mostly far out are a level.
        values = np.where(far & (far.mean(axis=0) < 1 / 2), np.nan, values)
    if not (holes := np.isnan(values)).any():
        return values
    means = _means_around(values, start)
    return np.where(holes, means + np.where(holes, 0, values - means) @ weights.T, values)
