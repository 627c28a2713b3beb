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
from scipy import signal

from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.steps.arma import ArmaFilter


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


def scipy_recursion(graph):
    """A function that gives daGFSS's statistic at the last tick, by the recursion itself. Poles come in pairs."""
    design, shift, around = ArmaFilter.design(), matrices.shift(graph), matrices.neighbourhoods(graph)
    residues, poles, (direct,) = signal.residuez(design.numerator, design.denominator)
    residues, poles = residues[poles.imag > 0], poles[poles.imag > 0]

    def run(values):
        states, slow, fast = np.zeros((len(graph), 2), dtype=complex), np.zeros(len(graph)), np.zeros(len(graph))
        for now in values:
            states = (shift @ states.view(float)).view(complex) * poles + now[:, None] * residues
            filtered = direct.real * now + 2 * (states[:, 0].real + states[:, 1].real)
            slow += 0.01 * (filtered - slow)
            fast += 0.1 * (filtered - fast)
            statistic = around @ (fast - slow)
        return statistic

    return run
