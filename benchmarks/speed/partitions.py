"""The partitioner for platforms without METIS, beside METIS."""

import time
from importlib.util import find_spec

import networkx as nx
import numpy as np

from benchmarks.common import print_table
from benchmarks.speed.measuring import geometric
from bytewax_graphcpd import Graph
from bytewax_graphcpd.graph.bisection import bisect
from bytewax_graphcpd.graph.shards import partition


def graphs():
    yield "Nearest neighbours", geometric(20_000)
    yield "Grid", Graph.from_networkx(nx.grid_2d_graph(100, 100))
    yield "Pipes: a tree with some loops", pipes(10_000)
    yield "Communities", Graph.from_networkx(nx.planted_partition_graph(40, 50, 0.2, 0.001, seed=0))
    yield "Hubs", Graph.from_networkx(nx.barabasi_albert_graph(5000, 2, seed=0))


def pipes(size):
    streets = nx.from_scipy_sparse_array(geometric(size).weights)
    random = np.random.default_rng(0)
    nx.set_edge_attributes(streets, {edge: random.random() for edge in streets.edges}, "weight")
    network = nx.minimum_spanning_tree(streets)
    network.add_edges_from(edge for edge in streets.edges if random.random() < 0.05)
    return Graph.from_networkx(network)


def measure(graph, divide, *arguments):
    """The share of edges cut, the largest piece over the mean, and the seconds of CPU."""
    start, edges = time.process_time(), graph.weights.tocoo()
    labels = divide(*arguments)
    taken, sizes = time.process_time() - start, np.bincount(labels)
    return (labels[edges.row] != labels[edges.col]).mean(), sizes.max() / sizes.mean(), taken


def partitions(_):
    if not find_spec("pymetis"):
        print("This needs pymetis.\n")
        return
    rows = []
    for name, graph in graphs():
        for pieces in 4, len(graph) // 16:
            ours, metis = measure(graph, bisect, graph.weights, pieces), measure(graph, partition, graph, pieces)
            cuts = f"{ours[0]:.2%}", f"{metis[0]:.2%}", f"{ours[0] / metis[0]:.2f}"
            rows.append([name, f"{pieces:,}", *cuts, f"{ours[1]:.2f}", f"{metis[1]:.2f}", f"{ours[2] / metis[2]:.0f}"])
    header = ["Graph", "Pieces", "Edges cut", "By METIS", "Ratio", "Largest ÷ mean", "By METIS", "Time ÷ METIS's"]
    print_table(header, rows)
