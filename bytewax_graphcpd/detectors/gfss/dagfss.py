"""Distributed adaptive GFSS: Algorithm 2 of Ferrari, Richard and Verduci (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.detectors.contract import Context, Positive, Probability
from bytewax_graphcpd.detectors.gfss.analytic import AnalyticDetector, WholeNorm, adaptive_conditioning
from bytewax_graphcpd.detectors.gfss.filtered_noise import FilteredNoise
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.arma import ArmaFilter, arma_stages
from bytewax_graphcpd.steps.chain import Block, Gather, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import DualEwma, moving_average

# In deviations of the slow average under standard noise.
_CLEAR = 5.0


class Dagfss(AnalyticDetector, frozen=True, kw_only=True):
    """Finds a shift over a well-connected patch, with a test at each vertex, on a graph of any size.

    It applies an ARMA graph filter, and tests d, a fast average of the result less a slow one.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor. "full", the default, is its level, noise, season, peers and past.
        "no-season" leaves out the season, and "plain" is only a mean and a deviation.
    :arg adapt: Whether the model goes on learning, and holds its false-alarm interval, as it runs.
    :arg holidays: Days that count as days off: a country's code such as "IT", or a list of codes and ISO dates.
    :arg kinds: Kinds by id or pattern, such as `{"gas_*": "meter"}`: meter, angle, slow, on-change or plain.
    :arg drivers: Ids or patterns, such as `["mast.*"]`, of sensors that predict the others and raise no alarm.
    :arg devices: Each device's sensors, such as `{"T1": "T1_*"}`, a template such as "{device}_{quantity}", or False
        for none. By default, ids such as `T1.power` show them.
    :arg alpha: The chance of any flag at one tick under white Gaussian noise, in place of `false_alarm_every`. It makes
        "plain" the default baseline.
    :arg statistic: "coherent" sums d over each neighbourhood, "norm" sums its squares there, "independent" takes each
        vertex alone, and "central" is the norm over all vertices, on one key.
    :arg correction: How the vertices share the chance of a false flag. "benjamini-hochberg" names more of a wide change
        than "bonferroni" does, and runs on one key.
    :arg gamma: The graph frequency, on a scale of 0 to 2, above which the filter damps a signal.
    :arg slow_rate: The weight of the newest value in the slow average, above 0.
    :arg fast_rate: The same for the fast average: above `slow_rate`, and at most 1.
    :arg order: The degree of the filter's numerator and denominator, from 1 to 12.
    :arg beta: How far the filter's denominator may stray from 1. Too much makes it unstable.
    :arg tolerance: The error allowed in unrolling the filter into joins.
    """

    name: ClassVar[str] = "dagfss"

    statistic: Literal["coherent", "norm", "independent", "central"] = "coherent"
    correction: Literal["bonferroni", "benjamini-hochberg"] = "bonferroni"
    gamma: Positive = 0.3
    slow_rate: float = 0.01
    fast_rate: float = 0.1
    order: int = 4
    beta: Probability = 0.01
    tolerance: Probability = 1e-4

    @property
    def local(self) -> bool:
        return self.statistic != "central"

    @property
    def steps_up(self) -> bool:
        return self.local and self.correction == "benjamini-hochberg"

    def conditioning(self, context: Context) -> list[Stage]:
        return adaptive_conditioning(context, self.slow_rate)

    def statistic_stages(self, context: Context) -> list[Stage]:
        graph = context.graph
        shift, taps, averages = matrices.shift(graph), self._taps(), self._averages()
        difference = [*arma_stages(shift, taps, centred=True), averages]
        if context.baseline.is_live:
            standing = arma_stages(shift, taps, centred=True, field="standing")
            difference = [_SplitSteadyLevel(averages), *difference, *standing, _AddSteadyLevel()]
        match self.statistic:
            case "coherent":
                return [*difference, Join(Product(matrices.neighbourhoods(graph)))]
            case "norm":
                return [*difference, Square(), Join(Product(matrices.neighbourhoods(graph)))]
            case "central":
                return [*difference, Gather(), WholeNorm()]
            case "independent":
                return difference

    def limits(self, graph: Graph, alphas: Sequence[float]) -> Floats:
        noise = FilteredNoise(matrices.shift(graph), self._taps(), self._averages())
        if self.statistic == "central":
            return np.tile(noise.norm_limits(alphas), (len(graph), 1))
        alone = self.statistic == "independent"
        regions = sparse.eye_array(len(graph), format="csr") if alone else matrices.neighbourhoods(graph)
        if self.statistic == "norm":
            return noise.energy_limits(regions, alphas)
        return np.outer(noise.deviations(regions), -ndtri(np.divide(alphas, 2)))

    def _taps(self) -> Floats:
        return _designed_taps(self.gamma, self.order, self.beta, self.tolerance)

    def _averages(self) -> DualEwma:
        return DualEwma(self.slow_rate, self.fast_rate, initial=0.0)


@lru_cache(maxsize=8)
def _designed_taps(gamma: float, order: int, beta: float, tolerance: float) -> Floats:
    """Design the filter's taps, and cache them because a live graph asks again at each change."""
    return ArmaFilter.design(gamma, order, beta).taps(tolerance)


@dataclass(frozen=True, eq=False)
class _SplitSteadyLevel(Step):
    """Keeps a change of the graph from turning a steady level into a jump.

    A graph filter passes each steady level with a gain that depends on the graph. So where the slow average is clearly
    not zero, it is split off and averaged before it is filtered, which leaves nothing of it. That is the field
    "standing". On a fixed graph the sum is the same.
    """

    averages: DualEwma

    def start(self, width: int) -> State:
        return self.averages.start(width) | {"level": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        rate = self.averages.slow_rate
        level = moving_average(block.values, rate, state["level"])
        state["level"] = level[-1]
        level = np.where(np.abs(level) > _CLEAR * np.sqrt(rate / 2), level, 0)
        standing = self.averages.update(state, block.having(value=level)).values
        return block.having(value=block.values - level, standing=standing)


class _AddSteadyLevel(Step):
    """Puts the two parts together again."""

    def update(self, state: State, block: Block) -> Block:
        return block.without("standing").having(value=block.values + block.fields["standing"])


class Square(Step):
    """Squares the signal, and keeps its sign as the field "direction"."""

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=block.values**2, direction=block.values)
