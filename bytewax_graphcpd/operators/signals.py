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
from bytewax_graphcpd.steps.ewma import DualEwma, Ewma, FillMissing
from bytewax_graphcpd.steps.threshold import Threshold

_REPEAT_LAST = FillMissing(rate=1.0)


@operator
def join(step_id: str, up: KeyedStream[Block], sharding: Sharding, matrix: Any) -> KeyedStream[Block]:
    """Multiply each tick by a matrix, exchanging between keys only the values that its entries need.

    A missing reading counts as the vertex's last one, and a vertex that has never reported adds nothing.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg matrix: Vertices × vertices, sparse or dense, in the order of the graph's vertices.
    :returns: Blocks of the products.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([("a", "b")]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1)), ("b", (0, 10))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.join("difference", blocks, sharding, [[1, -1], [-1, 1]])
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [-9.0, 9.0]
    """
    matrix, size = matrices.canonical(matrix), len(sharding.graph)
    if matrix.shape != (size, size):
        raise InputError(f"a matrix of shape {matrix.shape} does not fit {size} vertices")
    return run_stages("stages", up, sharding, [_REPEAT_LAST, Join(Product(matrix))])


@operator
def neighbourhood_sum(step_id: str, up: KeyedStream[Block], sharding: Sharding) -> KeyedStream[Block]:
    """Add the values of each vertex's neighbours to its own.

    A missing reading counts as the vertex's last one, and a vertex that has never reported adds nothing.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :returns: Blocks of the sums.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([("a", "b")]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1)), ("b", (0, 10))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.neighbourhood_sum("sum", blocks, sharding)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [11.0, 11.0]
    """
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
    """Smooth the signal over the graph with the low-pass filter of `Dagfss`.

    A missing reading counts as the vertex's last one, and a vertex that has never reported adds nothing.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg gamma: The graph frequency, on a scale of 0 to 2, above which the filter damps a signal.
    :arg order: The degree of the filter's numerator and denominator, from 1 to 12.
    :arg beta: How far the filter's denominator may stray from 1. Too much makes it unstable.
    :arg tolerance: The error allowed in unrolling the filter into joins.
    :returns: Blocks of the filtered signal.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([("a", "b")]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1)), ("b", (0, 10))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.arma("smooth", blocks, sharding)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value) for _, (_, value) in out]
    [4, 7]
    """
    taps = ArmaFilter.design(gamma, order, beta).taps(tolerance)
    stages = [_REPEAT_LAST, *arma_stages(matrices.shift(sharding.graph), taps, centred=False)]
    return run_stages("stages", up, sharding, stages)


@operator
def ewma(step_id: str, up: KeyedStream[Block], sharding: Sharding, rate: float) -> KeyedStream[Block]:
    """Compute each vertex's moving average, which starts at its first value and holds over a missing one.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg rate: The weight of the newest value, above 0 and at most 1.
    :returns: Blocks of the averages.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 0)), ("a", (1, 4)), ("a", (2, 4))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.ewma("average", blocks, sharding, rate=0.5)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [0.0, 2.0, 3.0]
    """
    return run_stages("stages", up, sharding, [Ewma(rate)])


@operator
def dual_ewma(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, *, slow_rate: float = 0.01, fast_rate: float = 0.1
) -> KeyedStream[Block]:
    """Subtract a slow `ewma` from a fast one, which gives zero on a steady level and a bump after a shift.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg slow_rate: The weight of the newest value in the slow average, above 0.
    :arg fast_rate: The same for the fast average: above `slow_rate`, and at most 1.
    :returns: Blocks of the differences.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 0)), ("a", (1, 4)), ("a", (2, 4))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.dual_ewma("bump", blocks, sharding, slow_rate=0.5, fast_rate=1)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [0.0, 2.0, 1.0]
    """
    return run_stages("stages", up, sharding, [DualEwma(slow_rate, fast_rate)])


@operator
def cusum(step_id: str, up: KeyedStream[Block], sharding: Sharding, drift: float = 0.0) -> KeyedStream[Block]:
    """Accumulate C = max(0, C + value − drift) at each vertex. A missing value leaves C as it is.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg drift: What a value must exceed to raise the sum.
    :returns: Blocks of the sums.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 0)), ("a", (1, 3)), ("a", (2, 3))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.cusum("sum", blocks, sharding, drift=1)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [0.0, 2.0, 4.0]
    """
    return run_stages("stages", up, sharding, [Cusum(drift)])


@operator
def threshold(
    step_id: str, up: KeyedStream[Block], sharding: Sharding, limit: ArrayLike | Mapping[str, float]
) -> KeyedStream[Block]:
    """Turn values into scores for `incidents`, by dividing their size by a limit.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :arg limit: Above zero: one number, one for each vertex in order, or a mapping by id.
    :returns: Blocks of scores, in which 1 or more is a flag.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1)), ("a", (1, -6))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> result = gop.threshold("score", blocks, sharding, limit=4)
    >>> op.output("out", gop.by_vertex("values", result, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> [round(value, 2) for _, (_, value) in out]
    [0.25, 1.5]
    """
    return run_stages("stages", up, sharding, [Threshold(per_vertex(limit, sharding.graph, "limit"))])


@operator
def by_vertex(step_id: str, up: KeyedStream[Block], sharding: Sharding) -> KeyedStream[tuple[Any, float | None]]:
    """Unpack blocks into an item for each vertex and tick.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: Blocks from `align`, or from another of these operators.
    :arg sharding: The `Sharding` that `align` was given.
    :returns: `(vertex, (time, value))` items, as `align` takes them. A missing value is None.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([("a", "b")]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1))]))
    >>> blocks = gop.align("align", readings, sharding, tick=1).blocks
    >>> op.output("out", gop.by_vertex("values", blocks, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> out
    [('a', (0, 1.0)), ('b', (0, None))]
    """

    def unpack(item: tuple[str, Block]) -> Iterator[tuple[str, tuple[Any, float | None]]]:
        key, block = item
        now = sharding.under(block.revision)
        names = [now.graph.vertices[vertex] for vertex in now.members[key]]
        values = block.values.astype(object)
        values[np.isnan(block.values)] = None
        for time, row in zip(map(block.clock.time_of, block.ticks.tolist()), values.tolist(), strict=True):
            yield from ((name, (time, value)) for name, value in zip(names, row, strict=True))

    return op.flat_map("unpack", up, unpack)
