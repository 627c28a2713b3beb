"""Statistics made of squares."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.steps.chain import Block, State, Step


@dataclass(frozen=True, eq=False)
class Square(Step):
    """Squares the signal, and keeps its sign as the field "direction"."""

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=block.values**2, direction=block.values)


@dataclass(frozen=True, eq=False)
class WholeNorm(Step):
    """‖d‖ over all vertices, which it needs. The vertex with the largest |d| gets it, and the others their share."""

    def update(self, state: State, block: Block) -> Block:
        values = np.ascontiguousarray(np.nan_to_num(block.values))
        norm = np.linalg.norm(values, axis=1, keepdims=True)
        largest = np.abs(values).max(axis=1, keepdims=True)
        return block.having(value=norm * (values / np.where(largest > 0, largest, 1)))
