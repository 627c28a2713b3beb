"""Each sensor's level, which follows its residual so that a lasting shift becomes normal."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.curves import PERIOD
from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.core.arrays import Floats, Mask, dense, repeated
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.incidents.departures import DEFAULT_SETTLE, DISPLACED
from bytewax_graphcpd.steps.chain import Block, State, unlearned_in
from bytewax_graphcpd.steps.learner import in_chunks
from bytewax_graphcpd.steps.parts import Part, rows

SPANS = 3
"""The level is measured in spans, and so reaches back under this many times `settle`."""
# The last two stretches are left to the detector's windows. Each span before them has the second number of stretches.
_FRESH, _PER_SPAN = 2, 8
# A stretch needs this share of its readings to stand by itself.
_ENOUGH = 0.25


@dataclass(frozen=True, eq=False)
class Level(Part):
    """Adds the fields "residual_recent" and "residual_old": robust means of "residual" over two spans of the past.

    A lasting shift has become the recent level after `settle` ticks. A span lies between the two, so a shift that has
    ended cannot taint both.
    """

    levels: Floats = rows(learned=True)
    """Vertices × 2: the old and the recent level."""
    settle: int = DEFAULT_SETTLE

    @property
    def stretch(self) -> int:
        return max(1, self.settle // (_FRESH + _PER_SPAN))

    def start(self, width: int) -> State:
        means = self.levels.T.repeat([_PER_SPAN, 2 * _PER_SPAN + _FRESH], axis=0)
        own = {"means": means, "sums": np.zeros((4, width)), "filled": np.zeros(1, int)}
        return super().start(width) | own | {"had_stand_in": np.zeros(width, bool)}

    def update(self, state: State, block: Block) -> Block:
        values, trusted = block.fields["residual"], block.fields["residual_trusted"]
        spans, start = [], 0
        if (unlearned := unlearned_in(block)) is not None:
            state["sums"][:, unlearned], trusted = 0, trusted & ~unlearned
        while start < len(values):
            rows = slice(start, min(len(values), start + self.stretch - int(state["filled"][0])))
            spans.append([repeated(level, rows.stop - start) for level in state["levels"]])
            add = twin(_add_each, values.shape[1]) or _add
            add(dense(values[rows]), dense(trusted[rows], bool), dense(state["means"][-1]), state["sums"])
            state["filled"][0] += rows.stop - start
            if state["filled"][0] == self.stretch:
                if "stand_in_error" in block.fields:
                    self._forget_leaks(state, block.fields["stand_in_error"][rows.stop - 1] > 0)
                in_chunks(self._finish_stretch, state, values.shape[1])
                state["filled"][0] = 0
            start = rows.stop
        old, recent = spans[0] if len(spans) == 1 else map(np.concatenate, zip(*spans, strict=True))
        return block.having(residual_recent=recent, residual_old=old)

    def _forget_leaks(self, state: State, has_stand_in: Mask) -> None:
        """Where a faulty input has just been replaced, forget the two periods in which it may have leaked."""
        if (new := has_stand_in & ~state["had_stand_in"]).any():
            count = min(2 * PERIOD // self.stretch, len(state["means"]) - _PER_SPAN)
            before = state["means"][: len(state["means"]) - count, new]
            state["means"][len(before) :, new] = before[-_PER_SPAN:].mean(axis=0)
        state["had_stand_in"] = has_stand_in

    def _finish_stretch(self, state: State, _: slice) -> None:
        """Outliers count only when they are the majority, and so the level."""
        inliers, outliers = state["sums"].reshape(2, 2, -1)
        total, count = np.where(outliers[1] > inliers[1], outliers, inliers)
        # The recent level stands in for the readings of a stretch that has hardly any.
        lacking = np.maximum(int(_ENOUGH * self.stretch) - count, 0 + (count == 0))
        state["means"][:] = np.vstack([state["means"][1:], (total + lacking * state["levels"][1]) / (count + lacking)])
        spans, levels = state["means"][:-_FRESH].reshape(SPANS, _PER_SPAN, -1)[::2], state["levels"][:, None]
        # A large excursion is ignored until it fills the span, and then adopted whole.
        far = np.abs(spans - levels) > DISPLACED
        if (adopting := far[:, 1:].all(axis=1, keepdims=True)).any():
            levels = np.where(adopting, np.median(spans, axis=1, keepdims=True), levels)
            # The oldest stretch may hold the start of the shift.
            spans[:, :1] = np.where(adopting, levels, spans[:, :1])
        state["levels"] = np.where(np.abs(spans - levels) > DISPLACED, levels, spans).mean(axis=1)
        state["sums"][:] = 0


def _add(values: Floats, trusted: Mask, last: Floats, sums: Floats) -> None:
    """Add to `sums` the total and the count of the `trusted` values near the `last` mean, and then of the others."""
    inlier = np.abs(values - last) <= OUTLIER
    for (total, count), chosen in zip((sums[:2], sums[2:]), (inlier & trusted, ~inlier & trusted), strict=True):
        if chosen.any():
            total += (values * chosen).sum(axis=0)
            count += chosen.sum(axis=0, dtype=np.int32)


def _add_each(values: Floats, trusted: Mask, last: Floats, sums: Floats) -> None:
    assert values.shape == trusted.shape and sums.shape == (4, len(last)) and values.shape[1] == len(last)
    for row in range(len(values)):
        for at in range(len(last)):
            is_near = abs(values[row, at] - last[at]) <= OUTLIER
            near, far = trusted[row, at] & is_near, trusted[row, at] & (not is_near)
            sums[0, at], sums[1, at] = sums[0, at] + values[row, at] * near, sums[1, at] + near
            sums[2, at], sums[3, at] = sums[2, at] + values[row, at] * far, sums[3, at] + far
