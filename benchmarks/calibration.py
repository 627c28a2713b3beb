"""The measured time between false incidents, as a multiple of the interval asked for.

Each cell is the least, the median and the most over several graphs and seeds. Each run fits 5,000 ticks.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np

from benchmarks.common import ON_BASELINE, print_table
from benchmarks.noises import NOISES
from bytewax_graphcpd import Graph, fit, run

HISTORY, INTERVAL = 5000, 1000


def graph_for(seed):
    match seed % 4:
        case 0:
            return Graph.from_coordinates(range(100), np.random.default_rng(seed).random((100, 2)))
        case 1:
            return Graph.from_networkx(nx.grid_2d_graph(8, 8))
        case 2:
            return Graph.from_networkx(nx.random_partition_graph([20] * 4, 0.4, 0.01, seed=seed))
    return Graph.from_networkx(nx.barabasi_albert_graph(40, 2, seed=seed))


def measured_interval(detector, noise, seed, ticks):
    graph = graph_for(seed)
    values = NOISES[noise](np.random.default_rng(seed), graph, HISTORY + ticks)
    model = fit(values[:HISTORY], graph, detector, false_alarm_every=INTERVAL)
    events = run(model, values[HISTORY:], times=np.arange(HISTORY, HISTORY + ticks)).events
    return ticks / INTERVAL / max(1, sum(event["state"] == "open" for event in events))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detectors", nargs="+", default=list(ON_BASELINE))
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 108), metavar=("FROM", "TO"))
    parser.add_argument("--ticks", type=int, default=60_000)
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor() as pool:
        for detector in arguments.detectors:
            rows.append([detector])
            for noise in NOISES:
                runs = [
                    pool.submit(measured_interval, detector, noise, s, arguments.ticks) for s in range(*arguments.seeds)
                ]
                rows[-1].append(" / ".join(f"{q:.2f}" for q in np.quantile([r.result() for r in runs], [0, 0.5, 1])))
    print_table(["Detector", *NOISES], rows)


if __name__ == "__main__":
    main()
