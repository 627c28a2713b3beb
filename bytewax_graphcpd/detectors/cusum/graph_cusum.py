"""The graph CUSUM of Chen, Mao, Ling and Gu (2018), on the energy of the whole network's residuals."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from bytewax_graphcpd.core.arrays import Floats, Learned
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.calibration import tail_threshold, top_scores
from bytewax_graphcpd.detectors.contract import DEFAULT_SETTLE, UNREACHABLE, Context, Positive
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Gather, Stage, State, Step
from bytewax_graphcpd.steps.cusum import Cusum
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.pipeline import stream
from bytewax_graphcpd.steps.threshold import Onset, Threshold

_RELEASE = 0.5
CEILING = 2.0
"""A sum stops at this multiple of its threshold, so that it falls back soon after a change has ended."""


class Accumulating(BaselineDetector, frozen=True, kw_only=True):
    """What the two CUSUM detectors share."""

    local: ClassVar[bool]

    settle: float | str = DEFAULT_SETTLE
    drift: Positive | None = None
    """δ: what each tick's score must exceed to count."""
    threshold: Positive | None = None
    """b, in place of the false-alarm interval."""

    @property
    def has_stated_threshold(self) -> bool:
        return self.threshold is not None

    def sums(self, context: Context, learned: Learned, threshold: float) -> list[Stage]:
        """Return the stages from standard normal residuals to the sums, and their "direction"."""
        raise NotImplementedError

    def prepare(self, graph: Graph) -> Learned:
        """Return what `sums` needs that is costly to compute."""
        return {}

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        learned = self.prepare(context.graph)
        if self.threshold:
            return learned | {"threshold": np.array(self.threshold)}

        def needed(conditioning: list[Stage], noise: Block) -> float:
            tops = top_scores(stream([*conditioning, *self.sums(context, learned, np.inf)], noise))
            return tail_threshold(tops, interval, length=24)

        # A history holds few excursions of a slow sum, so ideal noise sets a floor.
        plain, settle = context.ideal().baseline, context.settle_ticks(self.settle)
        threshold = max(needed(plain.whitening(settle), context.simulated_residuals(interval)), 1.0)
        if residuals is not None:
            threshold = max(threshold, needed(context.baseline.whitening(settle), residuals))
        return learned | {"threshold": np.array(threshold)}

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        return learned

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        threshold = float(learned["threshold"])
        return [
            *context.baseline.whitening(context.settle_ticks(self.settle)),
            *self.sums(context, learned, threshold),
            Threshold(np.where(context.baseline.retired, UNREACHABLE, threshold)),
            Onset(_RELEASE / 2),
        ]

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        return IncidentRules(self.name, _RELEASE, self.hold, local=self.local)


@dataclass(frozen=True, eq=False)
class _EnergyCusum(Step):
    """One sum for all vertices, which it needs. The vertex with the most recent energy gets it, the rest a share."""

    band: Floats
    """Vertices × K: the smooth signals that are no change."""
    sum: Cusum

    def start(self, width: int) -> State:
        return self.sum.start(1) | {"energy": np.zeros(width), "mean": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        present = ~np.isnan(block.values)
        outside = np.ascontiguousarray(np.nan_to_num(block.values))
        expected = present @ (1 - (self.band**2).sum(axis=1))
        outside = outside - (outside @ self.band) @ self.band.T
        scores = ((outside**2).sum(axis=1) - expected) / 2
        sums = self.sum.update(state, Block(block.ticks, {"value": scores[:, None]}, block.clock)).values
        energy, mean = moving_average(outside**2, 0.1, state["energy"]), moving_average(outside, 0.1, state["mean"])
        state.update(energy=energy[-1], mean=mean[-1])
        shares = energy / np.maximum(energy.max(axis=1, keepdims=True), 1e-300)
        return block.having(value=sums * shares, direction=mean)


class GraphCusum(Accumulating, frozen=True, kw_only=True):
    """Finds a faint rise in the whole network's residual energy. Its name is "cusum", and it runs on one key.

    The sum is C = max(0, C + (‖r‖² − ‖V_Kᵀ r‖²)/2 − (N − K)/2 − δ), for standardised residuals r at N vertices.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg baseline: What is learned about each sensor. "full", the default, is its level, noise, season, peers and past.
        "no-season" leaves out the season, and "plain" is only a mean and a deviation.
    :arg adapt: Whether the model goes on learning, and holds its false-alarm interval, as it runs.
    :arg holidays: Days that count as days off: a country's code such as "IT", or a list of codes and ISO dates.
    :arg kinds: Kinds by id or pattern, such as `{"gas_*": "meter"}`: meter, angle, slow, on-change or plain.
    :arg drivers: Ids or patterns, such as `["mast.*"]`, of sensors that predict the others and raise no alarm.
    :arg devices: Each device's sensors, such as `{"T1": "T1_*"}`, a template such as "{device}_{quantity}", or False
        for none. By default, ids such as `T1.power` show them.
    :arg settle: The ticks, or a duration, until a lasting shift is the new normal: at least 50, or "never".
    :arg drift: δ, which each tick's gain must exceed to count. The default suits the size of the graph.
    :arg threshold: b, the sum at which it alarms, in place of `false_alarm_every`.
    :arg band: K, the number of the graph Laplacian's smoothest eigenvectors that count as no change.
    """

    name: ClassVar[str] = "cusum"
    local: ClassVar[bool] = False

    band: Annotated[int, msgspec.Meta(ge=0, le=500)] = 0

    def prepare(self, graph: Graph) -> Learned:
        if self.band >= len(graph):
            raise InputError(f"band must be below the number of vertices, {len(graph)}")
        if not self.band:
            return {"band": np.empty((len(graph), 0))}
        laplacian = sparse.diags_array(graph.weights.sum(axis=1)) - graph.weights
        if len(graph) <= 2000:
            return {"band": linalg.eigh(laplacian.toarray(), subset_by_index=(0, self.band - 1))[1]}
        start = np.random.default_rng(0).normal(size=len(graph))
        return {"band": eigsh(laplacian.tocsc(), self.band, sigma=-1e-6 * laplacian.diagonal().max(), v0=start)[1]}

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """Recompute the band for the new graph, and keep the threshold.

        The default drift grows with the number of vertices, which keeps the threshold valid.
        """
        return learned | {"band": now.for_every_vertex(self.prepare(now.active)["band"], 0.0)}

    def sums(self, context: Context, learned: Learned, threshold: float) -> list[Stage]:
        # A quarter of the score's deviation, and on a large graph enough to forgive noise that is 10% off.
        freedom = np.count_nonzero(~context.baseline.retired) - self.band
        drift = self.drift or max(0.25 * np.sqrt(freedom / 2), 0.05 * freedom)
        return [Gather(), _EnergyCusum(learned["band"], Cusum(drift, CEILING * threshold))]
