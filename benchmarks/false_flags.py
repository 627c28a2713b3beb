"""The share of ticks with any daGFSS flag on white noise, as a multiple of alpha."""

import argparse

import networkx as nx
import numpy as np

from benchmarks.common import community_graph, print_table
from bytewax_graphcpd import Graph, configure, run

ALPHA, WARM_UP = 0.01, 100


def share(graph, values, **settings):
    scores = run(configure(graph, "dagfss", sigma=1, alpha=ALPHA, **settings), values).scores
    return f"{(scores[WARM_UP:] >= 1).any(axis=1).mean() / ALPHA:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=200_000)
    ticks, random = parser.parse_args().ticks + WARM_UP, np.random.default_rng(0)
    graphs = {
        "community, 250": community_graph()[0],
        "grid, 15 × 15": nx.grid_2d_graph(15, 15),
        "weighted geometric, 200": Graph.from_coordinates(range(200), random.random((200, 2)), neighbours=8),
    }
    rows = []
    for name, graph in graphs.items():
        values = 101_325 + random.normal(size=(ticks, len(graph)))
        holes, silent = np.where(random.random(values.shape) < 0.05, np.nan, values), values.copy()
        silent[ticks // 100 :, 0] = np.nan
        others = [share(graph, values, statistic=statistic) for statistic in ("norm", "independent", "central")]
        rows.append([name, *(share(graph, case) for case in (values, holes, silent)), *others])
    print_table(["Graph", "coherent", "5% missing", "one silent", "norm", "independent", "central"], rows)


if __name__ == "__main__":
    main()
