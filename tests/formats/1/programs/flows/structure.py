"""Eight relays, where each odd one tends to copy the one before it. From tick 2,200, relay 3 copies relay 6.

Every relay stays on for half of the time, so no mean moves.

python -m bytewax.run flows.structure
"""

import bytewax.operators as op
import numpy as np
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import fit

random = np.random.default_rng(0)


def relays(ticks, leaders):
    states = random.random((ticks, 8)) < 0.5
    states[:, 1::2] = states[:, leaders] ^ (random.random((ticks, 4)) < 0.2)
    return states


model = fit(relays(2000, [0, 2, 4, 6]), detector="structure", tick=1)
later = np.vstack([relays(200, [0, 2, 4, 6]), relays(200, [0, 6, 4, 6])]).tolist()
readings = [(str(relay), (tick, on)) for tick, row in enumerate(later, 2000) for relay, on in enumerate(row)]

flow = Dataflow("structure")
found = gop.detect("detect", op.input("relays", flow, TestingSource(readings, batch_size=800)), model)
op.output("page", op.map("pages", found.alarms, lambda item: "{time} {state} {edges}".format(**item[1])), StdOutSink())
op.output("rejected", found.rejected, StdOutSink())
