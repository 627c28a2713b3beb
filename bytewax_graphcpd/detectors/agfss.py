"""Adaptive GFSS: Algorithm 1 of Ferrari, Richard and Verduci (2019)."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.arrays import Floats
from bytewax_graphcpd.detectors.gfss import Gfss
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.ewma import DualEwma


class Agfss(Gfss, frozen=True, kw_only=True):
    """The norm of a fast average of g(y) less a slow one."""

    name: ClassVar[str] = "agfss"

    slow_rate: float = 0.01
    fast_rate: float = 0.1

    @property
    def level_rate(self) -> float:
        return self.slow_rate

    def stages(self, graph: Graph) -> list[Stage]:
        *filtering, norm = super().stages(graph)
        return [*filtering, self._averages(), norm]

    def limits(self, graph: Graph, levels: Sequence[float]) -> Floats:
        return super().limits(graph, levels) * np.sqrt(self._averages().autocovariance(1)[0])

    def _averages(self) -> DualEwma:
        return DualEwma(self.slow_rate, self.fast_rate, initial=0.0)
