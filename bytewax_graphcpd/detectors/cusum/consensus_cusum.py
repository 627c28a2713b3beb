"""The distributed CUSUM of Chen, Mao, Ling and Gu (2018): a sum at each vertex, averaged by consensus."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.core.arrays import Ints, Learned, Sparse
from bytewax_graphcpd.detectors.contract import Context, Probability
from bytewax_graphcpd.detectors.cusum.graph_cusum import CEILING, Accumulating
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block, Gather, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.cusum import RestartingCusum
from bytewax_graphcpd.steps.ewma import moving_average

log = logging.getLogger(__name__)
_MOST_JOINS = 24


class ConsensusCusum(Accumulating, frozen=True, kw_only=True):
    """Finds a rise in residual energy with a sum at each vertex, which neighbours average among themselves.

    Each sum is C = max(0, C + r²/2 − 1/2 − δ), and their consensus is z_t = W (z_{t−1} + C_t − C_{t−1}).

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor. "full", the default, is its level, noise, season, peers and past.
        "no-season" leaves out the season, and "plain" is only a mean and a deviation.
    :arg adapt: Whether the model goes on learning, and holds its false-alarm interval, as it runs.
    :arg holidays: Days that count as days off: a country's code such as "IT", or a list of codes and ISO dates.
    :arg kinds: Kinds by id or pattern, such as `{"gas_*": "meter"}`: meter, angle, slow, on-change or plain.
    :arg drivers: Ids or patterns, such as `["mast.*"]`, of sensors that predict the others and raise no alarm.
    :arg devices: Each device's sensors, such as `{"T1": "T1_*"}`, a template such as "{device}_{quantity}", or False
        for none. By default, ids such as `T1.power` show them.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".
    :arg drift: δ, which each tick's gain must exceed to count. The default is 0.25.
    :arg threshold: b, the sum at which it alarms, in place of `false_alarm_every`.
    :arg tolerance: The error allowed in unrolling the averaging into joins.
    """

    name: ClassVar[str] = "consensus-cusum"
    local: ClassVar[bool] = True

    tolerance: Probability = 1e-6

    def prepare(self, graph: Graph) -> Learned:
        joins = joins_to_mix(matrices.metropolis(graph), self.tolerance)
        if not joins:
            log.info("This graph mixes too slowly to unroll the consensus, so it runs on one key for each component")
        return {"joins": np.array(joins)}

    def sums(self, context: Context, learned: Learned, threshold: float) -> list[Stage]:
        # z is close to the mean of the sums, so one vertex alone must be able to carry it over.
        local = RestartingCusum(self.drift or 0.25, CEILING * threshold * len(context.graph))
        weights, joins = matrices.metropolis(context.graph), int(learned["joins"])
        return [HalfEnergy(), local, *consensus_stages(weights, joins, context.baseline.is_live)]


def joins_to_mix(weights: Sparse, tolerance: float) -> int:
    """Return how many joins bring the unrolled sum within `tolerance` of the recursion, or 0 if it takes too many."""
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


class _Correct(Step):
    """One more turn of the recursion, with the last turn's result standing in for z."""

    def start(self, width: int) -> State:
        return {"lag": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        lags = np.vstack([state["lag"], block.values - block.fields["sums"]])
        state["lag"] = lags[-1]
        return block.having(value=lags[:-1] + block.fields["sums"])


class _KeepSums(Step):
    def update(self, state: State, block: Block) -> Block:
        return block.having(sums=block.values)


class _OneSided(Step):
    """Clips the consensus at zero.

    z dips below zero where a neighbour's sum falls, which is no evidence of change.
    """

    def update(self, state: State, block: Block) -> Block:
        return block.without("sums").having(value=np.maximum(block.values, 0))


def consensus_stages(weights: Sparse, joins: int, live: bool = False) -> list[Stage]:
    """Return stages for W C_t + Σ_{0<k<joins} (W^{k+1} − W^k) C_{t−k}, or with no joins the recursion itself.

    A `live` graph may come to mix slowly, or to join its components, so it runs on one key.
    """
    if live:
        return [Gather(), _Recursion(weights), _OneSided()]
    if not joins:
        return [Gather(connected_components(weights, directed=False)[1]), _Recursion(weights), _OneSided()]
    mix = Join(Product(weights))
    turn: list[Stage] = [_Correct(), mix]
    return [_KeepSums(), mix, *turn * (joins - 1), _OneSided()]


class HalfEnergy(Step):
    """Computes (y² − 1) / 2, which averages zero on standard noise. The recent sign becomes "direction"."""

    def start(self, width: int) -> State:
        return {"mean": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        mean = moving_average(block.values, 0.1, state["mean"])
        state["mean"] = mean[-1]
        return block.having(value=(block.values**2 - 1) / 2, direction=mean)
