"""Picks the parameters and the edge cut-off of a spectral method by the likelihood of signals that it did not see."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy
from scipy.sparse.csgraph import minimum_spanning_tree

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask

log = logging.getLogger(__name__)

Candidate: TypeAlias = Callable[[Floats], Floats]
"""From a scatter matrix to the weight of each pair."""

_HELD_OUT_STRETCHES, _CUTS = 20, 25
_SLACK = 0.1
_NOISE_SHARES = np.append(0, np.geomspace(1e-3, 30, 25))


def held_out_rows(count: int) -> Mask:
    """Hold out a quarter of the rows, in stretches, since they may be a series."""
    return np.arange(count) * _HELD_OUT_STRETCHES // count % 4 == 1


def sparsest_good(misfits: Floats) -> int:
    """Pick the first graph that has nearly all of the gain over the first, since faint edges go on helping a little."""
    return int(np.argmax(misfits <= misfits.min() + _SLACK * (misfits[0] - misfits.min())))


def scatter_of(signals: Floats) -> Floats:
    """Return YYᵀ, scaled so that the mean of its diagonal is 1 without the network's common level."""
    signals = signals - signals.mean(axis=1, keepdims=True)
    return signals.T @ signals * signals.shape[1] / max((signals**2).sum(), 1e-300)


def ranked(weights: Floats) -> Ints:
    """Rank the pairs by strength, after those of a strongest spanning tree: both methods assume a connected graph."""
    order = np.argsort(-weights, kind="stable")
    ranks = np.argsort(order) + 1.0
    tree = np.sort(minimum_spanning_tree(scipy.spatial.distance.squareform(ranks)).data).astype(int) - 1
    return np.concatenate([order[tree], np.delete(order, tree)])


def strongest_pairs(weights: Floats, count: int) -> Floats:
    """Return the matrix of the first `count` pairs, whose Laplacian has trace N."""
    kept, chosen = np.zeros(len(weights)), ranked(weights)[:count]
    kept[chosen] = np.maximum(weights[chosen], 1e-6 * weights.max())
    matrix = scipy.spatial.distance.squareform(kept)
    return matrix * len(matrix) / matrix.sum()


def misfit(matrix: Floats, scatter: Floats) -> float:
    """Return −2 log-likelihood of a signal whose covariance is a L⁺ + b I, at the best a and b, up to a constant."""
    spectrum, axes = np.linalg.eigh(np.diag(matrix.sum(axis=1)) - matrix)
    energies = ((scatter @ axes) * axes).sum(axis=0)[1:]
    shapes = 1 / np.maximum(spectrum[1:], 1e-12) + _NOISE_SHARES[:, None]
    return float((len(energies) * np.log((energies / shapes).mean(axis=1) + 1e-300) + np.log(shapes).sum(axis=1)).min())


def best_graph(signals: Floats, candidates: Sequence[Candidate], edges: int | None) -> Floats:
    """Return the weights of the best candidate, cut to `edges` or to the best number."""
    size = signals.shape[1]
    held = held_out_rows(len(signals))
    counts = [edges] if edges else np.unique(np.geomspace(size - 1, size * (size - 1) // 2, _CUTS).round().astype(int))
    scores = np.zeros((len(candidates), len(counts)))
    for number, candidate in enumerate(candidates if scores.size > 1 else ()):
        log.debug(f"Trying parameters, {number + 1} of {len(candidates)}")
        weights, unseen = candidate(scatter_of(signals[~held])), scatter_of(signals[held])
        # The root makes a faint edge count, so that keeping a false one has a price.
        scores[number] = [misfit(np.sqrt(strongest_pairs(weights, count)), unseen) for count in counts]
    best = int(scores.min(axis=1).argmin())
    log.debug("Learning from every signal")
    return strongest_pairs(candidates[best](scatter_of(signals)), counts[sparsest_good(scores[best])])
