"""Through a real broker, which shares the machine."""

import json
import subprocess
import time
from functools import partial

import numpy as np
import psutil
from bytewax.testing import run_main
from confluent_kafka import Producer

from benchmarks.common import print_table
from benchmarks.speed import yardsticks
from benchmarks.speed.measuring import (
    GRAPHCPD,
    geometric,
    job_seconds,
    json_readings,
    noise,
    print_rates,
    rates,
    seconds,
    without_numba,
)
from bytewax_graphcpd import configure, run, save_model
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


def throughput(folder):
    graph = geometric(10_000)
    model, values, names = configure(graph, "dagfss", sigma=1, mean=0, tick=1), noise(graph, 3000), graph.vertices
    save_model(model, folder / "model")
    recursion = yardsticks.scipy_recursion(graph)
    limits = model.learned["limits"][:, 0]
    np.testing.assert_allclose(abs(recursion(values[:50])) / limits, run(model, values[:50]).scores[-1], atol=1e-3)
    with Broker(folder) as broker:
        sizes = {"kafka-python": 600_000, "confluent-kafka": 3_000_000}
        topics = {
            client: filled(broker, (json_readings(names, *row) for row in enumerate(noise(graph, size // len(graph)))))
            for client, size in sizes.items()
        }
        frames = filled(broker, ([encode_compact(tick, names, row)] for tick, row in enumerate(values)))

        def ours(client, topic, size):
            job = {"input": broker.url(topic), "until_end": True, "model": folder / "model", "client": client}
            return lambda: (size, job_seconds(folder, **job))

        def bare(client, loop):
            return lambda: (sizes[client], seconds(lambda: loop(broker.address, topics[client], sizes[client])))

        def ewma():
            flow = yardsticks.kafka_ewma_flow(broker.address, topics["kafka-python"])
            return sizes["kafka-python"], seconds(lambda: run_main(flow))

        contenders = {
            "bare kafka-python": bare("kafka-python", yardsticks.consume_with_kafka_python),
            "bare confluent-kafka": bare("confluent-kafka", yardsticks.consume_with_confluent),
            "Bytewax's source and an EWMA": ewma,
        }
        ratios = list(contenders)
        contenders |= {f"dagfss, {client}": ours(client, topics[client], sizes[client]) for client in CLIENTS}
        print_rates(rates(contenders), *ratios)
        contenders = {"SciPy's recursion": lambda: (values.size, seconds(lambda: recursion(values)))}
        for client in CLIENTS:
            contenders[f"compact frames, {client}"] = ours(client, frames, values.size)
            contenders[f"compact frames, {client}, no Numba"] = without_numba()(ours(client, frames, values.size))
        print_rates(rates(contenders), "SciPy's recursion")


def note_time(times, _, message):
    times.append(message.timestamp()[1])


def latency(folder, ticks=100):
    """Each tick makes another sensor jump, and so opens an incident. The broker stamps readings and alarms."""
    graph, random = geometric(10_000), np.random.default_rng(0)
    save_model(configure(graph, "dagfss", sigma=1, mean=0, tick=1, statistic="independent"), folder / "model")
    stamped, rows = {"message.timestamp.type": "LogAppendTime"}, []
    with Broker(folder) as broker:
        for client, shape in [*((client, "readings") for client in CLIENTS), ("kafka-python", "compact")]:
            readings, alarms = broker.topic(configs=stamped), broker.topic(configs=stamped)
            flags = ["--input", broker.url(readings), "--output", broker.url(alarms), f"--set=client={client}"]
            producer, confirmed = Producer({"bootstrap.servers": broker.address}), []
            with background(*GRAPHCPD, "run", "--model", folder / "model", "--state", folder / readings, *flags):
                for tick in range(-40, ticks):
                    begun, row = time.monotonic(), random.normal(size=len(graph)).round(3)
                    row[abs(tick)] += 30 * (tick >= 0)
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
    save_model(configure(graph, "dagfss", sigma=1, mean=0, tick=1), folder / "model")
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
