"""Twelve gateways along a road. From hour 40, gateway 5 misses half of what it would have heard.

python -m bytewax.run flows.reception
"""

import random

import bytewax.operators as op
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import fit

chance = random.Random(0)


def messages(hours):
    for hour in hours:
        for second in sorted(chance.sample(range(3600), chance.randint(300, 900))):
            place = chance.uniform(0, 11)
            heard = [gateway for gateway in range(12) if chance.random() < 0.9 - abs(gateway - place) / 3]
            heard = [gateway for gateway in heard if not (gateway == 5 and hour >= 40 and chance.random() < 0.5)]
            yield 3600 * hour + second, heard


model = fit(messages(range(30)), detector="reception", tick="1h", false_alarm_every="90d")

flow = Dataflow("reception")
found = gop.detect("detect", op.input("messages", flow, TestingSource(messages(range(30, 44)), batch_size=1000)), model)
opened = op.filter("opened", op.key_rm("events", found.alarms), lambda event: event["state"] == "open")
pages = op.map("pages", opened, lambda event: f"gateway {event['peak']} fails in hour {event['time'] // 3600}")
op.output("page", pages, StdOutSink())
op.output("rejected", found.rejected, StdOutSink())
