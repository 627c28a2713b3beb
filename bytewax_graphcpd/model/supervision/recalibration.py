"""Makes what some sensors now read their normal, by correcting their scale.

To all that follows, the change then looks as if it had ended, which every test and every peer knows how to take.
"""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents.departures import ALIKE, DEFAULT_SETTLE, LEAD, mean_of
from bytewax_graphcpd.incidents.kinds import is_gain, is_other_unit
from bytewax_graphcpd.model.scoring import BlockScorer
from bytewax_graphcpd.steps.chain import Correction


class Recalibration(NamedTuple):
    """One that is gathering its readings. Its fields are saved in recovery state."""

    ids: list[str]
    levels: Floats
    """The forecast's offset at each before the change, or NaN to take the present one."""
    onset: int
    start: int
    """The tick of the control."""
    is_slow: bool
    """Whether the forecast's level has followed the change, so that there is next to nothing to correct."""

    def is_ready(self, scorer: BlockScorer, vertices: Ints, tick: int) -> bool:
        """Say whether, before a tick, it has had enough readings or waited long enough for them."""
        if tick - self.start < BRIEF:
            return False
        window = scorer.tracker.window(tick)
        heard = (~np.isnan(window.read("observed", vertices)))[window.ticks >= self.start].sum(axis=0)
        return bool(heard.max(initial=0) > LEAD) or tick - self.start >= DEFAULT_SETTLE

    def correction(self, scorer: BlockScorer, vertices: Ints, tick: int) -> Correction:
        """Measure how the readings since the control differ from what the forecast used to be."""
        window, expectation = scorer.tracker.window(tick), scorer.model.rules.expectation
        start, size = window.row_of(self.start), len(scorer.model.graph)
        found = Correction(np.zeros(size), np.ones(size), np.ones(size))
        with np.errstate(all="ignore"):
            seen = expectation.compare(window, vertices, window.row_of(self.onset))
            level = np.where(np.isnan(self.levels), seen.offset[start], self.levels)
            observed, expected = seen.observed[start:], (seen.expected - seen.offset + level)[start:]
            for column, vertex in enumerate(vertices.tolist()):
                own = observed[:, column], expected[:, column]
                if not expectation.is_angle(vertex) and (is_other_unit(*own) or is_gain(own[0] - own[1], own[1])):
                    gain = np.nansum(own[0] * own[1]) / np.nansum(own[1] ** 2 + 0 * own[0])
                    found.gain[vertex] = gain if gain > 0 else 1
            gaps = observed - expected * found.gain[vertices]
            found.shift[vertices] = mean_of(gaps)
            near = reached(scorer, vertices)
            errors = (window.read("observed", near) - window.read("expected", near))[start:]
            errors[:, near.searchsorted(vertices)] = gaps / found.gain[vertices]
            usual = scorer.noise()[near] * scorer.chain.states["Standardise"]["deviation"][near]
            noise = np.sqrt(mean_of((errors - mean_of(errors)) ** 2)) / usual
            found.noise[near] = np.where(noise > 1 + ALIKE, noise, 1)
        return Correction(
            *(np.nan_to_num(each, nan=none, posinf=none) for each, none in zip(found, (0, 1, 1), strict=True))
        )


def reached(scorer: BlockScorer, vertices: Ints) -> Ints:
    """Return, in order, some vertices and those whose forecasts or scores they move."""
    model = scorer.model
    if model.rules.regions:
        return np.union1d(vertices, model.rules.regions.reached(vertices))
    return np.union1d(
        vertices, np.append(model.graph.weights[vertices].indices, model.baseline.inputs.T.tocsr()[vertices].indices)
    )
