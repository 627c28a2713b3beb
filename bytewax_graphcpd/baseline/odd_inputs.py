"""Finds where a regression's inputs disagree with each other, as when one is at fault, and does without that one.

A few such rows would outweigh all the others in least squares, so they teach nothing (Mallows 1975). A lasting fault
would also leak into the residual, whose level, noise and tails would learn it and grow deaf.
"""

from typing import NamedTuple, Self

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.baseline.systems import squared_distances
from bytewax_graphcpd.core.arrays import Floats, Mask


def odd_rows(covariance: Floats, inputs: Floats) -> Mask:
    """Mark rows × vertices in which the centred `inputs` are an outlier's worth further out than is usual."""
    return squared_distances(covariance, inputs) > (inputs != 0).sum(axis=1) + OUTLIER**2


class StandIn(NamedTuple):
    """Replaces one input of each vertex by what its other inputs say of it. It is all 0 where none is replaced."""

    weights: Floats
    """Terms × vertices: what to add to the weights of the centred terms."""
    error: Floats
    """The deviation that this adds to the forecast's."""

    @classmethod
    def chosen(cls, covariance: Floats, weights: Floats, shifts: Floats, residual: Floats) -> Self:
        """Replace the input that by itself explains the `shifts` of all, if that brings the `residual` nearer to 0.

        It does not where the vertex has moved together with that input, which is then no fault of the input's.
        """
        precision, each = np.linalg.inv(covariance.T).T, np.arange(shifts.shape[1])
        pulls, diagonal = np.einsum("jkv,kv->jv", precision, shifts), np.einsum("kkv->kv", precision)
        suspect = (squares := pulls**2 / diagonal).argmax(axis=0)
        is_alone = (pulls * shifts).sum(axis=0) - squares[suspect, each] < OUTLIER**2
        weight, own = weights[suspect, each], diagonal[suspect, each]
        change = -weight * precision[:, suspect, each] / own
        helps = is_alone & (np.abs(residual - (change * shifts).sum(axis=0)) < np.abs(residual))
        return cls(change * helps, np.abs(weight) / np.sqrt(own) * helps)

    def while_needed(self, shifts: Floats) -> "StandIn":
        """Keep it where the input is still half as far out as makes it odd, so that it does not come and go."""
        is_needed = np.abs((self.weights * shifts).sum(axis=0)) > OUTLIER / 2 * self.error
        return StandIn(self.weights * is_needed, self.error * is_needed)
