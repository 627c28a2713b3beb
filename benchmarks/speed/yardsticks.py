"""What the product is timed against. The flow with a message per edge has a file of its own."""

import json

import bytewax.operators as op
import msgspec
import numpy as np
from bytewax.connectors.files import FileSource
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink
from confluent_kafka import Consumer
from confluent_kafka import TopicPartition as ConfluentPartition
from kafka import KafkaConsumer, TopicPartition
from river.drift import PageHinkley


class Reading(msgspec.Struct, gc=False):
    vertex: str
    time: float
    value: float | None


def decode_to_columns(path):
    """Returns how many readings it decoded."""
    decoder, count = msgspec.json.Decoder(Reading), 0
    with path.open("rb") as file:
        while chunk := file.read(2**18):
            rows = decoder.decode_lines(chunk + file.readline())
            columns = [r.vertex for r in rows], np.array([r.time for r in rows]), np.array([r.value for r in rows])
            count += len(columns[0])
    return count


def page_hinkley_flow(path):
    def parse(line):
        reading = json.loads(line)
        return reading["vertex"], reading["value"]

    def update(detector, value):
        detector = detector or PageHinkley()
        detector.update(value)
        return detector, detector.drift_detected

    flow = Dataflow("page_hinkley")
    updated = op.stateful_map("update", op.map("parse", op.input("in", flow, FileSource(path)), parse), update)
    op.output("out", op.filter_value("alarms", updated, bool), TestingSink([]))
    return flow


def consume_with_kafka_python(address, topic, count):
    """Takes each record's value, and does nothing with it."""
    with KafkaConsumer(bootstrap_servers=address, auto_offset_reset="earliest", metrics_enabled=False) as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        while count > 0:
            count -= len([r.value for batch in consumer.poll(100, max_records=10_000).values() for r in batch])


def consume_with_confluent(address, topic, count):
    consumer = Consumer({"bootstrap.servers": address, "group.id": "bare", "fetch.queue.backoff.ms": 5})
    consumer.assign([ConfluentPartition(topic, 0, 0)])
    while count > 0:
        count -= len([message.value() for message in consumer.consume(min(count, 1000), 0.1) if not message.error()])
    consumer.close()
