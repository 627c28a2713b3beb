"""Dynamic average consensus: z_t = W (z_{t−1} + C_t − C_{t−1})."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.core.arrays import Ints, Sparse
from bytewax_graphcpd.steps.chain import Block, Gather, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average

_MOST_JOINS = 24


def joins_to_mix(weights: Sparse, tolerance: float) -> int:
    """How many joins bring the unrolled sum within `tolerance` of the recursion, or 0 if it takes too many."""
    _, component = connected_components(weights, directed=False)
    probes = np.random.default_rng(0).normal(size=(weights.shape[0], 8))
    for column in probes.T:
        column -= (np.bincount(component, column) / np.bincount(component))[component]
    for joins in range(1, _MOST_JOINS + 1):
        probes = weights @ probes
        if np.abs(probes).max() < tolerance:
            return joins
    return 0


@dataclass(frozen=True, eq=False)
class _Recursion(Step):
    """The recursion itself, on a key that holds whole components."""

    weights: Sparse

    def restricted(self, vertices: Ints) -> Self:
        return replace(self, weights=self.weights[vertices][:, vertices])

    def start(self, width: int) -> State:
        return {"lag": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        agreed = np.empty(block.values.shape)
        for row, sums in enumerate(np.nan_to_num(block.values)):
            agreed[row] = self.weights @ (state["lag"] + sums)
            state["lag"] = agreed[row] - sums
        return block.having(value=agreed)


@dataclass(frozen=True, eq=False)
class _Correct(Step):
    """One more turn of the recursion, with the last turn's result standing in for z."""

    def start(self, width: int) -> State:
        return {"lag": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        lags = np.vstack([state["lag"], block.values - block.fields["sums"]])
        state["lag"] = lags[-1]
        return block.having(value=lags[:-1] + block.fields["sums"])


@dataclass(frozen=True, eq=False)
class _KeepSums(Step):
    def update(self, state: State, block: Block) -> Block:
        return block.having(sums=block.values)


@dataclass(frozen=True, eq=False)
class _OneSided(Step):
    """z dips below zero where a neighbour's sum falls, which is no evidence of change."""

    def update(self, state: State, block: Block) -> Block:
        return block.without("sums").having(value=np.maximum(block.values, 0))


def consensus_stages(weights: Sparse, joins: int, live: bool = False) -> list[Stage]:
    """W C_t + Σ_{0<k<joins} (W^{k+1} − W^k) C_{t−k}, or with no joins the recursion on each component.

    A `live` graph may come to mix slowly, or to join its components, so it runs on one key.
    """
    if live:
        return [Gather(), _Recursion(weights), _OneSided()]
    if not joins:
        return [Gather(connected_components(weights, directed=False)[1]), _Recursion(weights), _OneSided()]
    mix = Join(Product(weights))
    turn: list[Stage] = [_Correct(), mix]
    return [_KeepSums(), mix, *turn * (joins - 1), _OneSided()]


@dataclass(frozen=True, eq=False)
class HalfEnergy(Step):
    """(y² − 1) / 2, which is zero on average for standard noise. The recent sign becomes the field "direction"."""

    def start(self, width: int) -> State:
        return {"mean": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        mean = moving_average(block.values, 0.1, state["mean"])
        state["mean"] = mean[-1]
        return block.having(value=(block.values**2 - 1) / 2, direction=mean)
