"""How large each sensor's noise is now: an overall size, times a factor for the hour and one for the operating point.

Sizes are moving means of clipped absolute residuals. Factors are shrunk as James and Stein (1961) do.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bytewax_graphcpd.baseline.calendar import HOUR, Calendar
from bytewax_graphcpd.baseline.deviations import AT_REST, OUTLIER, WILD
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import LARGEST, NEGLIGIBLE, Array, Floats, Ints, Mask, dense, repeated
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Double, Single, Truth, clip, formula
from bytewax_graphcpd.core.quantiles import quantiles_of
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.steps.chain import Block, Correction, State
from bytewax_graphcpd.steps.learner import Learner, in_chunks, wait_out
from bytewax_graphcpd.steps.parts import rows

GAUSSIAN_SIZE = float(np.sqrt(2 / np.pi))
"""The mean absolute value of standard normal noise."""
# Ticks between updates: enough to tell a change of noise from chance.
_PERIOD = 32
# In ticks for the overall size, which is then known to about 3%, and in cycles for the size at each of the hours.
_MEMORY, _HOURLY_MEMORY = 400, 20
# The range of a sensor's forecast is cut into this many operating points, which the history visited equally often.
_REGIMES = 8


@dataclass(frozen=True, eq=False)
class Noise(Learner):
    """Adds the field that the residual is to be divided by, "residual_scale"."""

    source: ClassVar[str] = "residual"

    usual: Floats = rows(GAUSSIAN_SIZE)
    """The size at which the scale is 1."""
    size: Floats = rows(GAUSSIAN_SIZE, learned=True)
    hourly: Floats = rows(1, learned=True)
    by_regime: Floats | None = rows(1, learned=True, default=None)
    edges: Floats | None = rows(np.inf, default=None)
    """The standardised forecasts at which one operating point ends and the next begins."""
    calendar: Calendar | None = None
    patience: float = np.inf

    @classmethod
    def fitted(cls, history: Block, present: Mask, calendar: Calendar | None, least: Floats) -> Self:
        """Fit the sizes by turns, each given the others. The scale is then a deviation of at least `least`."""
        size, (hours, count) = present.shape[1], _hours_of(calendar, history)
        edges = np.column_stack(quantiles_of(history.fields["operating_point"], *np.arange(1, _REGIMES) / _REGIMES))
        noise = cls(np.ones(size), np.ones(size), np.ones((size, count)), np.ones((size, _REGIMES)), edges, calendar)
        sizes, regimes = noise._sizes(history), noise._regimes(history)
        present, state = present & ~np.isnan(sizes), noise.start(size)
        sizes = np.where(present, sizes, 0)
        assert regimes is not None
        for name, strata in [("hourly", hours[:, None]), ("by_regime", regimes)] * 2:
            noise.begin(state, history)
            ratios = np.minimum(sizes / noise._expected(state, hours, regimes), OUTLIER)
            mean = (ratios.sum(axis=0) + 1) / (present.sum(axis=0) + 1)
            sums, seen = _by_stratum(strata, len(state[name]), ratios / mean, present)
            # Ordinary readings make up the number of a stratum that has too few.
            lacking = np.maximum(FEWEST_ROWS - seen, 0)
            state[name] = state[f"{name}_factors"] * (sums + lacking) / (seen + lacking)
            state["size"] = state["size"] * mean
        noise.begin(state, history)
        distances = history.fields[cls.source] - history.fields[f"{cls.source}_recent"]
        squares = (distances * state["size"] / noise._expected(state, hours, regimes)).clip(-WILD, WILD) ** 2
        # Few readings may have been close together by chance.
        deviation = np.sqrt(squares.sum(axis=0, where=present) / np.maximum(present.sum(axis=0) - 2, 1))
        usual = state["size"] / np.where(deviation > NEGLIGIBLE, np.maximum(deviation, np.maximum(least, AT_REST)), 1)
        return replace(noise, usual=usual, size=state["size"], hourly=state["hourly"].T, by_regime=state["by_regime"].T)

    def without_idle_regimes(self) -> Self:
        """Return it without operating points if they matter to no sensor, which saves their time."""
        if self.by_regime is not None and (np.ptp(self.by_regime, axis=1) > self.by_regime.min(axis=1)).any():
            return self
        return replace(self, by_regime=None, edges=None)

    def start(self, width: int) -> State:
        state = super().start(width) | {"sizes": np.zeros((_PERIOD, width), np.float32), "waited": np.zeros(width)}
        state |= {"hours": np.zeros(_PERIOD, np.int64)}
        state |= {} if self.edges is None else {"regimes": np.zeros((_PERIOD, width), np.int8)}
        self._set_factors(state)
        return state

    def correct(self, state: State, correction: Correction) -> None:
        state["size"] = state["size"] * correction.noise

    def periods(self, block: Block) -> Ints:
        return block.ticks // _PERIOD

    def begin(self, state: State, block: Block) -> None:
        state["sizes"][:] = np.nan
        in_chunks(lambda own, _: self._set_factors(own), state, len(state["size"]))

    def forget(self, state: State, which: Mask) -> None:
        state["sizes"][:, which] = np.nan

    def _set_factors(self, state: State) -> None:
        readings = _HOURLY_MEMORY * (self.calendar.period if self.calendar else 1) / len(state["hourly"])
        state["hourly_factors"] = _shrunk(state["hourly"], readings)
        if self.edges is not None:
            state["by_regime_factors"] = _shrunk(state["by_regime"], _MEMORY / _REGIMES)

    def _regimes(self, block: Block) -> Array | None:
        if self.edges is None:
            return None
        return sum((block.fields["operating_point"] > edge for edge in self._edges), np.zeros((1, 1), np.int8))

    @cached_property
    def _edges(self) -> Floats:
        assert self.edges is not None
        return dense(self.edges.T)

    @staticmethod
    def _expected(state: State, hours: Ints, regimes: Ints | None) -> Floats:
        """Return the size that is expected at each tick."""
        by_hour = state["hourly_factors"] * state["size"]
        sizes = by_hour[hours] if len(by_hour) > 1 else repeated(by_hour[0], len(hours))
        if regimes is None:
            return sizes
        return sizes * state["by_regime_factors"].take(_cells(regimes, sizes.shape[1]))

    def _sizes(self, block: Block) -> Floats:
        """Return how far the source lies from its recent level, or NaN where it is missing or unsure."""
        return _sizes(*(block.fields[self.source + part] for part in ("", "_recent", "_trusted")))

    def apply(self, state: State, block: Block) -> Block:
        hours, regimes, rows = _hours_of(self.calendar, block)[0], self._regimes(block), block.ticks % _PERIOD
        if self.learns:
            state["sizes"][rows], state["hours"][rows] = self._sizes(block), hours
            if regimes is not None:
                state["regimes"][rows] = regimes
        return block.having(**{f"{self.source}_scale": self._expected(state, hours, regimes) / self.usual})

    def learn(self, state: State) -> None:
        in_chunks(self._learn, state, len(state["size"]))

    def _learn(self, state: State, _: slice) -> None:
        hours, regimes = state["hours"], state.get("regimes")
        clipped, present = _ratios(state["sizes"], expected := self._expected(state, hours, regimes), OUTLIER)
        count = present.sum(axis=0, dtype=np.int8).astype(int)
        ratio = clipped.sum(axis=0) / np.maximum(count, 1)
        learning, accepting = wait_out(state, ratio, count > 0, _PERIOD, self.patience)
        factor = 1 + learning * (ratio - 1) * count / _MEMORY
        if len(some := np.flatnonzero(accepting)):
            factor[some] = _ratios(state["sizes"][:, some], expected[:, some], np.inf)[0].sum(axis=0) / count[some]
        state["size"] = state["size"] * factor
        tables = [] if regimes is None else [("by_regime", regimes, 1 / _MEMORY)]
        if self.calendar is not None:
            tables.append(("hourly", hours[:, None], len(state["hourly"]) / self.calendar.period / _HOURLY_MEMORY))
        for name, strata, rate in tables:
            sums, seen = _by_stratum(strata, len(state[name]), clipped, present)
            state[name] += rate * (learning & ~accepting) * (sums * state[f"{name}_factors"] - seen * state[name])


class InnovationNoise(Noise):
    """The same for the innovations, whose size need not keep pace with the residual's."""

    source: ClassVar[str] = "innovation"


@formula
def _sizes(values: Double, recent: Double, trusted: Truth) -> Double:
    return where(trusted, clip(np.abs(values - recent), AT_REST, LARGEST), np.nan)


@formula
def _ratios(sizes: Single, expected: Double, most: Double) -> tuple[Double, Truth]:
    return where(np.isnan(sizes), 0.0, np.minimum(sizes / expected, most)), ~np.isnan(sizes)


def _hours_of(calendar: Calendar | None, block: Block) -> tuple[Ints, int]:
    """Return the part of the main cycle that each tick is in, and how many parts there are."""
    if calendar is None:
        return np.zeros_like(block.ticks), 1
    count = int(min(calendar.period, DAY // HOUR))
    return (calendar.locate(block.ticks, block.clock).phase * count).astype(np.int64), count


def _cells(strata: Array, width: int) -> Ints:
    """Return the places of ticks × vertices in a flat table of strata × vertices."""
    return np.multiply(strata, width, dtype=np.int64) + np.arange(width)


def _by_stratum(strata: Array, count: int, values: Floats, present: Mask) -> tuple[Array, Array]:
    """Return strata × vertices of the sum and the count of the values that are present. The others are 0."""
    if count == 1:
        return values.sum(axis=0)[None], present.sum(axis=0)[None]
    cells, size = _cells(strata, values.shape[1]).ravel(), count * values.shape[1]
    sums, seen = (np.bincount(cells, each.ravel(), size).reshape(count, -1) for each in (values, present))
    return sums, seen


def _shrunk(sizes: Floats, readings: float) -> Floats:
    """Return factors about 1, with the differences shrunk by as much as chance gives means of so many `readings`."""
    logs, chance = np.log(sizes / sizes.mean(axis=0)), 1 / (2 * readings)
    return np.exp(logs * (1 - chance / np.maximum(logs.var(axis=0), chance)))
