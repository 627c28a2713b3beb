"""What the GFSS family shares: a statistic whose law under white Gaussian noise is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Learned
from bytewax_graphcpd.detectors.calibration import tail_threshold, top_scores
from bytewax_graphcpd.detectors.contract import UNREACHABLE, Context, Probability
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block, Gather, Stage, State, Step
from bytewax_graphcpd.steps.ewma import FillMissing
from bytewax_graphcpd.steps.pipeline import stream
from bytewax_graphcpd.steps.threshold import BenjaminiHochberg, Onset, Threshold

_RELEASE_ALPHA = 0.05
_STEP_UP_KNOTS = 9


class AnalyticDetector(BaselineDetector, frozen=True, kw_only=True):
    """Limits come from a chance of a flag at each tick, and a history then raises them as far as it needs."""

    alpha: Probability | None = None
    """The chance of any flag at one tick under white Gaussian noise, in place of the false-alarm interval."""

    @property
    def assumes_white_noise(self) -> bool:
        return self.alpha is not None

    @property
    def local(self) -> bool:
        """Whether each vertex is a test of its own, and not a share of one test on the whole graph."""
        return False

    @property
    def steps_up(self) -> bool:
        """Whether limits follow Benjamini and Hochberg, and not Bonferroni."""
        return False

    def conditioning(self, context: Context) -> list[Stage]:
        """Return the stages from the white residual to values with no holes."""
        raise NotImplementedError

    def statistic_stages(self, context: Context) -> list[Stage]:
        """Return the stages from conditioned values to the statistic."""
        raise NotImplementedError

    def limits(self, graph: Graph, alphas: Sequence[float]) -> Floats:
        """Return vertices × alphas: what |statistic| exceeds with each probability under unit white noise."""
        raise NotImplementedError

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        alpha = self.alpha or 1 / interval
        strictest = alpha / len(context.graph) if self.local else alpha
        alphas = np.geomspace(strictest, alpha, _STEP_UP_KNOTS if self.steps_up else 1)
        calm = max(_RELEASE_ALPHA, math.sqrt(strictest))
        limits, at_calm = np.split(self.limits(context.graph, [*alphas, calm]), [-1], axis=1)
        release = float(np.median(at_calm[:, 0] / limits[:, 0]))
        learned = {"levels": alphas, "limits": limits, "release": np.array(release)}
        if residuals is None or self.alpha:
            return learned
        tops = top_scores(stream(self.scoring(context, learned), residuals))
        ideal = top_scores(stream(self.scoring(context.ideal(), learned), context.simulated_residuals(len(tops) / 30)))
        # Residuals from peers are not white across the graph, which scales a smooth statistic, often down.
        scale = max(float(np.median(tops) / np.median(ideal)), 0.05)
        # Between the calm probability and the strictest, the square of the score is taken as linear in log probability.
        slope = math.log(calm / strictest) / (1 - release**2)
        squared = tail_threshold(tops / scale, interval, lambda scores: scores**2, steepest=1.1 * slope)
        return learned | {"limits": limits * scale * math.sqrt(max(squared, 0.7 + 0.3 * release**2))}

    def follow(self, before: Context, learned: Learned, now: Context) -> Learned:
        """Return the new graph's limits for white noise, raised by as much as the history raised the old graph's."""
        alphas = learned["levels"]
        if "scale" not in learned:
            white = self.limits(before.graph, alphas[:1].tolist())
            learned = learned | {"scale": np.median(learned["limits"][:, :1] / white)}
        if now.graph is before.graph:
            return learned
        if self.local:
            alphas = np.geomspace(alphas[0] * len(before.graph) / len(now.active), alphas[-1], len(alphas))
        limits = learned["scale"] * self.limits(now.active, alphas.tolist())
        return learned | {"levels": alphas, "limits": now.for_every_vertex(limits, UNREACHABLE)}

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        limits: list[Stage] = [Threshold(learned["limits"][:, 0])]
        if self.steps_up:
            alphas = tuple(learned["levels"].tolist())
            limits = [Gather(), BenjaminiHochberg(alphas[-1], alphas, learned["limits"])]
        onset = Onset(float(learned["release"]))
        conditioning = self.conditioning(context)
        if context.baseline.is_live:
            # Limits below those for white noise count on residuals that cancel, and an added vertex's do not.
            conditioning.append(_Scale(np.where(context.baseline.added, min(learned["scale"], 1), 1)))
        return [*conditioning, *self.statistic_stages(context), *limits, onset]

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        return IncidentRules(self.name, float(learned["release"]), self.hold, local=self.local)


def adaptive_conditioning(context: Context, slow_rate: float) -> list[Stage]:
    """Return the conditioning for a statistic that forgets old levels by itself. Its slow average fills in holes."""
    return [*context.baseline.whitening(settle=None), FillMissing(slow_rate, initial=0.0)]


@dataclass(frozen=True, eq=False)
class _Scale(Step):
    """Multiplies each vertex by its factor."""

    factor: Floats

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=block.values * self.factor)


class WholeNorm(Step):
    """‖d‖ over all vertices, which it needs. The vertex with the largest |d| gets it, and the others their share."""

    def update(self, state: State, block: Block) -> Block:
        values = np.ascontiguousarray(np.nan_to_num(block.values))
        norm = np.linalg.norm(values, axis=1, keepdims=True)
        largest = np.abs(values).max(axis=1, keepdims=True)
        return block.having(value=norm * (values / np.where(largest > 0, largest, 1)))
