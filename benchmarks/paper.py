"""The experiment of Ferrari, Richard and Verduci, for daGFSS's four statistics.

Community k has mean k, the noise has variance 7, and community 3 rises by 0.5 at tick 400 of 512.
A run has a false alarm if its change-free copy crosses the threshold from tick 300 on.
"""

import argparse
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.common import community_graph, print_table
from bytewax_graphcpd import configure, run

TICKS, WATCHED_FROM, CHANGE, SIGMA, SHIFT = 512, 300, 400, np.sqrt(7), 0.5
FALSE_ALARMS = np.geomspace(0.005, 0.8, 30)


class Trials:
    """The largest score at each tick of each run, with and without the change."""

    def __init__(self, top_scores, means, changed, runs, seed, shift=SHIFT):
        self.means, self.changed, self.seed, self.shift = means, changed, seed, shift
        self.quiet = np.array([top_scores(self.values(n, changing=False))[WATCHED_FROM:].max() for n in range(runs)])
        self.after = np.array([top_scores(self.values(n))[CHANGE:] for n in range(runs)])

    def values(self, number, changing=True):
        values = self.means + SIGMA * np.random.default_rng([self.seed, number]).normal(size=(TICKS, len(self.means)))
        values[CHANGE:, self.changed] += self.shift * changing
        return values

    def threshold(self, false_alarms):
        return np.quantile(self.quiet, 1 - false_alarms)

    def outcome(self, false_alarms):
        """The share of changes detected, and their mean delay in ticks."""
        crossed = self.after >= self.threshold(false_alarms)
        detected = crossed.any(axis=1)
        return detected.mean(), crossed.argmax(axis=1)[detected].mean() if detected.any() else np.nan


def top_scores_of(model):
    return lambda values: np.fmax.reduce(run(model, values).scores, axis=1)


def share_located(model, trials):
    """Of the detections at 5% false alarms, those whose first event has its peak in the changed vertices."""
    threshold = trials.threshold(0.05)
    model = replace(
        model, learned=model.learned | {"limits": model.learned["limits"] * threshold}, muted_through=CHANGE - 1
    )
    runs = (run(model, trials.values(n)).events for n in range(len(trials.after)))
    return np.mean([trials.changed[model.graph.index[events[0]["peak"]]] for events in runs if events])


def plot(results, path):
    figure, (roc, delay) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, trials in results.items():
        detected, delays = np.transpose([trials.outcome(rate) for rate in FALSE_ALARMS])
        roc.semilogx(FALSE_ALARMS, detected, label=name)
        delay.semilogx(FALSE_ALARMS, delays)
    for axes, label in ((roc, "Share of changes detected"), (delay, "Mean delay of those detected (ticks)")):
        axes.set(xlabel="False-alarm probability", ylabel=label, ylim=0)
        axes.axvline(0.05, color="grey", linestyle=":")
    figure.legend(loc="outside upper center", ncols=len(results), frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", default="docs/paper-experiment.png")
    arguments = parser.parse_args()
    graph, community = community_graph()
    results, rows = {}, []
    for statistic in ("coherent", "norm", "independent", "central"):
        model = configure(graph, "dagfss", sigma=SIGMA, statistic=statistic)
        trials = Trials(top_scores_of(model), community, community == 3, arguments.runs, arguments.seed)
        detected, delay = trials.outcome(0.05)
        results[statistic] = trials
        rows.append([statistic, f"{detected:.3f}", f"{delay:.1f}", f"{share_located(model, trials):.3f}"])
    print_table(["Statistic", "Detected", "Mean delay", "Peak in the community"], rows)
    plot(results, arguments.plot)


if __name__ == "__main__":
    main()
