"""The last steps of a detector: from a signed statistic to a score that flags at 1."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, is_wide
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.steps.chain import Block, State, Step

_CALM = np.iinfo(np.int64).max


def _scored(block: Block, limit: Floats) -> Block:
    """Return |statistic| ÷ limit, missing where a vertex is not ready. The sign becomes the field "direction"."""
    scores = np.abs(block.values, order="C")
    scores /= limit
    if "ready" in block.fields and not block.fields["ready"].all():
        scores[block.fields["ready"] != 1] = np.nan
    return block.without("ready").having(value=scores, direction=block.fields.get("direction", block.values))


@dataclass(frozen=True, eq=False)
class Threshold(Step):
    """A fixed limit for each vertex."""

    limit: Floats

    def __post_init__(self) -> None:
        if not (self.limit > 0).all():
            raise InputError("every limit must be above zero")

    def update(self, state: State, block: Block) -> Block:
        return _scored(block, self.limit)


@dataclass(frozen=True, eq=False)
class BenjaminiHochberg(Step):
    """Sets each tick's limits at the tail probability k α / p, for k discoveries. It needs all vertices."""

    alpha: float
    alphas: tuple[float, ...]
    """Tail probabilities that ascend from α / p to α."""
    limits: Floats
    """Vertices × alphas: what each statistic exceeds with those probabilities."""

    def update(self, state: State, block: Block) -> Block:
        size = np.where(block.fields["ready"] == 1, np.abs(block.values), 0)
        # Stepping down from k = p to the number of discoveries at k α / p ends at the largest k that holds.
        found = np.full(len(size), size.shape[1])
        while True:
            limit = self._limit_at(self.alpha * found / size.shape[1])
            now = np.maximum((size >= limit).sum(axis=1), 1)
            if (now >= found).all():
                return _scored(block, limit)
            found = np.minimum(now, found)

    def _limit_at(self, alphas: Floats) -> Floats:
        """Interpolate the limits in the normal quantile of the probability, which is exact for a Gaussian statistic."""
        knots = ndtri(np.array(self.alphas) / 2)
        position = np.interp(ndtri(alphas / 2), knots, np.arange(len(knots)))
        below = np.minimum(position.astype(int), len(knots) - 2)
        share = (position - below)[:, None]
        return (1 - share) * self.limits.T[below] + share * self.limits.T[below + 1]


@dataclass(frozen=True, eq=False)
class Onset(Step):
    """Adds the field "onset": the tick since which the score has stayed at or above `floor`."""

    floor: float

    def start(self, width: int) -> State:
        return {"since": np.full(width, _CALM)}

    def update(self, state: State, block: Block) -> Block:
        raised = block.values >= self.floor
        if is_wide(raised):
            onset, since = np.full(raised.shape, _CALM), state["since"]
            for row, tick in enumerate(block.ticks):
                columns = raised[row].nonzero()[0]
                onset[row, columns] = np.minimum(since[columns], tick)
                since = state["since"] = onset[row]
            return block.having(onset=onset)
        first_row = np.maximum.accumulate(np.where(raised, 0, np.arange(1, len(raised) + 1)[:, None]), axis=0)
        onset = np.append(block.ticks, _CALM)[first_row]
        onset = np.where(first_row == 0, np.minimum(onset, state["since"]), onset)
        state["since"] = np.where(raised[-1], onset[-1], _CALM)
        return block.having(onset=onset)


@dataclass(frozen=True, eq=False)
class Mute(Step):
    """Blanks scores and faults up to and including a tick."""

    through: int

    def update(self, state: State, block: Block) -> Block:
        if block.ticks[0] > self.through:
            return block
        heard = (block.ticks > self.through)[:, None]
        faults = {"fault": block.fields["fault"] * heard} if "fault" in block.fields else {}
        return block.having(value=np.where(heard, block.values, np.nan), **faults)
