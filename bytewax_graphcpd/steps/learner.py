"""Steps that go on learning while they run."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, run_starts
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.steps.chain import Block, State, unlearned_in
from bytewax_graphcpd.steps.parts import Part

# A period whose residuals are this many times their usual size may hold an incident.
_DISTURBED = 2.0
_AT_ONCE = 2**13


@dataclass(frozen=True, eq=False)
class Learner(Part):
    """A step that applies what it knows throughout a period of ticks, and learns from the period when it is over.

    Periods are fixed in event time, so neither shards nor the cuts between blocks change what is learned.
    """

    learns: bool = field(default=False, kw_only=True)

    def start(self, width: int) -> State:
        return super().start(width) | {"period": np.full(1, NEVER)}

    def update(self, state: State, block: Block) -> Block:
        parts, unlearned = [], unlearned_in(block) if self.learns else None
        for period, part in cut_into(block, self.periods(block)):
            if unlearned is not None:
                self.forget(state, unlearned)
            if period != state["period"][0]:
                if self.learns and state["period"][0] != NEVER:
                    self.learn(state)
                state["period"] = np.array([period])
                self.begin(state, part)
            parts.append(self.apply(state, part))
        if unlearned is not None:
            self.forget(state, unlearned)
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

    @abstractmethod
    def forget(self, state: State, which: Mask) -> None:
        """Forget what it has noted of this period at some vertices, which are to learn nothing now."""


def cut_into(block: Block, labels: Ints) -> Iterator[tuple[int, Block]]:
    """Yield each run of ticks that share a label, with that label."""
    for start, stop in pairwise([0, 1] if len(labels) == 1 else [*run_starts(labels).tolist(), len(labels)]):
        yield int(labels[start]), block if stop - start == len(labels) else block.rows(slice(start, stop))


def in_chunks(work: Callable[[State, slice], None], state: State, width: int) -> None:
    """Do `work` on the state of some vertices at a time, so that what it makes on the way stays small."""
    if width <= _AT_ONCE:
        work(state, slice(None))
        return
    replaced: State = {}
    for some in (slice(start, start + _AT_ONCE) for start in range(0, width, _AT_ONCE)):
        before = {name: each[..., some] for name, each in state.items() if each.shape[-1] == width}
        work(own := state | before, some)
        for name, each in own.items():
            if each is not before.get(name, state.get(name)):
                if not some.start:
                    replaced[name] = np.empty((*each.shape[:-1], width), each.dtype)
                replaced[name][..., some] = each
    state |= replaced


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
