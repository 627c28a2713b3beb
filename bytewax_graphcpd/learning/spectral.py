"""FGL-3SR and IGL-3SR of Humbert, Le Bars, Oudre, Kalogeratos and Vayatis.

Both minimise ‖Y − XH‖² + α‖Λ^½ H‖² + β‖H‖ over a Laplacian XΛXᵀ of trace N. Row i of H is a multiple of row i of
XᵀY, so the data enter only through YYᵀ, and H is held as those multiples.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats

Penalty: TypeAlias = Literal["l21", "l20"]

_ROUNDS, _SETTLED = 10, 1e-4
_DESCENTS = 3


@dataclass(frozen=True)
class Problem:
    """The objective of the spectral methods.

    `scatter` is YYᵀ, scaled to a mean of 1 on its diagonal. The constant eigenvector is left out throughout.
    """

    scatter: Floats
    alpha: float
    beta: float
    penalty: Penalty

    def start(self) -> tuple[Floats, Floats]:
        """Return the data's principal axes, and the spectrum of the complete graph, which any axes allow."""
        size = len(self.scatter)
        others = scipy.linalg.null_space(np.ones((1, size)))
        return others @ np.linalg.eigh(others.T @ self.scatter @ others)[1], np.full(size - 1, size / (size - 1))

    def energies(self, axes: Floats) -> Floats:
        """Return ‖g_i‖² for each row of XᵀY."""
        return np.maximum(((self.scatter @ axes) * axes).sum(axis=0), 1e-12)

    def gains(self, axes: Floats, spectrum: Floats) -> Floats:
        """Return the gains of the H-step: H_i = gain_i × g_i."""
        energies, damping = self.energies(axes), 1 + self.alpha * spectrum
        if self.penalty == "l21":
            return np.maximum(1 - self.beta / (2 * np.sqrt(energies)), 0) / damping
        return (energies / damping > self.beta) / damping


def edge_weights(axes: Floats, spectrum: Floats) -> Floats:
    """Return the entries above the diagonal of −XΛXᵀ, row by row."""
    return -((axes * spectrum) @ axes.T)[np.triu_indices(len(axes), 1)]


def _weights_per_eigenvalue(axes: Floats) -> Floats:
    first, second = np.triu_indices(len(axes), 1)
    return -axes[first] * axes[second]


def fgl(problem: Problem) -> Floats:
    """Learn edge weights.

    X is a Procrustes rotation that ignores their signs, and Λ a linear programme that does not.
    """
    axes, spectrum = problem.start()
    for _ in range(_ROUNDS):
        gains, before = problem.gains(axes, spectrum), spectrum
        # The slight pull toward X itself fixes the columns whose rows of H are zero.
        target = problem.scatter @ axes * gains + 1e-9 * axes
        left, _, right = np.linalg.svd(target - target.mean(axis=0), full_matrices=False)
        axes = left @ right
        spectrum = _cheapest_spectrum(gains**2 * problem.energies(axes), _weights_per_eigenvalue(axes))
        if np.abs(spectrum - before).max() < _SETTLED:
            break
    return np.maximum(edge_weights(axes, spectrum), 0)


def _cheapest_spectrum(costs: Floats, weights: Floats) -> Floats:
    """Solve the linear programme for the spectrum.

    Few of the N²/2 constraints bind, so they are added as they are broken.
    """
    size, needed = len(costs) + 1, np.zeros(len(weights), dtype=bool)
    while True:
        bounds = {"A_ub": -size * weights[needed], "b_ub": np.zeros(needed.sum())}
        found = scipy.optimize.linprog(costs, **bounds, A_eq=np.ones((1, size - 1)), b_eq=[size]).x
        slack = np.where(needed, 0, size * weights @ found)
        if slack.min() > -1e-7:
            return found
        worst = np.argsort(slack)[: 3 * size]
        needed[worst[slack[worst] < 0]] = True


def igl(problem: Problem, barrier: float, rounds: int = _ROUNDS) -> Floats:
    """Learn edge weights. A log-barrier keeps them positive, while Λ takes Newton steps and X descends on its manifold.

    `barrier` is the weight of the mean log of the edge weights, against the smoothness term for each vertex.
    """
    axes, spectrum = problem.start()
    weight = barrier * problem.alpha * 2 / (len(axes) - 1)
    for _ in range(rounds):
        gains = problem.gains(axes, spectrum)
        for _ in range(_DESCENTS):
            axes = _descend(problem, axes, spectrum, gains, weight)
        costs = problem.alpha * gains**2 * problem.energies(axes)
        spectrum = _central_spectrum(costs / weight, _weights_per_eigenvalue(axes), spectrum)
    return edge_weights(axes, spectrum)


def _log_sum(weights: Floats) -> float:
    return float(np.log(weights).sum()) if weights.min() > 0 else -np.inf


def _central_spectrum(costs: Floats, weights: Floats, spectrum: Floats) -> Floats:
    """Minimise costs·λ − Σ log(weights·λ), at a fixed trace."""
    for _ in range(60):
        scaled = weights / (weights @ spectrum)[:, None]
        gradient = costs - scaled.sum(axis=0)
        free, level = np.linalg.solve(scaled.T @ scaled, np.column_stack([gradient, np.ones(len(costs))])).T
        step = level * free.sum() / level.sum() - free
        if -gradient @ step < 1e-3:
            break
        now = _log_sum(weights @ spectrum)
        while costs @ step - _log_sum(weights @ (spectrum + step)) + now > 0.1 * gradient @ step:
            step /= 2
        spectrum = spectrum + step
    return spectrum


def _descend(problem: Problem, axes: Floats, spectrum: Floats, gains: Floats, weight: float) -> Floats:
    """Take one step of a Cayley rotation, with H fixed."""
    target, weights = problem.scatter @ axes * gains, edge_weights(axes, spectrum)
    pull = 2 * target - weight * scipy.spatial.distance.squareform(1 / weights) @ axes * spectrum
    turn, identity = (axes.T @ pull - pull.T @ axes) / 2, np.eye(len(spectrum))
    best = 2 * (axes * target).sum() + weight * _log_sum(weights)
    for length in 0.5 ** np.arange(1, 30):
        moved = axes @ np.linalg.solve(identity - length * turn / 2, identity + length * turn / 2)
        if 2 * (moved * target).sum() + weight * _log_sum(edge_weights(moved, spectrum)) > best:
            return moved
    return axes
