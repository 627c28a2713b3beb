"""`detect` behind Bytewax's own Kafka input, on a topic with any number of partitions.

    python -m bytewax.run flows.bytewax_kafka

`connectors/producer.py` feeds it. With TAIL=no, it stops at the end of the topic.
"""

import json
import os
from pathlib import Path

import bytewax.operators as op
from bytewax.connectors.kafka import operators as kop
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import configure
from bytewax_graphcpd.connectors import read_graph

broker, topic = os.environ.get("BROKER", "127.0.0.1:9092"), os.environ.get("TOPIC", "readings")
graph = read_graph(Path(__file__).parents[1] / "connectors/jobs/ring.csv")
model = configure(graph, "dagfss", sigma=1.0, tick="1s", false_alarm_every="1d")


def reading(message):
    record = json.loads(message.value)
    return record["vertex"], (record["time"], record["value"])


flow = Dataflow("bytewax_kafka")
messages = kop.input("kafka", flow, brokers=[broker], topics=[topic], tail=os.environ.get("TAIL") != "no")
op.raises("errors", messages.errs)

found = gop.detect("detect", op.map("readings", messages.oks, reading), model)

op.output("alarms", op.key_rm("events", found.alarms), StdOutSink())
op.output("rejected", found.rejected, StdOutSink())
