"""Stations that stop hearing: the test of Le Bars and Kalogeratos (2019), on each station and window."""

import logging
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import (
    Context,
    Count,
    Detector,
    FitResult,
    History,
    MessageScoring,
    Probability,
    Reads,
)
from bytewax_graphcpd.detectors.reception.cross_validation import FEWEST_TRIALS, train
from bytewax_graphcpd.detectors.reception.message_scorer import MessageScorer
from bytewax_graphcpd.detectors.reception.patterns import MOST_PREDICTORS, TRIAL, likeliest_peers, receptions
from bytewax_graphcpd.detectors.reception.regressions import REGRESSIONS
from bytewax_graphcpd.graph.matrices import strongest
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step, Tap
from bytewax_graphcpd.steps.pipeline import through
from bytewax_graphcpd.steps.threshold import Onset, Threshold

log = logging.getLogger(__name__)

_RELEASE = 0.6
# A station's own spread counts against the network's as its windows do against this many.
_POOLED_WINDOWS = 10
_TAIL = 0.02
_AMPLE_WINDOWS, _INCIDENT_LINKS = 10, 3
# A loss this many deviations large is taken as real, and explains up to this multiple of its usual effect on others.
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
class _DiscountNeighbours(Step):
    """A station is predicted from its neighbours, so their losses move its score. That much is no fault of its own."""

    two_sided: bool

    def update(self, state: State, block: Block) -> Block:
        moved = _ALLOWANCE * block.fields["excuse"] / np.maximum(block.fields["deviation"], 1e-9)
        scores = block.values - np.clip(block.values, np.minimum(moved, 0), np.maximum(moved, 0))
        scores = scores if self.two_sided else np.minimum(scores, 0)
        return block.without("count", "excess", "deviation", "lost", "excuse").having(value=scores)


class _Counts(Expectation):
    noun: ClassVar[str] = "stations"

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        seen = super().compare(window, affected, start)
        # A count of independent trials varies no more than a Poisson one.
        return seen._replace(spread=np.sqrt(np.maximum(seen.expected, 1)))

    def wording(self, vertex: int) -> tuple[str, str]:
        return "hears {} messages a tick", "heard {} messages a tick"


class Reception(Detector, frozen=True, kw_only=True):
    """Finds stations that miss messages which they should have heard.

    Given who else heard each message, a station's count in a window is Poisson-binomial.

    :arg hold: How many calm windows in a row end a station's part in an incident.
    :arg regression: How the chance of hearing a message is predicted. "forest" needs the `forest` extra to fit.
    :arg two_sided: Whether to report a station that hears more than it should, too.
    :arg alpha: The chance that one healthy station is flagged in one window, in place of `false_alarm_every`.
    """

    name: ClassVar[str] = "reception"
    reads: ClassVar[Reads] = "messages"

    hold: Count = 1
    regression: Literal["logistic", "forest"] = "logistic"
    two_sided: bool = False
    alpha: Probability | None = None

    def fit(self, history: History) -> FitResult:
        ticks, messages, graph = history.data.ticks, history.data.stations, history.graph
        if len(messages) < FEWEST_TRIALS or not len(graph):
            raise InputError(
                f"the history has {len(messages)} messages, and a fit needs {FEWEST_TRIALS} that were heard"
            )
        order = np.argsort(ticks, kind="stable")
        heard = receptions(messages, len(graph))[order]
        if history.has_edges:
            predictors = strongest(graph.weights, MOST_PREDICTORS)
        else:
            by_name = sorted(np.unique(heard.indices).tolist(), key=graph.vertices.__getitem__)
            predictors = likeliest_peers(heard := sparse.csr_array(heard[:, by_name]))
            graph = Graph.from_matrix(strongest(predictors, _INCIDENT_LINKS), [graph.vertices[n] for n in by_name])
        log.debug("Regressing each station on its peers")
        learned, windows = self._learn(heard, np.array(ticks)[order], predictors, history.interval), len(set(ticks))
        unwatched = [name for name, trained in zip(graph.vertices, learned["trained"], strict=True) if not trained]
        if len(unwatched) == len(graph):
            raise InputError(f"no station has peers that heard {FEWEST_TRIALS} messages of the history")
        notes = (
            f"History: {len(messages):,} messages in {windows:,} windows of {history.clock}, "
            f"at {len(graph):,} stations",
            f"Held-out counts stray {np.median(learned['spread']):.2f} times as far as chance alone would take them",
        )
        warnings = []
        if windows < _AMPLE_WINDOWS:
            warnings.append(f"under {_AMPLE_WINDOWS} windows show little of how traffic varies")
        if unwatched:
            warnings.append(
                f"{len(unwatched):,} stations are not watched, such as {unwatched[0]!r}: their peers hear little"
            )
        return FitResult(graph, learned, notes, warnings)

    def _learn(self, heard: Sparse, ticks: Ints, predictors: Sparse, interval: float) -> Learned:
        """Fit regressions and limits to messages × stations.

        Traffic moves from window to window, so counts stray more than their law says.
        """
        learned, scores = train(heard, ticks, predictors, REGRESSIONS[self.regression])
        chance = (self.alpha or 1 / interval / max(learned["trained"].sum(), 1)) / (1 + self.two_sided)
        windows, squares = np.isfinite(scores).sum(axis=0), np.nansum(scores**2, axis=0)
        pooled = max(float(np.median(squares[windows > 0] / windows[windows > 0])), 1) if windows.any() else 1
        spread = np.sqrt(np.maximum((squares + _POOLED_WINDOWS * pooled) / (windows + _POOLED_WINDOWS), 1))
        seen = np.abs(scores / spread)[np.isfinite(scores)]
        heavy = max(np.quantile(seen, 1 - _TAIL) / -ndtri(_TAIL / 2), 1) if len(seen) > 2 / _TAIL else 1
        limits = heavy * spread * np.maximum(-stdtrit(windows + _POOLED_WINDOWS, chance), 0.1)
        return learned | {"spread": spread, "limits": limits}

    def scorer(self, context: Context, learned: Learned) -> MessageScoring:
        return MessageScorer(self.regression, learned)

    def check_stored(self, context: Context, learned: Learned) -> None:
        share = np.zeros(len(context.graph), TRIAL)
        share["station"] = stations = np.arange(len(share))
        (block,) = self.scorer(context, learned).count({}, share, [0], stations, Clock())
        through(self.stages(context, learned), block)

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        return [
            Tap("observed", lambda fields: np.where(np.isnan(fields["value"]), np.nan, fields["count"])),
            Tap("expected", lambda fields: fields["count"] - fields["excess"]),
            _Losses(learned["spread"], learned["trained"]),
            Join(Product(learned["effects"], "lost", "excuse")),
            _DiscountNeighbours(self.two_sided),
            Threshold(learned["limits"]),
            Onset(_RELEASE),
        ]

    def expectation(self, context: Context, learned: Learned) -> Expectation:
        return _Counts()

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        return IncidentRules(self.name, _RELEASE, self.hold)
