"""Ridge regressions of every vertex on its peers (Hoerl and Kennard 1970), with penalties from cross-validation."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.deviations import LEAST_NOISE
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Singles, Sparse, column_chunks, in_parallel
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
    series, weights, noise = np.ascontiguousarray(values.T), np.zeros((FOLDS + 1, *used.shape)), np.ones(size)

    def fit_some(chunk: slice) -> None:
        others = series[chosen[chunk]] * used[chunk, :, None].astype(float)
        weights[:, chunk], noise[chunk] = _fit(np.concatenate([others, series[chunk, None]], 1), present[:, chunk].T)

    in_parallel(fit_some, column_chunks((ticks * (used.shape[1] + 1), size)))
    vertices, slots = np.nonzero(weights[-1])
    pattern = canonical(
        sparse.csr_array((np.arange(len(slots)) + 1, (vertices, chosen[vertices, slots])), (size, size))
    )
    entries = weights[:, vertices, slots][:, pattern.data.astype(int) - 1]
    return Lines([sparse.csr_array((each, pattern.indices, pattern.indptr), (size, size)) for each in entries], noise)


def _fit(design: Floats, valid: Mask) -> tuple[Floats, Floats]:
    """Return folds and all × vertices × peers of weights, and the noise. The last row of each design is the target."""
    design, rows, each = design if valid.all() else design * valid[:, None], valid.sum(axis=1), np.arange(len(design))
    held = np.stack([design[..., fold] @ design[..., fold].transpose(0, 2, 1) for fold in fold_rows(design.shape[2])])
    kept = np.concatenate([held.sum(axis=0) - held, held.sum(axis=0)[None]])
    count, identity = np.maximum(rows, 1), np.eye(design.shape[1] - 1)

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
