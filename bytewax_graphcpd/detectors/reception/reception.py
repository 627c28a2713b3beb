"""Stations that stop hearing: the test of Le Bars and Kalogeratos (2019), on each station and window."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.contract import Context, Count, Detector, Probability, Reads
from bytewax_graphcpd.detectors.reception.counts import surprise, tally
from bytewax_graphcpd.detectors.reception.cross_validation import train
from bytewax_graphcpd.detectors.reception.regressions import REGRESSIONS
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.threshold import Onset, Threshold

_RELEASE = 0.6
# A station's own spread counts against the network's as its windows do against this many.
_POOLED_WINDOWS = 10
_TAIL = 0.02
# A loss this many deviations large is taken as real, and excuses up to this multiple of its usual effect on others.
_REAL_LOSS, _ALLOWANCE = 2.0, 1.5


@dataclass(frozen=True, eq=False)
class _Losses(Step):
    """Adds the field "lost": the receptions that a station clearly lacks."""

    spread: Floats
    trained: Mask

    def update(self, state: State, block: Block) -> Block:
        scores = np.where(self.trained, block.values, np.nan)
        return block.having(value=scores, lost=np.where(scores < -_REAL_LOSS * self.spread, -block.fields["excess"], 0))


@dataclass(frozen=True, eq=False)
class _Excuse(Step):
    """A station is predicted from its neighbours, so their losses move its score. That much is no fault of its own."""

    two_sided: bool

    def update(self, state: State, block: Block) -> Block:
        moved = _ALLOWANCE * block.fields["excuse"] / np.maximum(block.fields["deviation"], 1e-9)
        scores = block.values - np.clip(block.values, np.minimum(moved, 0), np.maximum(moved, 0))
        scores = scores if self.two_sided else np.minimum(scores, 0)
        return block.without("excess", "deviation", "lost", "excuse").having(value=scores)


class Reception(Detector, frozen=True, kw_only=True):
    """Given who else heard each message, a station's count is Poisson-binomial."""

    name: ClassVar[str] = "reception"
    reads: ClassVar[Reads] = "messages"
    uses_baseline: ClassVar[bool] = False

    hold: Count = 1
    regression: Literal["logistic", "forest"] = "logistic"
    two_sided: bool = False
    alpha: Probability | None = None
    """The chance that one healthy station is flagged in one window, in place of the false-alarm interval."""

    def learn(self, heard: Sparse, ticks: Ints, predictors: Sparse, interval: float) -> Learned:
        """From messages × stations. Traffic moves from window to window, so counts stray more than the law says."""
        learned, scores = train(heard, ticks, predictors, REGRESSIONS[self.regression])
        level = (self.alpha or 1 / interval / max(learned["trained"].sum(), 1)) / (1 + self.two_sided)
        windows, squares = np.isfinite(scores).sum(axis=0), np.nansum(scores**2, axis=0)
        pooled = max(float(np.median(squares[windows > 0] / windows[windows > 0])), 1) if windows.any() else 1
        spread = np.sqrt(np.maximum((squares + _POOLED_WINDOWS * pooled) / (windows + _POOLED_WINDOWS), 1))
        seen = np.abs(scores / spread)[np.isfinite(scores)]
        heavy = max(np.quantile(seen, 1 - _TAIL) / -ndtri(_TAIL / 2), 1) if len(seen) > 2 / _TAIL else 1
        limits = heavy * spread * np.maximum(-stdtrit(windows + _POOLED_WINDOWS, level), 0.1)
        return learned | {"spread": spread, "limits": limits}

    def tally(self, learned: Learned, trials: Array, columns: Ints, width: int) -> Ints:
        """Of rows of `TRIAL` in one window, whose stations have these columns."""
        chances = REGRESSIONS[self.regression].predict(learned, trials["station"], trials["pattern"])
        return tally(columns, chances, trials["heard"], width)

    def window(self, tick: int, tallied: Ints, clock: Clock) -> Block:
        """What `stages` starts from."""
        return Block(np.array([tick]), {name: row[None] for name, row in surprise(tallied).items()}, clock)

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        return [
            _Losses(learned["spread"], learned["trained"]),
            Join(Product(learned["effects"], "lost", "excuse")),
            _Excuse(self.two_sided),
            Threshold(learned["limits"]),
            Onset(_RELEASE),
        ]

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        return IncidentRules(self.name, _RELEASE, self.hold)
