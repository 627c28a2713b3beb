"""`detect` behind Bytewax's tumbling window, which takes each minute's median. Pumps 4 to 6 of 16 rise from 02:30.

python -m bytewax.run flows.windowed
"""

import random
from datetime import UTC, datetime, timedelta
from statistics import median

import bytewax.operators as op
import bytewax.operators.windowing as win
import networkx as nx
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import configure

START, MINUTE = datetime(2025, 1, 1, tzinfo=UTC), timedelta(minutes=1)


def pump_messages():
    noise = random.Random(1)
    for second in range(0, 200 * 60, 20):
        for pump in range(16):
            bar = noise.gauss(5.3 if second >= 150 * 60 and 4 <= pump < 7 else 5, 0.15)
            yield {"pump": str(pump), "at": START + timedelta(seconds=second), "bar": bar}


def reading(window):
    pump, (number, messages) = window
    return pump, (START + number * MINUTE, median(message["bar"] for message in messages))


flow = Dataflow("windowed")
messages = op.input("pumps", flow, TestingSource(pump_messages(), batch_size=1000))
clock = win.EventClock(lambda message: message["at"], wait_for_system_duration=timedelta(seconds=30))
by_pump = op.key_on("by_pump", messages, lambda message: message["pump"])
minutes = win.collect_window("minutes", by_pump, clock, win.TumblingWindower(MINUTE, align_to=START))

model = configure(nx.path_graph(16), "dagfss", sigma=0.1, tick="1m")
found = gop.detect("detect", op.map("readings", minutes.down, reading), model)

op.output("alarms", op.key_rm("events", found.alarms), StdOutSink())
op.output("rejected", found.rejected, StdOutSink())
