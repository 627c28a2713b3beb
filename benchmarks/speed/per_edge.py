"""The yardstick: daGFSS as a plain Bytewax flow, with a key per vertex and a message per edge."""

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink

from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.steps.arma import ArmaFilter


def _join(name, up, graph, matrix):
    """(vertex, (tick, value, carried)) to the same, with the value multiplied by a symmetric matrix."""
    rows = matrix.tolil()
    links = {
        vertex: [(graph.vertices[other], weight) for other, weight in zip(rows.rows[n], rows.data[n], strict=True)]
        for n, vertex in enumerate(graph.vertices)
    }

    def send(item):
        vertex, (tick, value, carried) = item
        yield vertex, (tick, 0.0, carried, len(links[vertex]) + 1)
        for other, weight in links[vertex]:
            yield other, (tick, weight * value, 0.0, 0)

    def receive(waiting, message):
        waiting = waiting or {}
        tick, value, carried, expected = message
        total, kept, lacking = waiting.pop(tick, (0.0, 0.0, 0))
        total, kept, lacking = total + value, kept + carried, lacking + expected - 1
        if lacking == 0:
            return waiting, [(tick, total, kept)]
        waiting[tick] = total, kept, lacking
        return waiting, []

    return op.stateful_flat_map(f"{name}_receive", op.flat_map(f"{name}_send", up, send), receive)


def per_edge_flow(source, graph, statistics):
    """Appends (vertex, (tick, coherent statistic, 0)) to `statistics`, for readings of zero mean and unit noise."""
    taps, shift = ArmaFilter.design().taps().tolist(), matrices.shift(graph)

    def tap(weight):
        return lambda previous, item: (item[1], (item[0], previous or 0.0, item[2] + weight * item[1]))

    def averages(state, item):
        slow, fast = state or (0.0, 0.0)
        filtered = item[2] + taps[-1] * item[1]
        slow, fast = 0.99 * slow + 0.01 * filtered, 0.9 * fast + 0.1 * filtered
        return (slow, fast), (item[0], fast - slow, 0.0)

    flow = Dataflow("per_edge")
    stream = op.map_value("begin", op.input("in", flow, source), lambda reading: (*reading, 0.0))
    for hop, weight in enumerate(taps[:-1]):
        stream = _join(f"hop_{hop}", op.stateful_map(f"tap_{hop}", stream, tap(weight)), graph, shift)
    stream = _join("sum", op.stateful_map("averages", stream, averages), graph, matrices.neighbourhoods(graph))
    op.output("out", stream, TestingSink(statistics))
    return flow
