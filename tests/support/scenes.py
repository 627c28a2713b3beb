"""Graphs and readings that several tests share."""

import json

import networkx as nx
import numpy as np

from benchmarks import noises
from bytewax_graphcpd import Graph


def geometric(size=200, radius=0.13, seed=1):
    graph = nx.random_geometric_graph(size, radius, seed=seed)
    for a, b in graph.edges:
        distance = np.linalg.norm(np.subtract(graph.nodes[a]["pos"], graph.nodes[b]["pos"]))
        graph[a][b]["weight"] = float(np.exp(-((distance / radius) ** 2) * 2))
    return graph


def awkward():
    """Weighted, with two components and an isolated vertex. Vertices 0 to 11 are a ring."""
    graph = nx.disjoint_union_all([nx.cycle_graph(12), nx.barbell_graph(4, 2), nx.empty_graph(1)])
    for number, (a, b) in enumerate(graph.edges):
        graph[a][b]["weight"] = 0.5 + number % 3
    return graph


def shifted(size=23, ticks=330, seed=0, missing=0.0):
    """Unit noise around 50, in which vertices 2 to 5 rise at tick 220 and 13 to 15 fall at tick 270."""
    random = np.random.default_rng(seed)
    values = 50 + random.normal(size=(ticks, size))
    values[220:, 2:6] += 3
    values[270:, 13:16] -= 4
    values[random.random(values.shape) < missing] = np.nan
    return values.round(4)


def items(values, times=None):
    """(vertex, (time, value)) for each value that is present."""
    times = range(len(values)) if times is None else times
    rows = zip(times, values.tolist(), strict=True)
    return [(str(v), (time, value)) for time, row in rows for v, value in enumerate(row) if not np.isnan(value)]


def records(values, times=None):
    return [{"vertex": vertex, "time": time, "value": value} for vertex, (time, value) in items(values, times)]


def write_jsonl(path, rows):
    path.write_text("".join((row if isinstance(row, str) else json.dumps(row)) + "\n" for row in rows))
    return path


def write_edges(path, graph):
    edges = [f"{vertex},," for vertex in graph] + [f"{a},{b},{w}" for a, b, w in graph.edges(data="weight", default=1)]
    path.write_text("\n".join(["source,target,weight", *edges]) + "\n")
    return path


def intricate():
    """A history of 1,000 ticks on `awkward`, and 330 more with changes and faults.

    It needs every part of a baseline: a season, peers, a memory, restless spells and holes.
    """
    graph = Graph.from_networkx(awkward())
    random = np.random.default_rng(0)
    noise = noises.correlated(random, graph, 1330) + noises.autoregressive(random, graph, 1330) / 2
    values = (
        50 + 3 * np.sin(np.arange(1330) * np.pi / 12)[:, None] + noise * (1 + (np.arange(1330) // 70 % 3 == 0))[:, None]
    )
    values[1100:1160, 2:6] += 9
    values[1270:, 13:16] -= 400
    values[1200:1240, 8], values[1040:1070, 19] = np.nan, values[1039, 19]
    values[random.random(values.shape) < 0.01] = np.nan
    return np.split(values.round(4), [1000])
