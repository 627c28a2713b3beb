"""Adaptive GFSS: Algorithm 1 of Ferrari, Richard and Verduci (2019)."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.detectors.contract import Context
from bytewax_graphcpd.detectors.gfss.gfss import Spectral
from bytewax_graphcpd.detectors.gfss.levelled import adaptive_conditioning
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.ewma import DualEwma


class Agfss(Spectral, frozen=True, kw_only=True):
    """The norm of a fast average of g(y) less a slow one."""

    name: ClassVar[str] = "agfss"

    slow_rate: float = 0.01
    fast_rate: float = 0.1

    def conditioning(self, context: Context) -> list[Stage]:
        return adaptive_conditioning(context, self.slow_rate)

    def statistic_stages(self, context: Context) -> list[Stage]:
        *filtering, norm = super().statistic_stages(context)
        if context.baseline.is_live:
            # The same on a fixed graph, but a steady level is gone before a changing filter can make it jump.
            return [self._averages(), *filtering, norm]
        return [*filtering, self._averages(), norm]

    def limits(self, graph: Graph, levels: Sequence[float]) -> Floats:
        return super().limits(graph, levels) * np.sqrt(self._averages().autocovariance(1)[0])

    def _averages(self) -> DualEwma:
        return DualEwma(self.slow_rate, self.fast_rate, initial=0.0)
