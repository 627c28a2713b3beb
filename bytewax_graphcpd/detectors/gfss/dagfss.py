"""Distributed adaptive GFSS: Algorithm 2 of Ferrari, Richard and Verduci (2019)."""

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.detectors.contract import Context, Positive, Probability
from bytewax_graphcpd.detectors.gfss.filtered_noise import FilteredNoise
from bytewax_graphcpd.detectors.gfss.levelled import Levelled, adaptive_conditioning
from bytewax_graphcpd.detectors.gfss.norms import Square, WholeNorm
from bytewax_graphcpd.detectors.gfss.standing import AddStanding, SplitStanding
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.arma import ArmaFilter, arma_stages
from bytewax_graphcpd.steps.chain import Gather, Join, Product, Stage
from bytewax_graphcpd.steps.ewma import DualEwma


class Dagfss(Levelled, frozen=True, kw_only=True):
    """An ARMA graph filter, then d = fast average − slow average, then one of four statistics of d."""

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
            difference = [SplitStanding(averages), *difference, *standing, AddStanding()]
        match self.statistic:
            case "coherent":
                return [*difference, Join(Product(matrices.neighbourhoods(graph)))]
            case "norm":
                return [*difference, Square(), Join(Product(matrices.neighbourhoods(graph)))]
            case "central":
                return [*difference, Gather(), WholeNorm()]
            case "independent":
                return difference

    def limits(self, graph: Graph, levels: Sequence[float]) -> Floats:
        noise = FilteredNoise(matrices.shift(graph), self._taps(), self._averages())
        if self.statistic == "central":
            return np.tile(noise.norm_limits(levels), (len(graph), 1))
        alone = self.statistic == "independent"
        regions = sparse.eye_array(len(graph), format="csr") if alone else matrices.neighbourhoods(graph)
        if self.statistic == "norm":
            return noise.energy_limits(regions, levels)
        return np.outer(noise.deviations(regions), -ndtri(np.divide(levels, 2)))

    def _taps(self) -> Floats:
        return _designed_taps(self.gamma, self.order, self.beta, self.tolerance)

    def _averages(self) -> DualEwma:
        return DualEwma(self.slow_rate, self.fast_rate, initial=0.0)


@lru_cache(maxsize=8)
def _designed_taps(gamma: float, order: int, beta: float, tolerance: float) -> Floats:
    """A live graph asks again at each change."""
    return ArmaFilter.design(gamma, order, beta).taps(tolerance)
