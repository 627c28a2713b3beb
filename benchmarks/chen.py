"""The experiment of Chen, Mao, Ling and Gu: G(100, 0.3), noise of deviation 0.2, and a change of norm 1."""

import argparse

import networkx as nx
import numpy as np
from scipy import stats

from benchmarks.common import print_table
from bytewax_graphcpd import configure, run

SIZE, SIGMA, DRIFT = 100, 0.2, 1.0
GRAPH = nx.gnp_random_graph(SIZE, 0.3, seed=0)
VARIANTS = {
    "cusum, no band": ("cusum", {"drift": DRIFT}, np.arange(40, 161, 24)),
    "cusum, band of 10": ("cusum", {"drift": DRIFT, "band": 10}, np.arange(40, 161, 24)),
    "consensus-cusum": ("consensus-cusum", {"drift": 0.1}, np.linspace(3.5, 5.5, 6)),
}


def sums(detector, settings, values):
    """The statistic at each tick, read off a threshold too high to reach."""
    model = configure(GRAPH, detector, sigma=SIGMA, mean=0, settle="never", threshold=1e9, **settings)
    return lambda: run(model, values()).scores.max(axis=1) * 1e9


def mean_passage(path, thresholds, runs):
    """The mean number of ticks to each threshold. A run that ends short of one counts as exposure only."""
    crossed = np.array([path()[:, None] >= thresholds for _ in range(runs)])
    passages = crossed.any(axis=1).sum(axis=0)
    return np.where(crossed.any(axis=1), crossed.argmax(axis=1) + 1, crossed.shape[1]).sum(axis=0) / passages


def experiment(detector, settings, thresholds, runs, ticks=8000):
    """The thresholds' mean run lengths without a change, their mean delays, and the delays by the formula."""
    random = np.random.default_rng(0)
    smooth = np.linalg.eigh(nx.laplacian_matrix(GRAPH).toarray())[1][:, : settings.get("band", 0)]
    change = random.normal(size=SIZE)
    change /= np.linalg.norm(change)
    mean_score = (1 - np.sum((change @ smooth) ** 2)) / (2 * SIGMA**2) - DRIFT
    quiet = sums(detector, settings, lambda: SIGMA * random.normal(size=(ticks, SIZE)))
    changed = sums(detector, settings, lambda: change + SIGMA * random.normal(size=(200, SIZE)))
    return mean_passage(quiet, thresholds, runs), mean_passage(changed, thresholds, 3 * runs), thresholds / mean_score


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs, rows = parser.parse_args().runs, []
    for name, (detector, settings, thresholds) in VARIANTS.items():
        lengths, delays, formula = experiment(detector, settings, thresholds, runs)
        straight = [f"{stats.linregress(thresholds, y).rvalue ** 2:.4f}" for y in (np.log(lengths), delays)]
        ratio = f"{delays[-1] / formula[-1]:.2f}" if detector == "cusum" else "–"
        rows.append(
            [
                name,
                f"{thresholds[0]:g} to {thresholds[-1]:g}",
                f"{lengths[0]:.0f} to {lengths[-1]:.0f}",
                *straight,
                ratio,
            ]
        )
    print_table(["Detector", "Thresholds", "ARL₀", "R² of log ARL₀", "R² of delay", "Last delay ÷ formula"], rows)


if __name__ == "__main__":
    main()
