"""Cycles, as sums of sinusoids in the tick number."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.steps.chain import Block, State, Step


def sinusoids(ticks: Ints | Floats, frequencies: Floats) -> Floats:
    """Ticks × (a cosine for each frequency, then a sine for each). Frequencies are in cycles a tick."""
    angles = 2 * np.pi * (np.outer(ticks, frequencies) % 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


def wall_ticks(block: Block) -> Floats:
    """Return a block's ticks, moved by the offset of the local wall clock from UTC."""
    clock = block.clock
    offsets = clock.wall_times(block.ticks, local=True) - clock.wall_times(block.ticks, local=False)
    return block.ticks + offsets / clock.in_seconds(clock.length)


def waves(block: Block, frequencies: Floats, calendar: Calendar | None) -> Floats:
    """Return the `sinusoids` of a block's ticks. Those that repeat each week follow a local calendar's wall clock."""
    plain = sinusoids(block.ticks, frequencies)
    if not (calendar and calendar.days and calendar.local and block.clock.zone):
        return plain
    # Rounding leaves a frequency that repeats each week a hair from a whole number of cycles.
    weekly = np.isclose(frequencies * calendar.week, np.rint(frequencies * calendar.week))
    return np.where(np.tile(weekly, 2), sinusoids(wall_ticks(block), frequencies), plain)


@dataclass(frozen=True, eq=False)
class RemoveSeason(Step):
    """Subtracts each vertex's season."""

    frequencies: tuple[float, ...]
    amplitudes: Floats
    calendar: Calendar | None = None

    def update(self, state: State, block: Block) -> Block:
        return block.having(
            value=block.values - waves(block, np.array(self.frequencies), self.calendar) @ self.amplitudes.T
        )
