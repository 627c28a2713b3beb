"""The base of the detectors that score a baseline's residuals."""

import logging
from typing import Any, ClassVar, Literal

from bytewax_graphcpd.baseline.fitting import fit_baseline, fit_plain
from bytewax_graphcpd.baseline.notes import describe_fit
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.detectors.contract import Context, Detector, FitResult, History
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.chain import Block, Stage

log = logging.getLogger(__name__)

# The share of the alarms' budget that silent and stuck sensors get.
_FAULT_SHARE = 0.05


class BaselineDetector(Detector, frozen=True, kw_only=True):
    """Fits the baseline and runs its stages. A subclass writes `calibrate`, `scoring`, `rules` and `follow`.

    The baseline's settings are fields here, so that every subclass has them.
    """

    follows_topology: ClassVar[bool] = True
    uses_level: ClassVar[bool] = False
    """Whether it needs the level residual beside the white one."""

    baseline: Literal["full", "no-season", "plain"] | None = None

    @property
    def assumes_white_noise(self) -> bool:
        """Whether its settings fix its thresholds for white noise, in place of the false-alarm interval."""
        return False

    def calibrate(self, context: Context, residuals: Block | None, interval: float) -> Learned:
        """Set limits for a false incident every `interval` ticks, on held-out residuals or else for white noise."""
        raise NotImplementedError

    def scoring(self, context: Context, learned: Learned) -> list[Stage]:
        """Return the stages from residuals to scores."""
        raise NotImplementedError

    def fit(self, history: History) -> FitResult:
        graph, interval = history.graph, history.interval
        kind = self.baseline or ("plain" if self.assumes_white_noise else "full")
        if kind == "plain":
            fitted = fit_plain(history.data)
        else:
            fault_chance = _FAULT_SHARE / interval / len(graph)
            fitted = fit_baseline(history.data, graph if history.has_edges else None, fault_chance, kind == "full")
        if not history.has_edges:
            graph = Graph.from_matrix(fitted.links, graph.vertices)
        log.debug("Setting thresholds")
        learned = self.calibrate(Context(graph, fitted.baseline, history.clock), fitted.residuals, interval)
        notes, warnings = describe_fit(fitted, graph, history.data, None if self.assumes_white_noise else interval)
        return FitResult(graph, learned, notes, warnings, fitted.baseline)

    def configure(self, context: Context, interval: float) -> Learned:
        return self.calibrate(context, None, interval)

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        return context.baseline.stages(self.uses_level) + self.scoring(context, learned)

    def stored_settings(self) -> dict[str, Any]:
        """Leave out the kind of baseline, which its stored arrays show and format 1 has no key for."""
        return {name: value for name, value in super().stored_settings().items() if name != "baseline"}
