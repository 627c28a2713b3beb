"""Drivers whose value is a word, such as "heating" or "standby"."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.kinds.base import KindStep
from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.records.modes import is_mode
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import rows


def holds_modes(values: Floats) -> Mask:
    """Mark the columns of which over half the readings were words."""
    return is_mode(values).sum(axis=0) > (~np.isnan(values)).sum(axis=0) / 2


@dataclass(frozen=True, eq=False)
class Modes(KindStep):
    """Numbers each sensor's modes from 0, the commonest first. One that the history did not have is missing."""

    codes: Floats = rows(np.nan)
    """Vertices × modes: the numbers that readers give for the words."""

    @classmethod
    def fitted(cls, values: Floats, chosen: Mask) -> "Modes":
        """Note the modes of the `chosen` columns."""
        seen = [np.unique(column[~np.isnan(column)], return_counts=True) for column in values.T[chosen]]
        codes = np.full((len(chosen), max(len(own) for own, _ in seen)), np.nan)
        for vertex, (own, counts) in zip(np.flatnonzero(chosen), seen, strict=True):
            codes[vertex, : len(own)] = own[np.argsort(-counts, kind="stable")]
        return cls(chosen, codes)

    def update(self, state: State, block: Block) -> Block:
        same = block.values[:, self.columns, None] == self.codes[self.columns]
        return self.replacing(block, np.where(same.any(axis=2), same.argmax(axis=2), np.nan))
