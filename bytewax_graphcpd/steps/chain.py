"""Blocks, the kinds of stage, and a chain of stages running on one set of vertices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self, TypeAlias

import numpy as np

from bytewax_graphcpd.arrays import Array, Floats, Ints, Sparse
from bytewax_graphcpd.clock import Clock

State: TypeAlias = dict[str, Array]

# Large enough to spread Python's overhead, small enough to stay in the processor's cache.
_BLOCK_CELLS = 2**15


@dataclass(frozen=True)
class Block:
    """Successive ticks of one key's vertices. Stages never change a block's arrays, so streams can share them."""

    ticks: Ints
    """Ascending. A tick in which the whole network was silent is left out."""
    fields: dict[str, Array]
    """Arrays of ticks × vertices. "value" is the signal, and the rest is carried for later stages."""
    clock: Clock

    @property
    def values(self) -> Floats:
        """The signal, NaN where it is missing."""
        return self.fields["value"]

    def having(self, **fields: Array) -> "Block":
        """This block with fields added or replaced."""
        return Block(self.ticks, self.fields | fields, self.clock)

    def without(self, *names: str) -> "Block":
        """This block less some fields."""
        return Block(self.ticks, {name: array for name, array in self.fields.items() if name not in names}, self.clock)

    def rows(self, which: slice) -> "Block":
        """Some of the ticks."""
        return Block(self.ticks[which], {name: array[which] for name, array in self.fields.items()}, self.clock)

    def columns(self, which: Ints) -> "Block":
        """Some of the vertices."""
        return Block(self.ticks, {name: array[:, which] for name, array in self.fields.items()}, self.clock)

    def pieces(self) -> Iterator["Block"]:
        """This block, cut to lengths that compute well."""
        length = max(8, _BLOCK_CELLS // self.values.shape[1])
        return (self.rows(slice(start, start + length)) for start in range(0, len(self.ticks), length))

    @staticmethod
    def concatenate(blocks: Sequence["Block"]) -> "Block":
        """Successive blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        merged = {name: np.concatenate([block.fields[name] for block in blocks]) for name in blocks[0].fields}
        return Block(np.concatenate([block.ticks for block in blocks]), merged, blocks[-1].clock)


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """A computation in which each vertex needs only its own past.

    A step holds parameters, and any array among them has a row per vertex. What it remembers is in `state`.
    Its output must not depend on where the stream is cut into blocks.
    """

    def start(self, width: int) -> State:
        """The state of `width` vertices before the first tick."""
        return {}

    @abstractmethod
    def update(self, state: State, block: Block) -> Block:
        """Process a block, and bring `state` up to its last tick."""

    def restricted(self, vertices: Ints) -> Self:
        """This step for some of the vertices."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{name: array[vertices] for name, array in given.items() if isinstance(array, np.ndarray)}
        )


@dataclass(frozen=True, eq=False)
class Join:
    """Multiplication of a field by a sparse matrix, at each tick. A missing value adds nothing."""

    matrix: Sparse
    source: str = "value"
    target: str = "value"

    def restricted(self, vertices: Ints) -> "Join":
        """This join among some vertices, whose rows need no others."""
        if len(vertices) == self.matrix.shape[1]:
            return self
        return replace(self, matrix=self.matrix[vertices][:, vertices])

    def apply(self, block: Block, inputs: Floats) -> Block:
        """`block` with the product of `inputs`, which has a column for each of the matrix's."""
        if np.isnan(inputs.sum()):
            inputs = np.nan_to_num(inputs)
        return block.having(**{self.target: (self.matrix @ inputs.T).T})


class Gather:
    """Brings all vertices to one key, for the stages after it. It does not scale, so few detectors use it."""


Stage: TypeAlias = Step | Join | Gather


class LocalChain:
    """Stages running on vertices that need nothing from elsewhere."""

    def __init__(self, stages: Sequence[Stage], vertices: Ints, states: list[State] | None = None) -> None:
        self._stages = [stage.restricted(vertices) for stage in stages if not isinstance(stage, Gather)]
        self.states = states or [s.start(len(vertices)) if isinstance(s, Step) else {} for s in self._stages]

    def push(self, block: Block) -> Block:
        """Run the next block through every stage."""
        for stage, state in zip(self._stages, self.states, strict=True):
            if isinstance(stage, Join):
                block = stage.apply(block, block.fields[stage.source])
            else:
                block = stage.update(state, block)
        return block
