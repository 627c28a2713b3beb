"""`detect` in the middle of a flow of your own. Street lamps 10 to 14 of 40 draw less from 05:00.

python -m bytewax.run flows.embedded
"""

import random
from datetime import UTC, datetime, timedelta

import bytewax.operators as op
import networkx as nx
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import configure


def meter_messages():
    noise = random.Random(1)
    for minute in range(360):
        at = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(minutes=minute)
        for lamp in range(40):
            dimmed = minute >= 300 and 10 <= lamp < 15
            yield {"lamp": str(lamp), "at": at, "watts": noise.gauss(57 if dimmed else 60, 2)}


flow = Dataflow("embedded")
messages = op.input("meters", flow, TestingSource(meter_messages(), batch_size=1000))
readings = op.map("readings", messages, lambda message: (message["lamp"], (message["at"], message["watts"])))

found = gop.detect("detect", readings, configure(nx.path_graph(40), "dagfss", sigma=2), tick="1m")

opened = op.filter("opened", op.key_rm("events", found.alarms), lambda event: event["state"] == "open")
pages = op.map("pages", opened, lambda event: f"{event['time']} lamp {event['peak']} went {event['direction']}")
op.output("page", pages, StdOutSink())
op.output("rejected", found.rejected, StdOutSink())
