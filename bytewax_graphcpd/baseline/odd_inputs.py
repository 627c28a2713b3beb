"""Finds where a regression's inputs disagree with each other, as when one is at fault, and does without that one.

A few such rows would outweigh all the others in least squares, so they teach nothing (Mallows 1975). A lasting fault
would also leak into the residual, whose level, noise and tails would learn it and grow deaf.
"""

from typing import NamedTuple, Self

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.baseline.systems import squared_distances
from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.incidents.departures import median_of


def odd_rows(covariance: Floats, inputs: Floats) -> Mask:
    """Mark rows × vertices in which the centred `inputs` are an outlier's worth further out than is usual."""
    return squared_distances(covariance, inputs) > _bound(inputs)


class StandIn(NamedTuple):
    """Replaces one input of each vertex by what its other inputs say of it. It is all 0 where none is replaced."""

    weights: Floats
    """Terms × vertices: what to add to the weights of the centred terms."""
    error: Floats
    """The deviation that this adds to the forecast's."""

    @classmethod
    def chosen(cls, covariance: Floats, weights: Floats, inputs: Floats, residuals: Floats) -> Self:
        """Replace the input that by itself makes most rows odd, if that brings the `residuals` nearer to 0.

        It does not where the vertex has moved together with that input, which is then no fault of the input's.
        `inputs` are rows × terms × vertices. They and the residuals are centred, and NaN in a row that is unsure.
        """
        precision, each = np.linalg.inv(covariance.T).T, np.arange(len(weights.T))
        pulls, diagonal = np.einsum("jkv,rkv->rjv", precision, inputs), np.einsum("kkv->kv", precision)
        suspect = median_of(squares := pulls**2 / diagonal).argmax(axis=0)
        is_alone = median_of((pulls * inputs).sum(axis=1) - squares[:, suspect, each]) < _bound(inputs).max(axis=0)
        weight, own = weights[suspect, each], diagonal[suspect, each]
        change = -weight * precision[:, suspect, each] / own
        helps = is_alone & (median_of(np.abs(residuals - (change * inputs).sum(axis=1)) - np.abs(residuals)) < 0)
        return cls(change * helps, np.abs(weight) / np.sqrt(own) * helps)

    def while_needed(self, inputs: Floats) -> "StandIn":
        """Keep it where the input is still half as far out as makes it odd, so that it does not come and go."""
        is_needed = median_of(np.abs((self.weights * inputs).sum(axis=1))) > OUTLIER / 2 * self.error
        return StandIn(self.weights * is_needed, self.error * is_needed)


def _bound(inputs: Floats) -> Floats:
    """Return rows × vertices of the squared distance at which a row is odd. It is usually the count of its terms."""
    return (np.abs(inputs) > 0).sum(axis=1) + OUTLIER**2
