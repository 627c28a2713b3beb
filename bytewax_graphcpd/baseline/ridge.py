"""Ridge regressions of every vertex on its peers (Hoerl and Kennard 1970), with penalties from cross-validation."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Singles, Sparse, column_chunks, in_parallel, transposed
from bytewax_graphcpd.graph.matrices import canonical

FOLDS = 5
FEWEST_ROWS = 20
"""With fewer readings, a sensor gets no regression, and keeps a plain noise."""
# Ridge penalties for each row, from one that leaves little of any weight to one that changes almost nothing.
_PENALTIES = np.geomspace(3, 1e-4, 7)
# Gains in the log of the held-out loss. Luck alone gains a few parts in the number of rows.
_LEAST_GAIN, _SURE_GAIN, _LUCK = 0.005, 0.2, 12


class Lines(NamedTuple):
    """Each vertex's regression on its peers' present values."""

    matrices: list[Sparse]
    """Without each fold of the history, and last with all of them. All have the same entries."""
    noise: Floats
    """The root mean square of the held-out errors."""


def fold_rows(ticks: int) -> list[slice]:
    """Return unbroken stretches, so that a held-out tick is not beside the ticks that it was fitted on."""
    return [slice(a, b) for a, b in pairwise(np.linspace(0, ticks, FOLDS + 1).astype(int).tolist())]


def least_gain(rows: Ints | float) -> Floats:
    """Return the gain in the log of the held-out loss that a richer regression must show."""
    return _LEAST_GAIN + _LUCK / np.maximum(rows, 1)


def fit_lines(values: Singles, present: Mask, peers: Sparse) -> Lines:
    """Regress each vertex on its `peers`. `values` has no holes, and `present` says which are real."""
    ticks, size = values.shape
    counts = np.diff(peers.indptr)
    used = np.arange(max(1, int(counts.max()))) < counts[:, None]
    chosen = np.zeros(used.shape, dtype=np.int64)
    chosen[used] = peers.indices
    series, weights, noise = transposed(values), np.zeros((FOLDS + 1, *used.shape)), np.ones(size)

    def fit_some(chunk: slice) -> None:
        valid, sources = transposed(present[:, chunk]), np.column_stack([chosen[chunk], np.arange(size)[chunk]])
        unused, held = np.pad(~used[chunk], ((0, 0), (0, 1))), np.empty((FOLDS, *sources.shape, sources.shape[1]))
        for some in column_chunks((ticks * sources.shape[1], len(sources)), 2**16):
            design = series[sources[some]].astype(float)
            design[unused[some]] = 0
            design.swapaxes(1, 2)[~valid[some]] = 0
            for products, fold in zip(held, fold_rows(ticks), strict=True):
                np.matmul(design[..., fold], design[..., fold].swapaxes(1, 2), out=products[some])
        weights[:, chunk], noise[chunk] = _fit(held, valid.sum(axis=1))

    in_parallel(fit_some, column_chunks((FOLDS * (used.shape[1] + 1) ** 2, size), 2**17))
    vertices, slots = np.nonzero(weights[-1])
    pattern = canonical(
        sparse.csr_array((np.arange(len(slots)) + 1, (vertices, chosen[vertices, slots])), (size, size))
    )
    entries = weights[:, vertices, slots][:, pattern.data.astype(int) - 1]
    return Lines([sparse.csr_array((each, pattern.indices, pattern.indptr), (size, size)) for each in entries], noise)


def _fit(held: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """Return folds and all × vertices × peers of weights, and the noise, from so many `rows` of each vertex.

    `held` has for each fold and vertex the sums of the products of its peers and, last, itself.
    """
    each = np.arange(len(rows))
    kept = np.concatenate([held.sum(axis=0) - held, held.sum(axis=0)[None]])
    count, identity = np.maximum(rows, 1), np.eye(held.shape[-1] - 1)

    def losses(weights: Floats) -> Floats:
        residual = np.concatenate([-weights[:FOLDS], np.ones((FOLDS, len(rows), 1))], axis=2)
        return (
            np.maximum(((held @ residual[..., None])[..., 0] * residual).sum(axis=2), 0)
            + LEAST_NOISE**2 * count / FOLDS
        )

    ridges = (penalty * count[:, None, None] * identity for penalty in _PENALTIES)
    rivals = np.stack([np.linalg.solve(kept[..., :-1, :-1] + ridge, kept[..., :-1, -1:])[..., 0] for ridge in ridges])
    best = rivals[np.stack(list(map(losses, rivals))).sum(axis=1).argmin(axis=0), :, each].transpose(1, 0, 2)
    gains = np.log(losses(0 * best) / losses(best))
    chance = np.minimum(2 * gains.std(axis=0, ddof=1) / np.sqrt(FOLDS), _SURE_GAIN)
    helps = (gains.mean(axis=0) > np.maximum(least_gain(rows), chance)) & (rows >= FEWEST_ROWS)
    best[:, ~helps] = 0
    return best, np.where(rows >= FEWEST_ROWS, np.sqrt(losses(best).sum(axis=0) / count), 1)
