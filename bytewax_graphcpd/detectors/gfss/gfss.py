"""The graph Fourier scan statistic, with its exact filter.

`gfss` is that of Sharpnack, Rinaldo and Singh (2016), and `agfss` Algorithm 1 of Ferrari, Richard and Verduci (2019).
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import linalg

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, Context, Positive
from bytewax_graphcpd.detectors.gfss.analytic import AnalyticDetector, WholeNorm, adaptive_conditioning
from bytewax_graphcpd.detectors.gfss.chisquare import weighted_chisquare_limits
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.arma import gfss_response
from bytewax_graphcpd.steps.chain import Gather, Join, Product, Stage
from bytewax_graphcpd.steps.ewma import DualEwma

_MOST_VERTICES = 3000


class Spectral(AnalyticDetector, frozen=True, kw_only=True):
    """A norm of g(y), where g damps each eigenvector of the Laplacian by its frequency and removes the first."""

    gamma: Positive = 0.3

    def statistic_stages(self, context: Context) -> list[Stage]:
        return [Gather(), Join(Product(matrices.canonical(self._filter(context.graph)[0]))), WholeNorm()]

    def limits(self, graph: Graph, alphas: Sequence[float]) -> Floats:
        limits = np.sqrt(weighted_chisquare_limits(self._filter(graph)[1][None] ** 2, alphas))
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
    """Finds single ticks whose readings are not flat over the graph, on up to 3,000 vertices.

    The statistic is the norm of each tick after a low-pass graph filter.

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
    :arg gamma: The graph frequency, on a scale of 0 to 2, above which the filter damps a signal.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".
    """

    name: ClassVar[str] = "gfss"

    settle: float | str = DEFAULT_SETTLE

    def conditioning(self, context: Context) -> list[Stage]:
        return context.baseline.whitening(context.settle_ticks(self.settle))


@lru_cache(maxsize=1)
def _dense_filter(graph: Graph, gamma: float) -> tuple[Floats, Floats]:
    """Return the matrix of g, and its eigenvalues other than the zero."""
    spectrum, vectors = linalg.eigh(matrices.shift(graph).toarray())
    gains = gfss_response(spectrum + 1, gamma)
    # With several components "the first eigenvector" is not unique, so take the one that spans them all.
    first = np.sqrt(graph.weights.sum(axis=1)) if graph.weights.nnz else np.ones(len(graph))
    return (vectors * gains) @ vectors.T - np.outer(first, first) / (first @ first), gains[1:]


class Agfss(Spectral, frozen=True, kw_only=True):
    """Finds a shift over a well-connected patch, with one test of a graph of up to 3,000 vertices.

    The statistic is the norm of a fast average of the filtered readings less a slow one.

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
    :arg gamma: The graph frequency, on a scale of 0 to 2, above which the filter damps a signal.
    :arg slow_rate: The weight of the newest value in the slow average, above 0.
    :arg fast_rate: The same for the fast average: above `slow_rate`, and at most 1.
    """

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

    def limits(self, graph: Graph, alphas: Sequence[float]) -> Floats:
        return super().limits(graph, alphas) * np.sqrt(self._averages().autocovariance(1)[0])

    def _averages(self) -> DualEwma:
        return DualEwma(self.slow_rate, self.fast_rate, initial=0.0)
