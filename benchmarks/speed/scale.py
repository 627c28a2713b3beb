"""Large graphs, and how cost grows."""

import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pyarrow
import pyarrow.parquet
from confluent_kafka import Producer
from scipy import linalg, sparse, stats

from benchmarks.common import print_table
from benchmarks.speed.measuring import (
    GRAPHCPD,
    checkouts,
    fitted_scan,
    geometric,
    job_seconds,
    noise,
    peak_mebibytes,
    related,
    run_command,
    write_readings,
)
from benchmarks.speed.topics import send
from bytewax_graphcpd import Graph, load_model
from bytewax_graphcpd.connectors.formats.compact_frames import encode_compact
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.steps.arma import ArmaFilter
from tests.support import dense
from tests.support.broker import Broker, free_ports
from tests.support.running import background, eventually, metric


def small_world(size):
    """A ring of degree 6, and shortcuts whose far ends follow a power law."""
    random, everyone = np.random.default_rng(0), np.arange(size)
    hubs = random.permutation(size)[(size * random.random(size * 3 // 2) ** 2.5).astype(int)]
    first = np.concatenate([everyone] * 3 + [random.integers(size, size=len(hubs))])
    second = np.concatenate([(everyone + step) % size for step in (1, 2, 3)] + [hubs])
    weights = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size)).astype(bool)
    return Graph.from_matrix(weights, [f"s{number}" for number in range(size)])


def write_edges(path, graph):
    edges = sparse.triu(graph.weights, format="coo")
    rows = zip(edges.row.tolist(), edges.col.tolist(), edges.data.tolist(), strict=True)
    path.write_text("source,target,weight\n" + "".join(f"s{a},s{b},{weight:.5g}\n" for a, b, weight in rows))
    return path


def growth(folder):
    """Whole commands with a fitted model, and what the largest costs for each sensor."""
    runs = {}
    for size, lengths in {10_000: (300, 3000), 100_000: (300,)}.items():
        graph = geometric(size)
        command = [*GRAPHCPD, "run", "--model", fitted_scan(folder / "model", graph), "--output", folder / "alarms"]
        for ticks in lengths:
            path = write_readings(folder / "in.jsonl", graph.vertices, related(graph, noise(graph, ticks)))
            runs[size, ticks] = run_command(*command, "--input", path)
    first = runs[10_000, 300].seconds
    rows = [
        [f"{size:,}", f"{ticks:,}", f"{used.seconds:.1f}", f"{used.seconds / first:.1f}", f"{used.mebibytes:.0f}"]
        for (size, ticks), used in runs.items()
    ]
    print_table(["Vertices", "Ticks", "Seconds", "÷ the first", "Peak MiB"], rows)
    scoring = job_seconds(folder, input=path, model=folder / "model")
    kept = run_command(*command, "--input", path, "--state", folder / "state", "--set=snapshot_every=1h")
    stored = sum(each.stat().st_size for each in (folder / "state/snapshots").glob("*.sqlite3"))
    costs = 1e9 * scoring / size / ticks, stored / size, kept.mebibytes
    header = ["A reading, ns", "A snapshot, bytes for each sensor", "Peak MiB with state"]
    print_table(header, [[f"{cost:,.0f}" for cost in costs]])


def exact_deviations(graph, sample):
    """The energy of the impulse response of each sampled neighbourhood's sum, with no approximation in the graph."""
    taps, shift = ArmaFilter.design().taps(), matrices.shift(graph)
    averages = dense.fast_less_slow(np.eye(3000, 1))[:, 0]
    in_time = linalg.toeplitz([averages[lag:] @ averages[: len(averages) - lag] for lag in range(len(taps))])
    deviations = []
    for region in matrices.neighbourhoods(graph)[sample].toarray():
        waves = [region]
        for _ in taps[1:]:
            waves.append(shift @ waves[-1])
        waves = np.array(waves) * taps[:, None]
        deviations.append(np.sqrt(((waves @ waves.T) * in_time).sum()))
    return np.array(deviations)


def million(folder, size=1_000_000):
    """A job that starts from an edge list, with state, and is fed compact frames through Kafka."""
    rows, frame = [], 25_000
    # Each runs long enough to take a snapshot, and to catch up after it.
    runs = [("geometric", geometric, "scan", 750), ("small world", small_world, "dagfss", 120)]
    with Broker(folder) as broker, closing(Producer({"bootstrap.servers": broker.address})) as producer:
        for name, make, detector, ticks in runs:
            graph, topic, (port,) = make(size), broker.topic(), free_ports(1)
            flags = ["--graph", write_edges(folder / "edges.csv", graph), "--detector", detector, "--tick", 1]
            flags += ["--set=sigma=1", "--set=once_per_tick=true", "--state", folder / name, "--metrics", port]
            random, begun = np.random.default_rng(0), time.monotonic()

            def feed(tick, graph=graph, topic=topic, random=random):
                row, parts = random.normal(size=size), [slice(n, n + frame) for n in range(0, size, frame)]
                send(producer, topic, [encode_compact(tick, graph.vertices[part], row[part]) for part in parts])

            def scored(ticks, port=port):
                eventually(lambda: metric(port, "scored") >= ticks, 900)
                return time.monotonic()

            with background(*GRAPHCPD, "run", "--input", broker.url(topic), *flags, stdout=subprocess.DEVNULL) as job:
                for tick in range(5):
                    feed(tick)
                started = scored(1) - begun
                # Sensors learn their level over 100 ticks, and only then is there anything to filter.
                for tick in range(5, 110):
                    feed(tick)
                live, waiting = scored(110), []
                for tick in range(ticks):
                    time.sleep(max(0, live + tick - time.monotonic()))
                    waiting.append(110 + tick - metric(port, "scored"))
                    feed(110 + tick)
                memory = peak_mebibytes(job.pid)
            model = load_model(folder / name / "model.npz")
            degrees = np.diff(model.graph.weights.indptr)
            owner, edges = np.load(folder / name / "shards.npy"), model.graph.weights.tocoo()
            cut = (owner[edges.row] != owner[edges.col]).mean()
            behind = f"{np.median(waiting):.0f} / {max(waiting):.0f} / {waiting[-1]:.0f}"
            rows.append([detector, name, f"{degrees.max():,}", f"{cut:.1%}", f"{started:.0f}", behind])
            rows[-1].append(f"{memory / 1024:.2f}")
            print(rows[-1], waiting, file=sys.stderr)
    header = ["Detector", "Graph", "Largest degree", "Edges cut", "Start, s", "Ticks behind: median / most / last"]
    print_table([*header, "Peak GiB"], rows)
    sample = [*random.choice(size, 24, replace=False), *np.argsort(degrees)[[-1, -10, -100, -1000]]]
    found = model.learned["limits"][sample, 0] / stats.norm.isf(model.learned["levels"][0] / 2)
    print(f"dagfss's worst deviation is {np.abs(found / exact_deviations(model.graph, sample) - 1).max():.2%} out\n")


def large_fit(folder, size=100_000, ticks=2000):
    """`graphcpd fit` with scan, on noise that neighbours share, so that there are peers to learn."""
    graph, random = geometric(size), np.random.default_rng(0)
    mixing, ids = sparse.eye_array(size) - matrices.shift(graph), pyarrow.array(graph.vertices).dictionary_encode()
    schema = pyarrow.schema({"time": pyarrow.int64(), "vertex": ids.type, "value": pyarrow.float32()})
    with pyarrow.parquet.ParquetWriter(folder / "history.parquet", schema, use_dictionary=["time", "vertex"]) as out:
        for first in range(0, ticks, 20):
            values = (mixing @ random.normal(size=(size, 20))).T.astype(np.float32).ravel()
            columns = [np.arange(first, first + 20).repeat(size), pyarrow.concat_arrays([ids] * 20), values]
            out.write_table(pyarrow.table(columns, schema=schema))
    flags = ["--graph", write_edges(folder / "edges.csv", graph), "--tick", 1, "--out", folder / "model"]
    command = [*GRAPHCPD, "fit", folder / "history.parquet", *flags]
    used = {name: run_command(*command, **place) for name, place in checkouts().items()}
    rows = [[name, f"{each.seconds:.0f}", f"{each.mebibytes / 1024:.1f}"] for name, each in used.items()]
    print_table([f"{size:,} sensors, {ticks:,} ticks", "Seconds", "Peak GiB"], rows)
