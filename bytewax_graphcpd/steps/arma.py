"""The ARMA graph filter of Ferrari, Richard and Verduci (2019), unrolled into joins."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import linalg

from bytewax_graphcpd.core.arrays import Floats, Sparse
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step

_GRID = np.linspace(-1, 1, 201)
_MOST_JOINS = 500


def gfss_response(frequency: Floats, gamma: float) -> Floats:
    """Return min(1, √(γ/μ)) at eigenvalues μ of the normalised Laplacian."""
    return np.sqrt(gamma / np.maximum(frequency, gamma))


@dataclass(frozen=True, eq=False)
class ArmaFilter:
    """The response B(s)/A(s) in the graph shift. Coefficients ascend, and A(0) = 1."""

    numerator: Floats
    denominator: Floats

    @classmethod
    def design(cls, gamma: float = 0.3, order: int = 4, beta: float = 0.01) -> "ArmaFilter":
        """Fit the GFSS response by least squares, with A held within `beta` of 1 to keep the recursion stable."""
        if not (gamma > 0 and 1 <= order <= 12 and 0 < beta < 1):
            raise InputError(f"need gamma > 0, order from 1 to 12 and 0 < beta < 1, not {gamma}, {order} and {beta}")
        target = gfss_response(_GRID + 1, gamma)
        powers = np.vander(_GRID, order + 1, increasing=True).astype(np.float64)
        denominator = _fit_denominator(target, powers, beta)
        numerator = linalg.lstsq(powers, target * (powers @ denominator))[0]
        designed = cls(numerator, denominator)
        if designed.largest_pole >= 1:
            raise InputError(
                f"the filter with order {order} and beta {beta} is unstable "
                f"(largest pole {designed.largest_pole:.2f}): lower either"
            )
        return designed

    @property
    def largest_pole(self) -> float:
        """Max |ψ| in the partial fractions c + Σ φ / (1 − ψ s)."""
        return float(np.abs(np.roots(self.denominator)).max(initial=0))

    def taps(self, tolerance: float = 1e-4) -> Floats:
        """Return a_0 … a_H of z_t = Σ a_k S^k y_{t−k}, stopping where the rest add up to less than `tolerance`."""
        # a_k = Σ φ ψ^k is the power series of B/A, which long division gives even with repeated poles.
        order, length = len(self.denominator) - 1, 20 * _MOST_JOINS
        division = np.tile(self.denominator[:, None], length)
        series = linalg.solve_banded((order, 0), division, np.pad(self.numerator, (0, length - order - 1)))
        beyond = np.abs(series[:0:-1]).cumsum()[::-1]
        if not beyond[_MOST_JOINS] < tolerance:
            raise InputError(f"tolerance {tolerance} needs over {_MOST_JOINS} joins: raise it, or lower beta")
        return series[: np.argmax(beyond < tolerance) + 1]


def _fit_denominator(target: Floats, powers: Floats, beta: float) -> Floats:
    """Minimise ‖B − target·A‖ subject to |A − 1| ≤ beta. The best B is a projection, which leaves only A."""
    basis = linalg.orth(powers)
    misfit = target[:, None] * powers
    misfit -= basis @ (basis.T @ misfit)
    if linalg.norm(misfit[:, 0]) < 1e-9:
        return np.eye(powers.shape[1])[0]
    # In an orthonormal basis for (A − 1) / beta the problem is well scaled.
    directions, to_directions = linalg.qr(powers[:, 1:], mode="economic")
    scale = linalg.norm(misfit[:, 0])
    slope, start = beta * misfit[:, 1:] @ linalg.inv(to_directions) / scale, misfit[:, 0] / scale
    best = scipy.optimize.minimize(
        lambda x: np.sum((start + slope @ x) ** 2) / beta,
        np.zeros(slope.shape[1]),
        jac=lambda x: 2 * slope.T @ (start + slope @ x) / beta,
        constraints=scipy.optimize.LinearConstraint(directions, -1, 1),
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    return np.concatenate([[1], beta * linalg.solve(to_directions, best.x)])


@dataclass(frozen=True, eq=False)
class _Tap(Step):
    """Adds a_k u_k to the output, and delays u_k by a tick for the next join."""

    weight: float
    first: bool
    last: bool
    initial: float
    signal: str

    def start(self, width: int) -> State:
        return {} if self.last else {"previous": np.full(width, self.initial)}

    def update(self, state: State, block: Block) -> Block:
        # A vertex's ticks lie side by side, as joins take and give them. A delay is then one copy.
        wave = np.asfortranarray(block.fields[self.signal if self.first else "wave"])
        output = self.weight * wave
        if not self.first:
            output += block.fields[self.signal]
        if self.last:
            return block.without("wave").having(**{self.signal: output})
        previous, state["previous"] = state["previous"], wave[-1].copy()
        if math.isnan(self.initial):
            previous = np.where(np.isnan(previous), wave[0], previous)
        if len(wave) == 1:
            delayed = previous[None]
        else:
            delayed = np.empty_like(wave)
            delayed.ravel("F")[1:], delayed[0] = wave.ravel("F")[:-1], previous
        return Block(block.ticks, block.fields | {self.signal: output, "wave": delayed}, block.clock, block.revision)


def arma_stages(shift: Sparse, taps: Floats, centred: bool, field: str = "value") -> list[Stage]:
    """Unroll the recursion as z_t = Σ a_k u_{k,t}, with u_{0,t} = y_t and u_{k,t} = S u_{k−1,t−1}.

    A centred signal starts from zero. Any other starts as if its first value had always been there.
    """
    stages: list[Stage] = []
    for hop, weight in enumerate(taps):
        if hop:
            stages.append(Join(Product(shift, "wave", "wave")))
        stages.append(_Tap(float(weight), hop == 0, hop == len(taps) - 1, 0.0 if centred else np.nan, field))
    return stages
