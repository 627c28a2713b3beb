"""The ways to learn a graph from readings, and their settings."""

from functools import partial
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Sparse
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.learning import spectral
from bytewax_graphcpd.learning.selection import Candidate, best_graph
from bytewax_graphcpd.learning.smoothness import smooth_graph
from bytewax_graphcpd.learning.sparse_regression import MOST_VERTICES, select_peers

_Weight = Annotated[float, msgspec.Meta(ge=1e-6, le=1e6)]


class Method(msgspec.Struct, frozen=True, kw_only=True):
    """A way to learn a graph.

    Its fields are its settings, and one that is None is picked from the data.
    """

    name: ClassVar[str]
    most_vertices: ClassVar[int] = MOST_VERTICES

    def check_size(self, vertices: int) -> None:
        if vertices > self.most_vertices:
            way = "use smoothness" if vertices <= MOST_VERTICES else "no method takes more, so give coordinates"
            raise InputError(f"{self.name} takes up to {self.most_vertices:,} sensors, not {vertices:,}: {way}")

    def weights(self, values: Floats) -> Sparse:
        """Learn edge weights from ticks × vertices, centred, with no holes and no constant column."""
        raise NotImplementedError


class Smoothness(Method, frozen=True, kw_only=True):
    """The smoothness prior, for sensors that read like their neighbours."""

    name: ClassVar[str] = "smoothness"

    degree: Annotated[float, msgspec.Meta(ge=1, le=200)] | None = None

    def weights(self, values: Floats) -> Sparse:
        return smooth_graph(values, self.degree)


class Regression(Method, frozen=True, kw_only=True):
    """The peers that `fit` picks when it has no graph."""

    name: ClassVar[str] = "regression"

    def weights(self, values: Floats) -> Sparse:
        every = np.ones(values.shape[1])
        return select_peers(values / values.std(axis=0), every > 0, every)


class Spectral(Method, frozen=True, kw_only=True):
    """What the two spectral methods share.

    Each of `trials` is an α, the share of frequencies that β removes, and a barrier.
    """

    trials: ClassVar[tuple[tuple[float, float, float], ...]]

    penalty: spectral.Penalty = "l21"
    alpha: _Weight | None = None
    beta: Annotated[float, msgspec.Meta(ge=0, le=1e6)] | None = None
    edges: Annotated[int, msgspec.Meta(ge=1)] | None = None

    def solve(self, problem: spectral.Problem, barrier: float) -> Floats:
        raise NotImplementedError

    def candidates(self) -> list[Candidate]:
        """Return what the settings leave to be tried."""
        free = self.beta is None
        trials = ((self.alpha or alpha, share if free else 0, barrier) for alpha, share, barrier in self.trials)
        return [partial(self._attempt, *trial) for trial in dict.fromkeys(trials)]

    def _attempt(self, alpha: float, share: float, barrier: float, scatter: Floats) -> Floats:
        energy = float(np.quantile(np.linalg.eigvalsh(scatter)[1:].clip(0), share)) if share else 0.0
        beta = self.beta or (2 * energy**0.5 if self.penalty == "l21" else energy)
        return self.solve(spectral.Problem(scatter, alpha, beta, self.penalty), barrier)

    def weights(self, values: Floats) -> Sparse:
        if values.shape[1] == 2:
            return sparse.csr_array(1 - np.eye(2))
        return sparse.csr_array(best_graph(values, self.candidates(), self.edges))


class Fgl(Spectral, frozen=True, kw_only=True):
    """FGL-3SR, the fast spectral method."""

    name: ClassVar[str] = "fgl-3sr"
    most_vertices: ClassVar[int] = 150
    trials = (0.001, 0, 0), (0.1, 0, 0), (0.001, 0.05, 0)

    def solve(self, problem: spectral.Problem, barrier: float) -> Floats:
        return spectral.fgl(problem)


class Igl(Spectral, frozen=True, kw_only=True):
    """IGL-3SR, the iterative spectral method."""

    name: ClassVar[str] = "igl-3sr"
    most_vertices: ClassVar[int] = 300
    trials = (0.01, 0, 0.1), (0.01, 0, 0.3), (0.01, 0, 1), (0.1, 0, 0.1), (0.3, 0, 0.3), (0.01, 0.05, 0.3)

    def solve(self, problem: spectral.Problem, barrier: float) -> Floats:
        return spectral.igl(problem, barrier)


METHODS: dict[str, type[Method]] = {method.name: method for method in (Smoothness, Regression, Fgl, Igl)}
DEFAULT_METHOD = "smoothness"
