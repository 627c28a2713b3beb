"""Steps that go on learning while they run."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, run_starts
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.steps.chain import Block, State, Step

# A period whose residuals are this many times their usual size may hold an incident.
_DISTURBED = 2.0


@dataclass(frozen=True, eq=False)
class Learner(Step):
    """A step that applies what it knows throughout a period of ticks, and learns from the period when it is over.

    Periods are fixed in event time, so neither shards nor the cuts between blocks change what is learned.
    """

    name: str
    """What its arrays are filed under in a model."""
    known: Learned
    """What it starts from: arrays with a row per vertex. In its state, the vertices are the last axis."""
    learns: bool

    def restricted(self, vertices: Ints) -> Self:
        known = {name: array[vertices] for name, array in self.known.items()}
        return replace(super().restricted(vertices), known=known)

    def start(self, width: int) -> State:
        known = {name: np.moveaxis(array, 0, -1).copy() for name, array in self.known.items()}
        return known | {"period": np.full(1, NEVER)}

    def knowledge(self, state: State) -> Learned:
        """Return what it knows in `state`, as a model files it."""
        return {f"{self.name}.{name}": np.moveaxis(state[name], -1, 0).copy() for name in self.known}

    def update(self, state: State, block: Block) -> Block:
        parts = []
        for period, part in cut_into(block, self.periods(block)):
            if period != state["period"][0]:
                if self.learns and state["period"][0] != NEVER:
                    self.learn(state)
                state["period"] = np.array([period])
                self.begin(state, part)
            parts.append(self.apply(state, part))
        return Block.concatenate(parts)

    @abstractmethod
    def periods(self, block: Block) -> Ints:
        """Return the number of each tick's period."""

    @abstractmethod
    def begin(self, state: State, block: Block) -> None:
        """Prepare for the period that `block` starts."""

    @abstractmethod
    def apply(self, state: State, block: Block) -> Block:
        """Process ticks of one period, and note in `state` what `learn` will need of them."""

    @abstractmethod
    def learn(self, state: State) -> None:
        """Learn from the period that has just ended."""


def cut_into(block: Block, labels: Ints) -> Iterator[tuple[int, Block]]:
    """Yield each run of ticks that share a label, with that label."""
    for start, stop in pairwise([*run_starts(labels).tolist(), len(labels)]):
        yield int(labels[start]), block if stop - start == len(labels) else block.rows(slice(start, stop))


def filed_under(name: str, arrays: Learned) -> Learned:
    """Pick out of a model's arrays what the learner of this name knows."""
    return {key.removeprefix(f"{name}."): array for key, array in arrays.items() if key.startswith(f"{name}.")}


def wait_out(state: State, size: Floats, heard: Mask, ticks: int, patience: float) -> tuple[Mask, Mask]:
    """Decide which vertices learn from a period of `ticks`, and which of those accept it as the new normal.

    `size` is that of the period's residuals, in units of the usual. A disturbed vertex learns nothing, until it has
    been so for `patience` ticks more than it has been calm.
    """
    disturbed = size > _DISTURBED
    state["waited"] = np.maximum(state["waited"] + ticks * heard * np.where(disturbed, 1, -1), 0)
    accepting = heard & (state["waited"] >= patience)
    state["waited"][accepting] = 0
    return accepting | (heard & ~disturbed), accepting
