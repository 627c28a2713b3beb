"""A detector built from the small operators, with a key for each vertex. Sensors 3 to 5 of 12 rise at tick 150.

python -m bytewax.run flows.vertex_by_vertex
"""

import random

import bytewax.operators as op
import networkx as nx
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import Sharding

noise = random.Random(1)
items = [(str(v), (t, noise.gauss(2 * (t >= 150 and 3 <= v <= 5), 1))) for t in range(180) for v in range(12)]
keys = Sharding(nx.cycle_graph(12), "vertex")

flow = Dataflow("vertex_by_vertex")
aligned = gop.align("align", op.input("readings", flow, TestingSource(items, batch_size=500)), keys, tick=1)
smooth = gop.arma("smooth", aligned.blocks, keys)
pooled = gop.neighbourhood_sum("pool", smooth, keys)
evidence = gop.cusum("accumulate", pooled, keys, drift=1.5)
scores = gop.threshold("threshold", evidence, keys, limit=12)
op.output("alarms", gop.incidents("incidents", scores, keys, detector="pooled-cusum"), StdOutSink())
op.output("rejected", aligned.rejected, StdOutSink())

last = op.filter_value("last_tick", gop.by_vertex("unpack", scores, keys), lambda point: point[0] == 179)
op.output("final_scores", last, StdOutSink())
