"""Through a real broker, which shares the machine."""

import json
import subprocess
import time
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Producer

from benchmarks.common import print_table
from benchmarks.speed import measuring, yardsticks
from benchmarks.speed.measuring import (
    GRAPHCPD,
    fitted_scan,
    geometric,
    job_seconds,
    json_readings,
    noise,
    print_rates,
    rates,
    related,
    seconds,
)
from benchmarks.speed.payloads import NESTED, START, TEXTS
from bytewax_graphcpd.connectors.formats.compact_frames import encode_compact
from tests.support.broker import Broker
from tests.support.running import background

CLIENTS = "kafka-python", "confluent-kafka"


def send(producer, topic, records):
    """Returns when the broker had confirmed the last."""
    for record in records:
        producer.produce(topic, record)
    assert producer.flush(60) == 0
    return time.time()


def filled(broker, ticks):
    topic, producer = broker.topic(), Producer({"bootstrap.servers": broker.address})
    for records in ticks:
        send(producer, topic, records)
    return topic


def nested(broker, graph, ticks):
    """Fill a topic with nested JSON, one reading a record, keyed by sensor and with ISO times."""
    topic, producer = broker.topic(), Producer({"bootstrap.servers": broker.address})
    line = TEXTS["nested JSON, ISO times"][0]
    for tick, row in enumerate(related(graph, noise(graph, ticks)).tolist(), START):
        iso = f"{datetime.fromtimestamp(tick, UTC):%Y-%m-%dT%H:%M:%SZ}"
        for name, x in zip(graph.vertices, row, strict=True):
            producer.produce(topic, line.format(name=name, iso=iso, x=x), name)
        assert producer.flush(60) == 0
    return topic


def quix(folder, broker, topic, state, count):
    command = [measuring.QUIX, Path(__file__).with_name("quix_ewma.py"), broker.address, topic, state, str(count)]
    return count, float(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)


def throughput(folder):
    graph = geometric(10_000)
    job = {"model": fitted_scan(folder / "model", graph, "1s"), "until_end": True, **NESTED}
    sizes = {"kafka-python": 800_000, "confluent-kafka": 4_000_000}
    with Broker(folder) as broker:
        topics = {client: nested(broker, graph, size // len(graph)) for client, size in sizes.items()}

        def ours(client):
            return lambda: (sizes[client], job_seconds(folder, input=broker.url(topics[client]), client=client, **job))

        def bare(client, loop):
            return lambda: (sizes[client], seconds(lambda: loop(broker.address, topics[client], sizes[client])))

        contenders = {
            "bare kafka-python": bare("kafka-python", yardsticks.consume_with_kafka_python),
            "bare confluent-kafka": bare("confluent-kafka", yardsticks.consume_with_confluent),
        }
        for state in ("its state store", "a dict") if measuring.QUIX else ():
            contenders[f"Quix Streams, {state}"] = partial(quix, folder, broker, topics["kafka-python"], state, 200_000)
        ratios = list(contenders)
        print_rates(rates(contenders | {f"scan, {client}": ours(client) for client in CLIENTS}), *ratios)


def frames(folder):
    graph = geometric(10_000)
    values = related(graph, noise(graph, 1500))
    job = {"until_end": True, "model": fitted_scan(folder / "model", graph)}
    with Broker(folder) as broker:
        topic = filled(broker, ([encode_compact(tick, graph.vertices, row)] for tick, row in enumerate(values)))

        def ours(client):
            return lambda: (values.size, job_seconds(folder, input=broker.url(topic), client=client, **job))

        print_rates(rates({client: ours(client) for client in CLIENTS}))


def note_time(times, _, message):
    times.append(message.timestamp()[1])


def latency(folder, ticks=60):
    """Each tick makes another sensor jump, and so opens an incident. The broker stamps readings and alarms."""
    graph, random = geometric(10_000), np.random.default_rng(0)
    fitted_scan(folder / "model", graph)
    stamped, rows = {"message.timestamp.type": "LogAppendTime"}, []
    with Broker(folder) as broker:
        for client, shape in [*((client, "readings") for client in CLIENTS), ("confluent-kafka", "compact")]:
            readings, alarms = broker.topic(configs=stamped), broker.topic(configs=stamped)
            flags = ["--input", broker.url(readings), "--output", broker.url(alarms), f"--set=client={client}"]
            producer, confirmed = Producer({"bootstrap.servers": broker.address}), []
            with background(*GRAPHCPD, "run", "--model", folder / "model", "--state", folder / readings, *flags):
                for tick in range(-40, ticks):
                    begun, row = time.monotonic(), related(graph, random.normal(size=(1, len(graph))))[0]
                    row[abs(tick)] += 14 * (tick >= 0)
                    compact = [encode_compact(tick, graph.vertices, row)]
                    *most, last = compact if shape == "compact" else json_readings(graph.vertices, tick, row)
                    for record in most:
                        producer.produce(readings, record)
                    producer.produce(readings, last, on_delivery=partial(note_time, confirmed))
                    producer.flush()
                    time.sleep(max(0, begun + (1 if tick >= -5 else 0.2) - time.monotonic()))
            producer.close()
            written = {json.loads(record.value)["time"]: record.timestamp for record in broker.records(alarms)}
            delays = [written[tick] - confirmed[tick - ticks] for tick in range(ticks) if tick in written]
            rows.append([client, shape, len(delays), *(f"{ms:.0f}" for ms in np.percentile(delays, [50, 99, 100]))])
    print_table(["Client", "Records", "Ticks with an event", "Median, ms", "99th percentile", "Longest"], rows)


def idle(folder):
    graph, rows = geometric(1000), []
    fitted_scan(folder / "model", graph)
    with Broker(folder) as broker:
        topic = broker.topic(4)
        send(
            Producer({"bootstrap.servers": broker.address}), topic, json_readings(graph.vertices, 0, noise(graph, 1)[0])
        )
        for client in CLIENTS:
            flags = ["--input", broker.url(topic), "--state", folder / client, f"--set=client={client}"]
            with background(*GRAPHCPD, "run", "--model", folder / "model", *flags, stdout=subprocess.DEVNULL) as job:
                time.sleep(10)
                rows.append([client, f"{psutil.Process(job.pid).cpu_percent(20):.1f}%"])
    print_table(["Client", "Of a core, idle on 4 partitions with snapshots"], rows)
