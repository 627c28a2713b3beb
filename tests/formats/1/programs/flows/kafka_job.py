"""Readings from one topic, alarms to another and dead letters to a third.

    python -m bytewax.run flows.kafka_job

`connectors/producer.py` feeds it, and `connectors/consumer.py` shows its alarms.
"""

import os
from pathlib import Path

import bytewax.operators as op
from bytewax.dataflow import Dataflow

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import configure
from bytewax_graphcpd.connectors import KafkaSink, KafkaSource, read_graph

broker = os.environ.get("BROKER", "127.0.0.1:9092")
graph = read_graph(Path(__file__).parents[1] / "connectors/jobs/ring.csv")
model = configure(graph, "dagfss", sigma=1.0, tick="1s", false_alarm_every="1d")

flow = Dataflow("kafka_job")
readings = op.input("readings", flow, KafkaSource(f"kafka://{broker}/readings"))
found = gop.detect("detect", readings, model)
op.output("alarms", found.alarms, KafkaSink(f"kafka://{broker}/alarms"))
op.output("dead_letters", found.rejected, KafkaSink(f"kafka://{broker}/dead-letters"))
