"""The distributed CUSUM of Chen, Mao, Ling and Gu (2018): a sum at each vertex, averaged by consensus."""

import logging
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.detectors.contract import Context, Probability
from bytewax_graphcpd.detectors.cusum.consensus import HalfEnergy, consensus_stages, joins_to_mix
from bytewax_graphcpd.detectors.cusum.graph_cusum import CEILING, Accumulating
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.cusum import RestartingCusum

log = logging.getLogger(__name__)


class ConsensusCusum(Accumulating, frozen=True, kw_only=True):
    """C = max(0, C + r²/2 − 1/2 − δ) at each vertex, and z_t = W (z_{t−1} + C_t − C_{t−1})."""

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
