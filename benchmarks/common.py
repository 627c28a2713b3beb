"""What the benchmarks share."""

import argparse
import csv
import os
from pathlib import Path

import numpy as np

from bytewax_graphcpd.connectors import read_graph
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.detectors.registry import BUILT_IN

DATA = Path(os.environ.get("GRAPHCPD_DATA", Path(__file__).parents[2] / "shared/data"))
ON_BASELINE = [detector.name for detector in BUILT_IN if issubclass(detector, BaselineDetector)]


def community_graph():
    """The graph of the daGFSS paper, and each vertex's community."""
    graph = read_graph(DATA / "community250/graph.graphml")
    with (DATA / "community250/communities.csv").open() as file:
        community = {row["vertex"]: int(row["community"]) for row in csv.DictReader(file)}
    return graph, np.array([community[vertex] for vertex in graph.vertices])


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(description, option, default, parts):
    """Runs those named on the command line, or else all. Each gets the value of the one numeric `option`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument(f"--{option}", type=int, default=default)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](getattr(arguments, option))


def in_alarm(events, times):
    """Whether an incident of any type is open at each of these dates."""
    depth = np.zeros(len(times), dtype=int)
    for event in events:
        depth[times >= np.datetime64(event["time"][:-1])] += {"open": 1, "update": 0, "close": -1}[event["state"]]
    return depth > 0
