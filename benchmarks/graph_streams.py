"""Zambon, Alippi and Livi's Table II on the IAM graphs, and the speed of the embedding."""

import gzip
import json
import math
import time
from collections import Counter
from functools import cache

import numpy as np

from benchmarks.common import DATA, print_table, run_parts
from bytewax_graphcpd.detectors.graph_stream import density
from bytewax_graphcpd.detectors.graph_stream.embeddings import ByEditDistance, ByFeature, k_centres
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.graph_stream.window_cusum import Normal, WindowCusum
from bytewax_graphcpd.records.attributed import Attributed

RUN_LENGTH = 200
ROWS = [
    ("L-D2", "letter-high", "AE", "FH", 4, 5, "1.00 / 189 / 26"),
    ("L-D5", "letter-high", "AEFHI", "KLMNT", 8, 25, "0.99 / 175 / 10"),
    ("AIDS", "aids", "i", "a", 4, 5, "1.00 / 175 / 1"),
    ("MUT", "mutagenicity", ["nonmutagen"], ["mutagen"], 8, 25, "0.92 / 42 / 15"),
    ("MUT", "mutagenicity", ["nonmutagen"], ["mutagen"], 8, 125, "1.00 / 112 / 2"),
]


@cache
def dataset(name):
    with gzip.open(DATA / f"iam/{name}.jsonl.gz") as file:
        rows = [json.loads(line) for line in file]
    return np.array([row["label"] for row in rows]), [Attributed.parse(row["graph"]) for row in rows]


def paper_distance(name):
    """The paper's costs: a valence is a category."""
    return GraphStream(edge_attributes=None if name == "letter-high" else "valence:category").edit_distance(
        dataset(name)[1]
    )


class Collection:
    """The graphs before the change and then those after it, with their distances cached."""

    def __init__(self, name, before, after):
        (labels, graphs), self.distance = dataset(name), paper_distance(name)
        parts = [np.flatnonzero(np.isin(labels, list(classes))) for classes in (before, after)]
        self.graphs, self.nominal = [graphs[number] for number in np.concatenate(parts)], len(parts[0])
        self._bundles, self._columns = self.distance.bundles(self.graphs), {}
        # Each pair is measured in one direction only.
        self.among, done = np.zeros((self.nominal,) * 2), 0
        singles = [self.distance.bundle([graph]) for graph in self.graphs[: self.nominal]]
        for bundle in self.distance.bundles(self.graphs[: self.nominal]):
            rows = slice(done, done := done + len(bundle.starts) - 1)
            self.among[rows, :done] = np.column_stack([self.distance.to(bundle, one) for one in singles[:done]])
        self.among = np.tril(self.among) + np.tril(self.among).T

    def to(self, prototype):
        if prototype not in self._columns:
            one = self.distance.bundle([self.graphs[prototype]])
            self._columns[prototype] = np.concatenate([self.distance.to(bundle, one) for bundle in self._bundles])
        return self._columns[prototype]


def gaps(vectors, nominal, window, method, seed):
    """The mean gap between alarms before the change and after it, in windows."""
    random = np.random.default_rng(seed)
    normal = Normal.of(vectors[random.integers(nominal, size=1000)], window, RUN_LENGTH, method, random)
    watch, found, vectors = WindowCusum(normal, window=1, state={}), [], normal.clipped(vectors)
    for low, high, windows in [(0, nominal, 20 * RUN_LENGTH), (nominal, len(vectors), 12 * RUN_LENGTH)]:
        means = vectors[random.integers(low, high, size=(windows, window))].mean(axis=1)
        alarms = [number for number, mean in enumerate(means, 1) if watch.push(number, mean).score >= 1]
        found.append(alarms[-1] / len(alarms) if alarms else windows)
        if low and not alarms:
            found[-1] = math.inf
    return found


def summary(runs):
    before, after = np.array(runs).T
    delays = after[np.isfinite(after)]
    return f"{(after < before).mean():.2f} / {before.mean():.0f} / {delays.mean():.0f}", np.median(before)


def table(runs):
    collection, rows = cache(lambda name, *classes: Collection(name, *classes)), []
    for label, name, before, after, count, window, paper in ROWS:
        graphs = collection(name, tuple(before), tuple(after))
        features = {feature: ByFeature(feature)(graphs.graphs) for feature in ("density", "spectral-gap")}
        found = {method: [] for method in ("resampled", "chi-square", *features)}
        for seed in range(runs):
            random = np.random.default_rng([seed, 1])
            drawn = random.integers(graphs.nominal, size=300)
            prototypes = drawn[k_centres(graphs.among[np.ix_(drawn, drawn)], count, random)]
            vectors = np.column_stack([graphs.to(prototype) for prototype in prototypes])
            for method in ("resampled", "chi-square"):
                found[method].append(gaps(vectors, graphs.nominal, window, method, seed))
            for feature, values in features.items():
                found[feature].append(gaps(values, graphs.nominal, window, "resampled", seed))
        cells = [summary(each) for each in found.values()]
        rows.append([label, f"{count}, {window}", paper, cells[0][0], f"{cells[0][1]:.0f}", *(c for c, _ in cells[1:])])
    print_table(["Experiment", "M, n", "Paper", "Resampled", "Its median ARL₀", "χ²", "Density", "Spectral gap"], rows)


def plain_costs(first, second):
    """`EditDistance.matching_costs` for molecules, in plain Python. Each graph is a list of (symbol, valences)."""
    costs = []
    for symbol, star in first:
        costs.append(row := [])
        for other_symbol, other_star in second:
            degrees = sum(star.values()), sum(other_star.values())
            edges = max(degrees) - sum(min(count, other_star.get(kind, 0)) for kind, count in star.items())
            row.append((symbol != other_symbol) - 2 + (edges - sum(degrees)) / 2)
    return costs


def stars(graph):
    around = [Counter() for _ in graph.nodes]
    for ends, attributes in graph.arcs(directed=False).items():
        for end in ends:
            around[end][attributes["valence"]] += 1
    return [(node["symbol"], dict(star)) for node, star in zip(graph.nodes, around, strict=True)]


def speed():
    """The whole embedding, against only building the cost matrices."""
    graphs, distance, random, rows = dataset("aids")[1], paper_distance("aids"), np.random.default_rng(0), []
    drawn = [graphs[number] for number in random.choice(len(graphs), 300, replace=False)]
    among = ByEditDistance(distance, drawn)(drawn)
    for count in (4, 8):
        prototypes = [drawn[number] for number in k_centres(among, count, random)]
        embedding, others, times = ByEditDistance(distance, prototypes), list(map(stars, prototypes)), []
        for graph in graphs[:20]:
            ours = distance.matching_costs(distance.bundle([graph]), distance.bundle(prototypes[:1]))
            np.testing.assert_allclose(np.sort(ours, None), np.sort(plain_costs(stars(graph), others[0]), None))
        for _ in range(3):
            start = time.perf_counter()
            embedding(graphs)
            middle = time.perf_counter()
            for graph in map(stars, graphs):
                [plain_costs(graph, other) for other in others]
            times.append([middle - start, time.perf_counter() - middle])
        ours, plain = np.median(times, axis=0)
        rows.append([count, f"{len(graphs) / ours:,.0f}", f"{len(graphs) / plain:,.0f}", f"{plain / ours:.1f}"])
    print_table(["Prototypes", "Embedded a second", "Plain cost matrices a second", "Ratio"], rows)


def auc(low, high):
    """The chance that one of `high` outranks one of `low`."""
    return float((np.sign(np.subtract.outer(high, low)).mean() + 1) / 2)


def outlier_aucs(inliers, outliers, seed):
    """Of the median of means and of a plain estimate, with 10% of outliers among 1,000. The plain one gets the best
    of five bandwidths in hindsight."""
    random = np.random.default_rng(seed)
    (inliers, new_inliers), (outliers, new_outliers) = (
        np.array_split(random.permutation(a), 2) for a in (inliers, outliers)
    )
    sample = np.vstack([random.choice(inliers, 900), random.choice(outliers, 100)])
    normal = Normal.of(sample, 5, RUN_LENGTH, "chi-square", random)
    tests = [each[:400] for each in (new_inliers, new_outliers)]
    plain = [
        auc(*(density.outlyingness(each, sample[None], factor * normal.bandwidth) for each in tests))
        for factor in (0.25, 0.5, 1, 2, 4)
    ]
    return auc(*(normal.outlier_scores(each[:400]) for each in (new_inliers, new_outliers))), plain[2], max(plain)


def outliers(runs=10):
    rows = []
    for label, name, usual, odd in [
        ("AIDS: inactive, with active", "aids", "i", "a"),
        ("Letters: L, with E", "letter-high", "L", "E"),
        ("Letters: A E, with F H", "letter-high", "AE", "FH"),
        ("Letters: A E, with Z", "letter-high", "AE", "Z"),
    ]:
        labels, graphs = dataset(name)
        parts = [[graphs[n] for n in np.flatnonzero(np.isin(labels, list(classes)))] for classes in (usual, odd)]
        drawn, distance = parts[0][:: len(parts[0]) // 100], paper_distance(name)
        chosen = k_centres(ByEditDistance(distance, drawn)(drawn), 8, np.random.default_rng(0))
        vectors = list(map(ByEditDistance(distance, [drawn[number] for number in chosen]), parts))
        rows.append([label, *np.mean([outlier_aucs(*vectors, seed) for seed in range(runs)], axis=0).round(3)])
    random = np.random.default_rng(0)
    vectors = random.normal(size=(2000, 4)), 2 + 0.3 * random.normal(size=(800, 4))
    rows.append(
        ["Normal, with a tight cluster", *np.mean([outlier_aucs(*vectors, s) for s in range(runs)], 0).round(3)]
    )
    print_table(["Sample", "Median of means", "Plain, same bandwidth", "Plain, best bandwidth"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "runs", 100, {"table": table, "speed": lambda _: speed(), "outliers": lambda _: outliers()})
