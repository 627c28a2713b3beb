"""Statistics made of squares."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import moving_average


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


@dataclass(frozen=True, eq=False)
class HalfEnergy(Step):
    """(y² − 1) / 2, which is zero on average for standard noise. The recent sign becomes the field "direction"."""

    def start(self, width: int) -> State:
        return {"mean": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        mean = moving_average(block.values, 0.1, state["mean"])
        state["mean"] = mean[-1]
        return block.having(value=(block.values**2 - 1) / 2, direction=mean)
