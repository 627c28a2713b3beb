"""CUSUMs on how each binary vertex depends on each of its partners."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.steps.chain import Block, State, Step

_CEILING = 2.0
# Once a model is wrong, its other couplings drift too. So edges are named early, and only those that lead.
_NAMING_UNTIL, _LEADING = 1.5, 0.9


@dataclass(frozen=True, eq=False)
class Signs(Step):
    """Several readings in a tick count as their majority, and a tie as missing."""

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=np.nan_to_num(np.sign(block.values)))


@dataclass(frozen=True, eq=False)
class CouplingCusums(Step):
    """For each partner and direction, a sum of the log-likelihood ratio for a coupling that has moved by `change`.

    It reads the fields "partner_0", "partner_1" and so on. The bits of its field "cause" are the partners it names.
    """

    field: Floats
    couplings: Floats
    """Vertices × partners."""
    means: Floats
    """Of the partners. A move about the mean leaves the vertex's own mean nearly as it was."""
    tested: Mask
    change: float
    threshold: float

    def start(self, width: int) -> State:
        return {"sums": np.zeros((2, self.couplings.shape[1], width))}

    def update(self, state: State, block: Block) -> Block:
        names = [f"partner_{slot}" for slot in range(self.couplings.shape[1])]
        partners, own = np.stack([block.fields[name] for name in names], axis=1), block.values[:, None]
        margin = self.field + sum(
            weight * block.fields[name] for weight, name in zip(self.couplings.T, names, strict=True)
        )
        blind = ((partners == 0) & (self.couplings.T != 0)).any(axis=1, keepdims=True)
        move = self.change * (partners - self.means.T) * (partners != 0) * (own != 0) * ~blind * self.tested.T
        expected = np.tanh(margin)[:, None] * np.sinh(move)
        sums = np.stack([sign * own * move - np.log(np.cosh(move) + sign * expected) for sign in (1, -1)], axis=1)
        for row in sums:
            row[:] = state["sums"] = np.clip(state["sums"] + row, 0, _CEILING * self.threshold)
        scale = self.threshold if np.isfinite(self.threshold) else 1
        stronger, weaker = sums.max(axis=2).transpose(1, 0, 2) / scale
        best, top = sums.max(axis=1) / scale, np.maximum(stronger, weaker)
        named = (best >= np.maximum(_LEADING * top, 1)[:, None]) & (top <= _NAMING_UNTIL)[:, None]
        cause = (named << np.arange(len(names))[:, None]).sum(axis=1)
        return block.without(*names).having(value=top, direction=stronger - weaker, cause=cause)
