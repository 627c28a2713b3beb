"""Cycles, as sums of sinusoids in the tick number."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.steps.chain import Block, State, Step


def sinusoids(ticks: Ints, frequencies: Floats) -> Floats:
    """Ticks × (a cosine for each frequency, then a sine for each). Frequencies are in cycles a tick."""
    angles = 2 * np.pi * (np.outer(ticks, frequencies) % 1)
    return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True, eq=False)
class RemoveSeason(Step):
    """Subtracts each vertex's season."""

    frequencies: tuple[float, ...]
    amplitudes: Floats

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=block.values - sinusoids(block.ticks, np.array(self.frequencies)) @ self.amplitudes.T)
