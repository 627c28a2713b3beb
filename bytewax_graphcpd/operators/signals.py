"""Operators from blocks to blocks, for building a detector of your own, and the way back to single values.

Each takes the `Sharding` that `align` was given.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import operator
from bytewax.operators import KeyedStream
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.records.array_input import per_vertex
from bytewax_graphcpd.steps.arma import ArmaFilter, arma_stages
from bytewax_graphcpd.steps.chain import Block, Join, Product
from bytewax_graphcpd.steps.cusum import Cusum
from bytewax_graphcpd.steps.ewma import DualEwma, Ewma
from bytewax_graphcpd.steps.scaling import FillMissing
from bytewax_graphcpd.steps.threshold import Threshold

_REPEAT_LAST = FillMissing(rate=1.0)


@operator
def join(step_id: str, up: KeyedStream[Block], sharding: Sharding, matrix: Any) -> KeyedStream[Block]:
    """Multiply each tick by a matrix, vertices × vertices, exchanging between keys only what its entries need.

    A missing reading counts as the vertex's last one. A vertex that has never reported adds nothing.
    """
    matrix, size = matrices.canonical(matrix), len(sharding.graph)
    if matrix.shape != (size, size):
        raise InputError(f"a matrix of shape {matrix.shape} does not fit {size} vertices")
    return run_stages("stages", up, sharding, [_REPEAT_LAST, Join(Product(matrix))])


@operator
def neighbourhood_sum(step_id: str, up: KeyedStream[Block], sharding: Sharding) -> KeyedStream[Block]:
    """Add each vertex's neighbours to it. Missing readings count as in `join`."""
    return join("join", up, sharding, matrices.neighbourhoods(sharding.graph))


@operator
def arma(
    step_id: str,
    up: KeyedStream[Block],
    sharding: Sharding,
    *,
    gamma: float = 0.3,
    order: int = 4,
    beta: float = 0.01,
    tolerance: float = 1e-4,
) -> KeyedStream[Block]:
    """Low-pass the signal over the graph with daGFSS's filter. Missing readings count as in `join`."""
    taps = ArmaFilter.design(gamma, order, beta).taps(tolerance)
    stages = [_REPEAT_LAST, *arma_stages(matrices.shift(sharding.graph), taps, centred=False)]
    return run_stages("stages", up, sharding, stages)


@operator
def ewma(step_id: str, up: KeyedStream[Block], sharding: Sharding, rate: float) -> KeyedStream[Block]:
    """Each vertex's moving average, which starts at its first value and holds over a missing one."""
    return run_stages("stages", up, sharding, [Ewma(rate)])


@operator
def dual_ewma(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, *, slow_rate: float = 0.01, fast_rate: float = 0.1
) -> KeyedStream[Block]:
    """A fast `ewma` less a slow one."""
    return run_stages("stages", up, sharding, [DualEwma(slow_rate, fast_rate)])


@operator
def cusum(step_id: str, up: KeyedStream[Block], sharding: Sharding, drift: float = 0.0) -> KeyedStream[Block]:
    """C = max(0, C + value − drift) at each vertex, which holds over a missing value."""
    return run_stages("stages", up, sharding, [Cusum(drift)])


@operator
def threshold(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, limit: ArrayLike | Mapping[str, float]
) -> KeyedStream[Block]:
    """Scores for `incidents`: |value| ÷ limit, with one limit for all or one for each vertex."""
    return run_stages("stages", up, sharding, [Threshold(per_vertex(limit, sharding.graph, "limit"))])


@operator
def by_vertex(step_id: str, up: KeyedStream[Block], sharding: Sharding) -> KeyedStream[tuple[Any, float | None]]:
    """Back to `(vertex, (time, value))` items, as `align` takes them. A missing value is None."""

    def unpack(item: tuple[str, Block]) -> Iterator[tuple[str, tuple[Any, float | None]]]:
        key, block = item
        now = sharding.under(block.revision)
        names = [now.graph.vertices[vertex] for vertex in now.members[key]]
        values = block.values.astype(object)
        values[np.isnan(block.values)] = None
        for time, row in zip(map(block.clock.time_of, block.ticks.tolist()), values.tolist(), strict=True):
            yield from ((name, (time, value)) for name, value in zip(names, row, strict=True))

    return op.flat_map("unpack", up, unpack)
