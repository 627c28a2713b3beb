"""A million sensors at a tick a second, through Kafka, with state."""

import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np
from confluent_kafka import Producer

from benchmarks.common import print_table
from benchmarks.speed.measuring import GRAPHCPD, geometric, peak_mebibytes, related
from benchmarks.speed.topics import send
from bytewax_graphcpd import fit, save_model
from bytewax_graphcpd.connectors.formats.compact_frames import encode_compact
from tests.support.broker import Broker, free_ports
from tests.support.running import background, eventually, json_lines, metric

FRAME, FIRST_TICKS = 25_000, 8


def fit_to(path, size, ticks=300):
    """Each sensor gets 6 peers. The history for all 12 would not fit in 24 GB."""
    graph, random, begun = geometric(size), np.random.default_rng(2), time.monotonic()
    history = np.empty((ticks, size))
    for row in history:
        row[:] = related(graph, random.normal(size=size))
    model = fit(history, graph, tick=1)
    assert model.baseline.peers and model.rules.slow
    save_model(model, path)
    print(f"The fit took {time.monotonic() - begun:.0f} s.\n")


def million(folder, size=1_000_000, ticks=1200):
    with ProcessPoolExecutor(1) as pool:
        pool.submit(fit_to, folder / "model", size).result()
    watch(folder, folder / "model", size, ticks)


def watch(folder, model, size, ticks, command=GRAPHCPD):
    """The feed and the broker share the job's cores. One neighbourhood rises for a minute in every five."""
    graph, random, (port,), behind = geometric(size), np.random.default_rng(0), free_ports(1), []
    parts = [(graph.vertices[start : start + FRAME], slice(start, start + FRAME)) for start in range(0, size, FRAME)]
    with Broker(folder) as broker, closing(Producer({"bootstrap.servers": broker.address})) as producer:
        topic = broker.topic()
        flags = ["--model", model, "--input", broker.url(topic), "--output", folder / "alarms", "--metrics", port]

        def feed(tick):
            row = random.normal(size=size)
            row[[tick // 300, *graph.weights[[tick // 300]].indices]] += 4 * (tick % 300 >= 240)
            row = related(graph, row)
            send(producer, topic, [encode_compact(tick, names, row[part]) for names, part in parts])

        with background(*command, "run", *flags, "--state", folder / "state", "--set=once_per_tick=true") as job:
            begun = time.monotonic()
            for tick in range(FIRST_TICKS):
                feed(tick)
            eventually(lambda: job.poll() is not None or metric(port, "scored") >= FIRST_TICKS, 900)
            live = time.monotonic()
            for tick in range(FIRST_TICKS, FIRST_TICKS + ticks):
                time.sleep(max(0, live + tick - FIRST_TICKS - time.monotonic()))
                scored = metric(port, "scored")
                # By the clock, so that a feed which is held up hides nothing.
                behind.append(int(time.monotonic() - live) + FIRST_TICKS - scored)
                feed(tick)
            memory = peak_mebibytes(job.pid) / 1024
    events = json_lines((folder / "alarms").read_text())
    opened = [event["time"] for event in events if event["state"] == "open"]
    stored = subprocess.run(["du", "-sm", folder / "state"], capture_output=True, check=True).stdout.split()[0]
    print(opened, [int(each) for each in behind], file=sys.stderr)
    found = sum(any(start <= each < start + 60 for each in opened) for start in range(240, ticks, 300))
    header = ["Start, s", "Ticks behind: median", "99th percentile", "Most", "Peak GiB", "State folder, GiB", "Found"]
    lags = (f"{each:.0f}" for each in np.percentile(behind, [50, 99, 100]))
    print_table(header, [[f"{live - begun:.0f}", *lags, f"{memory:.1f}", f"{int(stored) / 1024:.1f}", found]])
