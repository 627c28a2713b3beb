"""Spells in which the whole network is noisier than usual, such as still nights among weather stations."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average

_RATE = 0.2
_LARGEST_SIZE = 1.6
_BOUNDS = 0.8, 3.0
_USUAL_SIZE = 0.751


def _sizes(residuals: Floats) -> Floats:
    """Clipped, so that a change at a few sensors moves the mean little. Standard normal noise gives 1 on average."""
    return np.where(np.isnan(residuals), 1, np.minimum(np.abs(residuals), _LARGEST_SIZE) / _USUAL_SIZE)


def unrest_power(residuals: Iterable[Floats], size: int) -> float:
    """How strongly recent unrest foretells the next tick's, from 0 to 1, or 0 where that is not clear.

    `residuals` has a row for each tick.
    """
    sizes = np.array([_sizes(row).mean() for row in residuals])[:, None] + 1e-3
    past, now = np.log(moving_average(sizes, _RATE, np.ones(1))[:-1, 0]), np.log(sizes[1:, 0])
    if size < 8 or past.std() < 0.1:
        return 0.0
    power = float(np.polyfit(past, now, 1)[0])
    return min(power / 0.9, 1.0) if power > 0.5 else 0.0


@dataclass(frozen=True, eq=False)
class _Sizes(Step):
    def update(self, state: State, block: Block) -> Block:
        return block.having(unrest=_sizes(block.values))


@dataclass(frozen=True, eq=False)
class _Discount(Step):
    power: float
    fields: tuple[str, ...]

    def start(self, width: int) -> State:
        return {"unrest": np.ones(width)}

    def update(self, state: State, block: Block) -> Block:
        unrest = moving_average(block.fields["unrest"], _RATE, state["unrest"])
        state["unrest"] = unrest[-1]
        scale = np.clip(unrest, *_BOUNDS) ** self.power
        return block.without("unrest").having(**{name: block.fields[name] / scale for name in self.fields})


def unrest_stages(size: int, power: float, fields: tuple[str, ...]) -> list[Stage]:
    """Divides `fields` by the network's recent mean residual size, to that `power`."""
    if not power:
        return []
    everyone, first = np.arange(size), np.zeros(size, dtype=np.int64)
    collect = sparse.csr_array((np.full(size, 1 / size), (first, everyone)), shape=(size, size))
    announce = sparse.csr_array((np.ones(size), (everyone, first)), shape=(size, size))
    return [
        _Sizes(),
        *(Join(Product(matrix, "unrest", "unrest")) for matrix in (collect, announce)),
        _Discount(power, fields),
    ]
