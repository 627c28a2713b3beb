"""TVI-FL of Le Bars, Humbert, Kalogeratos and Vayatis (2020), solved for all vertices at once by linearised ADMM."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Array, Floats

log = logging.getLogger(__name__)

Fusion: TypeAlias = Literal["tvi-fl", "tesla"]

_MOST_ROUNDS, _CHECK_EVERY = 3000, 10
_RELAXATION = 1.6


@dataclass(frozen=True)
class Estimate:
    """A solution of TVI-FL.

    Its arrays are times × vertices × vertices, and row j of each time is vertex j's regression.
    """

    couplings: Array
    """With exact zeros."""
    jumps: Array
    """From each time to the next, with exact zeros."""
    duals: tuple[Array, Array]


class Problem:
    """The objective of TVI-FL.

    Σ [log 2cosh(ω·x) − x_j ω·x] + fused Σ ‖ω_i − ω_{i−1}‖ + sparse Σ ‖ω_i‖₁, over each vertex j.

    `spins` is times × vectors × vertices, and 0 where missing. With `fields`, the diagonal is an intercept.
    """

    def __init__(self, spins: Floats, fusion: Fusion, fields: bool) -> None:
        self._spins, self._fusion, self._fields = spins.astype(np.float32), fusion, fields
        self._present = np.abs(self._spins)
        self._diagonal: Any = (slice(None), *np.diag_indices(spins.shape[2]))
        self._vectors = max(float(self._present.max(axis=2).sum(axis=1).mean()), 1)
        # The loss bends by at most this much, at each time.
        self._curvature = np.linalg.norm(spins, 2, axis=(1, 2)) ** 2 + fields * spins.shape[1]

    def _margins(self, couplings: Array) -> Array:
        own = couplings[self._diagonal][:, None]
        return self._spins @ couplings.transpose(0, 2, 1) + own * (self._fields - self._spins)

    def loss(self, couplings: Array) -> float:
        margins = self._margins(couplings).astype(float)
        return float((self._present * np.logaddexp(margins, -margins) - self._spins * margins).sum())

    def objective(self, couplings: Array, fused: float, sparse: float) -> float:
        steps = np.linalg.norm(np.diff(couplings, axis=0), 2 if self._fusion == "tvi-fl" else 1, axis=2)
        links = np.abs(couplings).sum(dtype=float) - np.abs(couplings[self._diagonal]).sum(dtype=float)
        return self.loss(couplings) + fused * float(steps.sum(dtype=float)) + sparse * float(links)

    def _gradient(self, couplings: Array) -> Array:
        errors = np.tanh(self._margins(couplings)) * self._present - self._spins
        gradient = errors.transpose(0, 2, 1) @ self._spins
        gradient[self._diagonal] = errors.sum(axis=1) * self._fields
        return gradient

    def _shrink_jumps(self, jumps: Array, amount: float) -> Array:
        if self._fusion == "tesla":
            return jumps - np.clip(jumps, -amount, amount)
        lengths = np.sqrt(np.einsum("tjk,tjk->tj", jumps, jumps))[:, :, None]
        return jumps * (1 - amount / np.maximum(lengths, amount))

    def solve(self, fused: float, sparse: float, start: Estimate | None = None, tolerance: float = 1e-5) -> Estimate:
        """Iterate until the objective moves by under `tolerance` of itself in ten rounds."""
        times, _, size = self._spins.shape
        fused, pull, hold = max(fused, 1e-9), float(max(15 * fused, self._vectors)), float(max(10 * sparse, 0.1))
        differences = np.diff(np.eye(times), axis=0)
        damping = 0.5 * self._curvature
        inverse = scipy.linalg.inv(np.diag(damping + hold) + pull * differences.T @ differences).astype(np.float32)
        damping, zeros = damping.astype(np.float32)[:, None, None], np.zeros((times, size, size), np.float32)
        start = start or Estimate(zeros, zeros[1:], (zeros, zeros[1:]))
        free = links = start.couplings
        jumps, link_dual, jump_dual, before = start.jumps, start.duals[0] / hold, start.duals[1] / pull, np.inf
        for number in range(1, _MOST_ROUNDS):
            target, tension = (
                damping * free - self._gradient(free) + hold * (links - link_dual),
                pull * (jumps - jump_dual),
            )
            target[1:] += tension
            target[:-1] -= tension
            free = (inverse @ target.reshape(times, -1)).reshape(target.shape)
            wanted = _RELAXATION * free + (1 - _RELAXATION) * links + link_dual
            link_dual = np.clip(wanted, -sparse / hold, sparse / hold)
            link_dual[self._diagonal] = 0
            links = wanted - link_dual
            wanted = _RELAXATION * np.diff(free, axis=0) + (1 - _RELAXATION) * jumps + jump_dual
            jumps = self._shrink_jumps(wanted, fused / pull)
            jump_dual = wanted - jumps
            if number % _CHECK_EVERY:
                continue
            if abs(before - (now := self.objective(links, fused, sparse))) <= tolerance * now:
                break
            before = now
        return Estimate(links, jumps, (link_dual * hold, jump_dual * pull))

    def aic(self, estimate: Estimate) -> float:
        """Return the AIC, in which each run of one non-zero value counts as a parameter."""
        fresh: Any = np.concatenate([np.ones_like(estimate.couplings[:1], bool), estimate.jumps != 0])
        if self._fusion == "tvi-fl":
            fresh = fresh.any(axis=2, keepdims=True)
        return 2 * self.loss(estimate.couplings) + 2 * np.count_nonzero(fresh & (estimate.couplings != 0))

    def by_aic(self, fused: float | None, sparse: float | None) -> Estimate:
        """Solve with the penalties that give the best AIC.

        Penalties that are None are searched for, in units of the noise in the loss's gradient.
        """
        times, _, size = self._spins.shape
        noise = np.sqrt(self._vectors * times)
        unit = noise * (np.sqrt(size) / 3 if self._fusion == "tvi-fl" else 1)
        fused_grid: Sequence[float] = [fused] if fused is not None else (unit * np.array([1, 0.6, 0.35, 0.2])).tolist()
        sparse_grid: Sequence[float] = (
            [sparse] if sparse is not None else (noise / times * np.array([4, 2, 1])).tolist()
        )
        best, least, first = None, np.inf, None
        for row, each_sparse in enumerate(sparse_grid):
            estimate = first
            for column, each_fused in enumerate(fused_grid):
                log.debug(
                    f"Trying penalties, {row * len(fused_grid) + column + 1} of {len(fused_grid) * len(sparse_grid)}"
                )
                estimate = self.solve(each_fused, each_sparse, estimate, tolerance=5e-5)
                first = first if column else estimate
                if (score := self.aic(estimate)) < least:
                    best, least = estimate, score
        assert best is not None
        return best
