"""The chance that a station hears a message, given its pattern. Each kind is stored as plain arrays."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import expit

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, column_chunks
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.detectors.reception.patterns import MOST_PREDICTORS, as_bits
from bytewax_graphcpd.learning.logistic import fit_logistic

_RIDGE = 0.3
_TREES, _LEAF = 30, 10


class Regression(Protocol):
    """A way to predict whether a station hears a message."""

    def fit(self, patterns: Ints, heard: Mask, width: int) -> Learned:
        """Fit one station, which has `width` predictors."""

    def combine(self, stations: Sequence[Learned]) -> Learned:
        """Return the arrays of several stations as one set."""

    def predict(self, learned: Learned, stations: Ints, patterns: Ints) -> Floats:
        """Return a probability for each pair, which does not depend on the others."""


def _features(patterns: Ints, width: int) -> Floats:
    """Return a constant, the log and the inverse of how many heard, which tell a strong sender, and who heard."""
    counts = np.maximum(np.bitwise_count(patterns), 1).astype(float)
    return np.column_stack([np.ones(len(patterns)), np.log(counts), 1 / counts, as_bits(patterns, width)])


class Logistic:
    """A logistic regression with a slight ridge, on the distinct patterns."""

    def fit(self, patterns: Ints, heard: Mask, width: int) -> Learned:
        distinct, which, counts = np.unique(patterns, return_inverse=True, return_counts=True)
        hits = np.bincount(which, heard, len(distinct)).astype(float)
        weights, _ = fit_logistic(_features(distinct, width), hits, counts.astype(float), _RIDGE)
        return {"weights": np.pad(weights, (0, MOST_PREDICTORS - width))[None]}

    def combine(self, stations: Sequence[Learned]) -> Learned:
        return {"weights": np.vstack([station["weights"] for station in stations])}

    def predict(self, learned: Learned, stations: Ints, patterns: Ints) -> Floats:
        weights, counts = learned["weights"], np.maximum(np.bitwise_count(patterns), 1).astype(float)
        odds = weights[stations, 0] + weights[stations, 1] * np.log(counts) + weights[stations, 2] / counts
        rows, left = np.flatnonzero(patterns), patterns[patterns != 0]
        while len(rows):
            lowest = left & -left
            odds[rows] += weights[stations[rows], 3 + np.bitwise_count(lowest - 1)]
            rows, left = rows[left != lowest], (left ^ lowest)[left != lowest]
        return expit(odds)


class Forest:
    """A random forest, grown by scikit-learn and walked without it. A leaf is its own child."""

    def fit(self, patterns: Ints, heard: Mask, width: int) -> Learned:
        grower = require("sklearn.ensemble", "forest", "regression=forest").RandomForestRegressor
        if not len(patterns):
            patterns, heard = np.zeros(2, dtype=np.int64), np.array([False, True])
        forest = grower(_TREES, min_samples_leaf=_LEAF, max_features=0.33, random_state=0)
        trees = []
        for grown in forest.fit(as_bits(patterns, max(width, 1)), heard).estimators_:
            tree, own = grown.tree_, np.arange(grown.tree_.node_count)[:, None]
            children = np.column_stack([tree.children_left, tree.children_right])
            nodes = {"children": np.where(children < 0, own, children), "bits": np.maximum(tree.feature, 0)}
            trees.append(nodes | {"chances": tree.value[:, 0, 0], "roots": np.zeros((1, 1), dtype=np.int64)})
        joined = self.combine(trees)
        return joined | {"roots": joined["roots"].T}

    def combine(self, stations: Sequence[Learned]) -> Learned:
        shifted = list(zip(stations, np.cumsum([0, *(len(each["bits"]) for each in stations)]), strict=False))
        return {
            "roots": np.vstack([each["roots"] + start for each, start in shifted]),
            "children": np.vstack([each["children"] + start for each, start in shifted]).astype(np.int32),
            "bits": np.concatenate([each["bits"] for each in stations]).astype(np.int8),
            "chances": np.concatenate([each["chances"] for each in stations]).astype(np.float32),
        }

    def predict(self, learned: Learned, stations: Ints, patterns: Ints) -> Floats:
        chances = np.empty(len(stations))
        for rows in column_chunks((_TREES, len(stations)), 2**16):
            nodes, bits = learned["roots"][stations[rows]], patterns[rows, None]
            while ((below := learned["children"][nodes, (bits >> learned["bits"][nodes]) & 1]) != nodes).any():
                nodes = below
            chances[rows] = learned["chances"][nodes].astype(float).mean(axis=1)
        return chances


REGRESSIONS: dict[str, Regression] = {"logistic": Logistic(), "forest": Forest()}
