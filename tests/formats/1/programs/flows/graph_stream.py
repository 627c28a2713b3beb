"""A stream of whole graphs. From the 700th on, the networks have half as many edges again as the model's history.

python -m bytewax.run flows.graph_stream
"""

import bytewax.operators as op
import networkx as nx
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import fit


def network(number):
    return nx.gnp_random_graph(10, 0.3 if number < 700 else 0.45, seed=number)


model = fit(map(network, range(500)), detector="graph-stream", prototypes=4, false_alarm_every=20_000)

flow = Dataflow("graph_stream")
graphs = op.input("graphs", flow, TestingSource((("mesh", (n, network(n))) for n in range(500, 760)), batch_size=50))
found = gop.detect("detect", graphs, model)
op.output(
    "page", op.map("pages", found.alarms, lambda item: "{peak} changed by {time}".format(**item[1])), StdOutSink()
)
op.output("rejected", found.rejected, StdOutSink())
