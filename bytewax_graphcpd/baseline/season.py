"""Cycles, by harmonic regression on the tick number."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.baseline.imputation import interpolated
from bytewax_graphcpd.baseline.periods import find_cycles, sinusoids
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Learned, Mask, column_chunks
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import Part, filed_under, rows

# The wall clock is given up for the sun's only if that leaves under this share of its squared error.
_CLEARLY_BETTER = 0.99


@dataclass(frozen=True, eq=False)
class Season(Part):
    """Starts the field "forecast" with each vertex's cycles, and takes them out of the signal.

    Sinusoids are the same linear filter for every sensor, so they keep exact relations between sensors exact.
    """

    amplitudes: Floats = rows()
    frequencies: tuple[float, ...] = ()
    """In cycles a tick."""
    calendar: Calendar | None = None

    def stored(self) -> Learned:
        return super().stored() | {f"{self.name}.frequencies": np.array(self.frequencies)}

    @classmethod
    def restored(cls, arrays: Learned) -> Self | None:
        own = filed_under(cls.__name__, arrays)
        return cls(own["amplitudes"], tuple(own["frequencies"].tolist())) if own else None

    def waves(self, block: Block) -> Floats:
        """Return the `sinusoids` of a block's ticks. Those that repeat each week follow the calendar."""
        frequencies, calendar = np.array(self.frequencies), self.calendar
        plain = sinusoids(block.ticks, frequencies)
        if calendar is None or ((moved := calendar.weekly_ticks(block.ticks, block.clock)) == block.ticks).all():
            return plain
        # Rounding leaves a frequency that repeats each week a hair from a whole number of cycles.
        weekly = np.isclose(frequencies * calendar.week, np.rint(frequencies * calendar.week))
        return np.where(np.tile(weekly, 2), sinusoids(moved, frequencies), plain)

    def basis(self, block: Block) -> Floats:
        """Return a constant and the `waves`."""
        return np.column_stack([np.ones(len(block.ticks)), self.waves(block)])

    def update(self, state: State, block: Block) -> Block:
        season = self.waves(block) @ self.amplitudes.T
        return block.having(value=block.values - season, forecast=season)


@dataclass(frozen=True)
class SeasonFit:
    """A season, and the mean and deviation of what it leaves, in the units of the readings that it was fitted to."""

    season: Season | None
    calendar: Calendar | None
    periods: list[float]
    mean: Floats | float = 0.0
    deviation: Floats | float = 1.0


def fit_season(standardised: Block, present: Mask, holidays: tuple[str, ...]) -> SeasonFit:
    """Find the cycles in the readings that are `present`. The amplitudes are in deviations of what is left."""
    history = replace(standardised, fields={"value": np.where(present, standardised.values, 0)})
    # Holes that come at a steady rate, as a slow sensor's do, would pass for a cycle.
    unbroken = history.having(value=interpolated(history.values, present))
    frequencies, periods, calendar = find_cycles(unbroken, holidays)
    del unbroken
    if not periods:
        return SeasonFit(None, calendar, periods)

    def fitted(calendar: Calendar | None) -> tuple[Season, Floats]:
        season = Season(np.empty(0), tuple(frequencies.tolist()), calendar)
        amplitudes, squares = least_squares(basis := season.basis(history), history.values, present), []
        for some in column_chunks(present.shape):
            misses = history.values[:, some] - basis @ amplitudes[:, some]
            squares.append((misses**2).sum(axis=0, where=present[:, some]))
        return replace(season, amplitudes=amplitudes.T), np.concatenate(squares)

    season, squares = fitted(calendar)
    if calendar and history.clock.zone:
        by_sun = fitted(replace(calendar, local=False))
        season, squares = by_sun if by_sun[1].sum() < _CLEARLY_BETTER * squares.sum() else (season, squares)
    spread = np.sqrt(squares / np.maximum(present.sum(axis=0), 1))
    spread = np.where(spread > 0, np.maximum(spread, LEAST_NOISE**2), 1)
    waves = replace(season, amplitudes=season.amplitudes[:, 1:] / spread[:, None])
    return SeasonFit(waves, season.calendar, periods, season.amplitudes[:, 0], spread)


def least_squares(basis: Floats, values: Floats, present: Mask) -> Floats:
    """Fit each vertex to a basis, on the ticks that it has. `values` are 0 at the others."""
    gram, moments = basis.T @ basis + NEGLIGIBLE * len(basis) * np.eye(basis.shape[1]), basis.T @ values
    amplitudes = np.linalg.solve(gram, moments)
    for vertex in np.flatnonzero(~present.all(axis=0)):
        holes = basis[~present[:, vertex]]
        # A sensor heard for under half of the history is shrunk toward having no season.
        caution = np.eye(len(gram)) * (len(holes) > len(basis) / 2)
        amplitudes[:, vertex] = np.linalg.solve(gram - holes.T @ holes + caution, moments[:, vertex])
    return amplitudes.astype(np.float64, copy=False)
