"""Prints every ratio. Name some parts to run only those."""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.speed import (
    files,
    hosts,
    key_per_vertex,
    measuring,
    million,
    partitions,
    payloads,
    processes,
    scale,
    single_rows,
    soak,
    start_up,
    topics,
)

PARTS = {
    "start": start_up.start_up,
    "files": files.formats,
    "devices": files.devices,
    "payloads": payloads.payloads,
    "vertex": key_per_vertex.key_per_vertex,
    "rows": single_rows.single_rows,
    "processes": processes.processes,
    "kafka": topics.throughput,
    "frames": topics.frames,
    "latency": topics.latency,
    "idle": topics.idle,
    "growth": scale.growth,
    "million": million.million,
    "fit": scale.large_fit,
    "partitions": partitions.partitions,
    "hosts": hosts.memory,
    "soak": soak.soak,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--release", type=Path, help="A checkout of the last release, to compare with")
    parser.add_argument("--quix", type=Path, help="A Python that has quixstreams, which pins an older confluent-kafka")
    arguments = parser.parse_args()
    measuring.RELEASE = arguments.release and arguments.release.resolve()
    measuring.QUIX = arguments.quix
    for name in arguments.parts or PARTS:
        print(f"## {name}\n", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(scratch))
