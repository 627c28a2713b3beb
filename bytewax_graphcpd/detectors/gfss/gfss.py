"""The graph Fourier scan statistic of Sharpnack, Rinaldo and Singh (2016), on each tick alone."""

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import linalg

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, Context, Positive
from bytewax_graphcpd.detectors.gfss.chisquare import weighted_chisquare_limits
from bytewax_graphcpd.detectors.gfss.levelled import Levelled
from bytewax_graphcpd.detectors.gfss.norms import WholeNorm
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.arma import gfss_response
from bytewax_graphcpd.steps.chain import Gather, Join, Product, Stage

_MOST_VERTICES = 3000


class Spectral(Levelled, frozen=True, kw_only=True):
    """A norm of g(y), where g damps each eigenvector of the Laplacian by its frequency and removes the first."""

    gamma: Positive = 0.3

    def statistic_stages(self, context: Context) -> list[Stage]:
        return [Gather(), Join(Product(matrices.canonical(self._filter(context.graph)[0]))), WholeNorm()]

    def limits(self, graph: Graph, levels: Sequence[float]) -> Floats:
        limits = np.sqrt(weighted_chisquare_limits(self._filter(graph)[1][None] ** 2, levels))
        return np.repeat(limits, len(graph), axis=0)

    def check_size(self, vertices: int) -> None:
        if not 2 <= vertices <= _MOST_VERTICES:
            raise InputError(
                f"{self.name} works on a dense matrix, for 2 to {_MOST_VERTICES:,} vertices, "
                f"and this graph has {vertices:,}: use dagfss"
            )

    def _filter(self, graph: Graph) -> tuple[Floats, Floats]:
        self.check_size(len(graph))
        return _dense_filter(graph, self.gamma)


class Gfss(Spectral, frozen=True, kw_only=True):
    """‖g(y)‖ at each tick alone."""

    name: ClassVar[str] = "gfss"

    settle: float | str = DEFAULT_SETTLE

    def conditioning(self, context: Context) -> list[Stage]:
        return context.baseline.conditioning("value", context.settle_ticks(self.settle))


@lru_cache(maxsize=1)
def _dense_filter(graph: Graph, gamma: float) -> tuple[Floats, Floats]:
    """The matrix of g, and its eigenvalues other than the zero."""
    spectrum, vectors = linalg.eigh(matrices.shift(graph).toarray())
    gains = gfss_response(spectrum + 1, gamma)
    # With several components "the first eigenvector" is not unique, so take the one that spans them all.
    first = np.sqrt(graph.weights.sum(axis=1)) if graph.weights.nnz else np.ones(len(graph))
    return (vectors * gains) @ vectors.T - np.outer(first, first) / (first @ first), gains[1:]
