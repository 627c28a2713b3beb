"""`scan` in the paper's experiment, beside an oracle: a CUSUM that is told the changed vertices and the shift's size.

The same is done for a single vertex and for a disc in a geometric graph. `scan` is fitted on a change-free history.
Both thresholds are set for a false-alarm probability of 0.05, as in benchmarks.paper.
"""

import argparse

import numpy as np

from benchmarks.common import community_graph, print_table
from benchmarks.paper import SIGMA, Trials
from bytewax_graphcpd import Graph, fit, run


def oracle(means, changed, shift):
    def sums(values):
        gains = shift / SIGMA**2 * ((values - means)[:, changed] - shift / 2).sum(axis=1)
        walk = np.append(0, gains.cumsum())
        return (walk - np.minimum.accumulate(walk))[1:]

    return sums


def compare(name, graph, means, changed, shift, arguments):
    history = means + SIGMA * np.random.default_rng(arguments.seed).normal(size=(arguments.history, len(graph)))
    model = fit(history, graph)
    rivals = lambda values: run(model, values).scores.max(axis=1), oracle(means, changed, shift)
    outcomes = [Trials(rival, means, changed, arguments.runs, arguments.seed, shift).outcome(0.05) for rival in rivals]
    (detected, delay), (_, best) = outcomes
    return [name, f"{detected:.3f}", f"{delay:.1f}", f"{best:.1f}", f"{delay / best:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--history", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    graph, community = community_graph()
    points = np.random.default_rng(arguments.seed).random((250, 2))
    disc = np.linalg.norm(points - 0.5, axis=1).argsort().argsort() < 20
    # Each shift has the same size in total, so the oracle's task is the same.
    cases = [
        ("community of 38, +0.5", graph, community, community == 3, 0.5),
        ("one vertex, +3.08", graph, community, np.arange(250) == 100, 0.5 * np.sqrt(38)),
        ("disc of 20, +0.69", Graph.from_coordinates(range(250), points), np.zeros(250), disc, 0.5 * np.sqrt(38 / 20)),
    ]
    rows = [compare(*case, arguments) for case in cases]
    print_table(["Change", "Detected", "Mean delay", "Oracle's delay", "Ratio"], rows)


if __name__ == "__main__":
    main()
