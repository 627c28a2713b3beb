"""Graphs learned from smooth signals, from Molene, and from 2,000 sensors."""

import copy
import time
import warnings

import numpy as np
from scipy.spatial.distance import squareform
from sklearn.covariance import GraphicalLassoCV, graphical_lasso
from sklearn.exceptions import ConvergenceWarning

from benchmarks.common import print_table, run_parts
from benchmarks.molene import INTERVAL, SIZES, TRAINED, Month
from benchmarks.smooth_signals import random_weights, smooth_signals
from benchmarks.speed.measuring import geometric
from bytewax_graphcpd import fit, learn
from bytewax_graphcpd.learning.methods import METHODS
from bytewax_graphcpd.learning.selection import ranked, scatter_of

PUBLISHED = {
    "igl-3sr": {20: (0.97, 0.94, 60), 50: (0.90, 0.81, 1020), 100: (0.73, 0.62, 3000)},
    "fgl-3sr": {20: (0.97, 0.82, 10), 50: (0.81, 0.76, 40), 100: (0.64, 0.59, 120)},
}
FAMILIES = "geometric", "erdos-renyi"


def f1(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def f1_at_best_cut(weights, truth):
    hits = truth[ranked(weights)].cumsum()
    return (2 * hits / (np.arange(1, len(truth) + 1) + truth.sum())).max()


def spectral_cell(name, signals, truth):
    """F1 with the parameters and the cut-off picked against the truth, F1 with the automatic ones, and their time."""
    scatter, start = scatter_of(signals - signals.mean(axis=0)), time.perf_counter()
    weights = learn(signals, name).weights.toarray()
    taken = time.perf_counter() - start
    assert (weights >= 0).all() and np.allclose(weights, weights.T) and np.isclose(weights.sum(), len(weights))
    picked = max(f1_at_best_cut(candidate(scatter), truth) for candidate in METHODS[name]().candidates())
    return picked, f1(squareform(weights) > 0, truth), taken


def lasso_cell(signals, truth):
    signals, upper = signals / signals.std(), np.triu_indices(signals.shape[1], 1)
    with warnings.catch_warnings(action="ignore", category=(ConvergenceWarning)):
        fits = [graphical_lasso(np.cov(signals.T), alpha, max_iter=10)[1] for alpha in (0.01, 0.03, 0.1)]
        automatic = GraphicalLassoCV(alphas=[0.02, 0.04, 0.08, 0.16], cv=2, max_iter=10).fit(signals).precision_
    return max(f1_at_best_cut(-each[upper], truth) for each in fits), f1(automatic[upper] < 0, truth)


def table(seeds):
    rows = []
    for size in (20, 50, 100):
        for number, family in enumerate(FAMILIES):
            found = []
            for seed in range(seeds):
                weights = random_weights(random := np.random.default_rng(seed), size, family)
                signals, truth = smooth_signals(random, weights), squareform(weights) > 0
                cells = [figure for name in PUBLISHED for figure in spectral_cell(name, signals, truth)]
                others = (
                    squareform(learn(signals, name).weights.toarray()) > 0 for name in ("smoothness", "regression")
                )
                found.append([*cells, *lasso_cell(signals, truth), *(f1(each, truth) for each in others)])
            means, row = np.mean(found, axis=0), [size, family]
            for published, (picked, automatic, taken) in zip(PUBLISHED.values(), means[:6].reshape(2, 3), strict=True):
                row += [
                    f"{published[size][number]:.2f} / {picked:.3f} / {automatic:.3f}",
                    f"{published[size][2] / taken:,.0f}",
                ]
            rows.append([*row, f"{means[6]:.2f} / {means[7]:.2f}", f"{means[8]:.2f}", f"{means[9]:.2f}"])
    header = ["IGL-3SR", "Times quicker", "FGL-3SR", "Times quicker", "Graphical lasso", "smoothness", "regression"]
    print_table(["N", "Graph", *header], rows)


def north_and_south(graph, latitudes):
    """The share of stations that the best parallel puts on the side of their spectral cluster."""
    weights = graph.weights.toarray()
    degrees = weights.sum(axis=1)
    sides = np.linalg.eigh(weights / np.sqrt(np.outer(degrees, degrees)))[1][:, -2] > 0
    agreement = (sides == (latitudes >= latitudes[:, None])).mean(axis=1)
    return np.maximum(agreement, 1 - agreement).max(), min(sides.sum(), (~sides).sum())


def molene(trials=400):
    """Graphs are learned from the hours that `scan` is fitted on."""
    month, rows = Month(), []
    graphs = {name: learn(month.values[:TRAINED], name, vertices=month.graph.vertices) for name in METHODS}
    for name, graph in ({"coordinates": month.graph} | graphs).items():
        trial = copy.copy(month)
        trial.model = fit(month.values[:TRAINED], graph, times=month.times[:TRAINED], false_alarm_every=INTERVAL)
        share, smaller = north_and_south(graph, month.places[:, 0])
        row = [name, graph.weights.nnz // 2, f"{smaller} and {32 - smaller}", f"{32 * share:.0f}", trial.unchanged()[0]]
        if name in ("coordinates", "smoothness"):
            row += [f"{np.mean([trial.located(*t) for t in trial.trials(size, trials, 1)]):.2f}" for size in SIZES]
        rows.append([*row, "", ""][:7])
    header = ["Graph", "Edges", "Clusters", "Stations on their side", "Incidents without a shift"]
    print_table([*header, *(f"Found at {size} K" for size in SIZES)], rows)


def large(size=2000, ticks=5000):
    graph = geometric(size)
    weights = graph.weights.toarray() * size / graph.weights.sum()
    signals, start = smooth_signals(np.random.default_rng(1), weights, ticks), time.perf_counter()
    found = learn(signals).weights.toarray()
    taken = time.perf_counter() - start
    print_table(
        ["Vertices", "Ticks", "Seconds", "F1"], [[size, ticks, f"{taken:.0f}", f"{f1(found > 0, weights > 0):.2f}"]]
    )


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 10, {"table": table, "molene": lambda _: molene(), "large": lambda _: large()})
