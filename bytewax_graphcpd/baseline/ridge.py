"""Ridge regressions of every vertex on its peers and the past, with penalties chosen by cross-validation."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.regression import Regression
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Ints, Mask, Singles, Sparse, column_chunks, in_parallel
from bytewax_graphcpd.graph.matrices import canonical

FOLDS = 5
# Ridge penalties for each row, from one that leaves little of any weight to one that changes almost nothing.
_PENALTIES = np.geomspace(3, 1e-4, 7)
# Penalties that switch a coefficient off, and that leave it free. A coefficient below the second is dropped.
_OFF, _FREE = 1 / NEGLIGIBLE, 1e-6
# With fewer rows, a vertex keeps the simplest model.
_LEAST_ROWS = 40
# A series may resemble another by chance if its squared steps add up to under this many times its variance, which is
# about 50 swings. Their steps must then correlate by this many standard errors.
_SLOW, _IN_STEP = 200, 4
# Gains in the log of the held-out loss. Luck alone gains a few parts in the number of rows.
_LEAST_GAIN, _SURE_GAIN, _LUCK = 0.005, 0.2, 12
LEAST_NOISE = 0.005
"""No relation is trusted beyond this share of the sensor's own spread."""


def fold_rows(ticks: int) -> list[slice]:
    """Return unbroken stretches, so that a held-out tick is not beside the ticks that it was fitted on."""
    return [slice(a, b) for a, b in pairwise(np.linspace(0, ticks, FOLDS + 1).astype(int).tolist())]


def fit_regressions(values: Singles, present: Mask, follows: Mask, peers: Sparse) -> list[Regression]:
    """Return a regression without each fold, and last the one on all of them.

    `values` has no holes, `present` says which are real, and `follows` which rows come one tick after the last.
    """
    ticks, size = values.shape
    counts = np.diff(peers.indptr)
    width = max(1, int(counts.max()))
    used = np.arange(width) < counts[:, None]
    chosen = np.zeros((size, width), dtype=np.int64)
    chosen[used] = peers.indices
    series = np.zeros((size, ticks + 2), values.dtype)
    series[:, 2:] = values.T
    level, white = np.zeros((FOLDS + 1, size, width)), np.zeros((FOLDS + 1, size, 2 * width + 2))
    noise = np.ones(size)

    def fit_some(chunk: slice) -> None:
        others, own = series[chosen[chunk]] * used[chunk, :, None].astype(float), series[chunk, None]
        here = present[:, chunk].T
        level[:, chunk], noise[chunk] = _fit_level(np.concatenate([others[..., 2:], own[..., 2:]], axis=1), here)
        design = np.concatenate(
            [others[..., 2:], others[..., 1:-1], own[..., 1:-1], own[..., :-2], own[..., 2:]], axis=1
        )
        with_past = here & follows & np.roll(here & follows, 1, axis=1) & np.roll(here, 2, axis=1)
        white[:, chunk] = _fit_white(design, with_past, level[:, chunk])

    in_parallel(fit_some, column_chunks((ticks * (white.shape[2] + 1), size)))

    def matrix(coefficients: Floats) -> Sparse:
        kept = np.where(np.abs(coefficients) > _FREE, coefficients, 0)[used]
        return canonical(sparse.csr_array((kept, peers.indices, peers.indptr), shape=(size, size)))

    def diagonal(coefficients: Floats) -> Sparse:
        return canonical(sparse.diags_array(np.where(np.abs(coefficients) > _FREE, coefficients, 0)))

    return [
        Regression(
            matrix(on_peers),
            noise,
            matrix(full[:, :width]),
            canonical(matrix(full[:, width:-2]) + diagonal(full[:, -2])),
            diagonal(full[:, -1]),
        )
        for on_peers, full in zip(level, white, strict=True)
    ]


class _Problems:
    """A least-squares problem for each of several vertices. The last row of each design is the target."""

    def __init__(self, design: Floats, valid: Mask) -> None:
        design = design if valid.all() else design * valid[:, None]
        folds = fold_rows(design.shape[2])
        self._held = np.stack([design[..., rows] @ design[..., rows].transpose(0, 2, 1) for rows in folds])
        self.rows = valid.sum(axis=1)
        self._kept = np.concatenate([self._held.sum(axis=0) - self._held, self._held.sum(axis=0)[None]])

    def solve(self, penalties: Floats, prior: Floats | None = None) -> Floats:
        """Return coefficients without each fold and with all. A penalty is for a row, on the distance from `prior`."""
        ridge = np.maximum(self.rows, 1)[:, None, None] * np.diag(penalties)
        moments = self._kept[..., :-1, -1:] + (0 if prior is None else ridge @ prior[..., None])
        return np.linalg.solve(self._kept[..., :-1, :-1] + ridge, moments)[..., 0]

    def step_along(self, start: Floats, direction: Floats) -> Floats:
        """Return the best coefficients on a line."""
        gram = self._kept[..., :-1, :-1]
        pull = self._kept[..., :-1, -1] - (gram @ start[..., None])[..., 0]
        stiffness = ((gram @ direction[..., None])[..., 0] * direction).sum(axis=-1) + NEGLIGIBLE
        return start + direction * ((pull * direction).sum(axis=-1) / stiffness)[..., None]

    def losses(self, coefficients: Floats) -> Floats:
        """Return folds × vertices: the held-out sums of squares."""
        residual = np.concatenate([-coefficients[:FOLDS], np.ones((FOLDS, len(self.rows), 1))], axis=2)
        loss = ((self._held @ residual[..., None])[..., 0] * residual).sum(axis=2)
        return np.maximum(loss, 0) + LEAST_NOISE**2 * np.maximum(self.rows, 1) / FOLDS

    def improve(self, simple: Floats, rivals: list[Floats]) -> Floats:
        """Return the best of `rivals` where it clearly beats `simple` on held-out folds, and elsewhere `simple`."""
        losses = np.stack([self.losses(rival) for rival in rivals])
        best: Ints = losses.sum(axis=1).argmin(axis=0)
        each = np.arange(len(best))
        gains = np.log(self.losses(simple) / losses[best, :, each].T)
        chance = np.minimum(2 * gains.std(axis=0, ddof=1) / np.sqrt(FOLDS), _SURE_GAIN)
        clear = gains.mean(axis=0) > np.maximum(_LEAST_GAIN + _LUCK / np.maximum(self.rows, 1), chance)
        winner = np.stack(rivals)[best, :, each].transpose(1, 0, 2)
        return np.where((clear & (self.rows >= _LEAST_ROWS))[:, None], winner, simple)


def _fit_level(design: Floats, valid: Mask) -> tuple[Floats, Floats]:
    problems, width = _Problems(design, valid), design.shape[1] - 1
    rivals = [problems.solve(np.full(width, penalty)) for penalty in _PENALTIES]
    best = problems.improve(np.zeros_like(rivals[0]), rivals)
    best[:, _coincidental(design, valid, best[-1])] = 0
    noise = np.sqrt(problems.losses(best).sum(axis=0) / np.maximum(problems.rows, 1))
    return best, np.where(problems.rows >= _LEAST_ROWS, noise, 1)


def _coincidental(design: Floats, valid: Mask, coefficients: Floats) -> Mask:
    """Mark the slow series that only resemble their peers, as they may even on held-out folds."""
    own, said = design[:, -1], (coefficients[:, None] @ design[:, :-1])[:, 0]
    both = valid[:, 1:] & valid[:, :-1]
    own_steps, said_steps = np.diff(own) * both, np.diff(said) * both
    moved, spread = (own_steps**2).sum(axis=1), (own**2 * valid).sum(axis=1) / np.maximum(valid.sum(axis=1), 1)
    in_step = (own_steps * said_steps).sum(axis=1) * np.sqrt(both.sum(axis=1)) > _IN_STEP * np.sqrt(
        moved * (said_steps**2).sum(axis=1)
    )
    return (moved < _SLOW * spread) & ~in_step


def _fit_white(design: Floats, valid: Mask, level: Floats) -> Floats:
    """Fit the level regression, then one lag of its residual, then everything. Each must beat the one before."""
    problems, width = _Problems(design, valid), level.shape[2]
    nothing = np.zeros((*level.shape[:2], 1))
    plain = np.concatenate([level, 0 * level, nothing, nothing], axis=2)
    lagged_residual = np.concatenate([0 * level, -level, nothing + 1, nothing], axis=2)
    best = problems.improve(plain, [problems.step_along(plain, lagged_residual)])
    rivals = [problems.solve(np.array([peers] * 2 * width + [_FREE] * 2), best) for peers in (_OFF, *_PENALTIES)]
    return problems.improve(best, rivals)
