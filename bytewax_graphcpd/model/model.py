"""A detector made ready for one graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Context, Detector
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.threshold import Mute


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A graph, a baseline, a detector and its thresholds. `fit`, `configure` and `load_model` make one.

    Only `graph`, `notes` and `warnings` are public.
    """

    graph: Graph
    detector: Detector
    baseline: Baseline
    learned: Learned
    clock: Clock | None = None
    notes: tuple[str, ...] = ()
    """What was learned, in words."""
    warnings: tuple[str, ...] = ()
    """What the history could not support."""
    muted_through: int | None = None

    def stages(self) -> list[Stage]:
        """The chain from raw readings to scores."""
        mute: list[Stage] = [] if self.muted_through is None else [Mute(self.muted_through)]
        return self._stages + mute

    @cached_property
    def _stages(self) -> list[Stage]:
        return self.detector.stages(self.context, self.learned)

    def scorer(self) -> Any:
        """Return what scores its records, if they are graphs or messages."""
        return self.detector.scorer(self.context, self.learned)

    @cached_property
    def rules(self) -> IncidentRules:
        """How its scores become incidents."""
        return self.detector.rules(self.context, self.learned)

    @property
    def context(self) -> Context:
        """What its detector sits on."""
        return Context(self.graph, self.baseline, self.clock)

    def clock_for(self, tick: Span | Clock | None) -> Clock:
        """The clock to run on, given what a user says of the tick."""
        stated = None if tick is None else Clock.every(tick, self.clock.second if self.clock else None)
        if self.clock and stated and stated.length != self.clock.length:
            raise InputError(f"the model was made for ticks of {self.clock}, not {tick}")
        if not (clock := self.clock or stated):
            raise InputError("the tick length is needed: pass tick= here, or when making the model")
        return clock

    def under(self, revision: Revision) -> "Model":
        """This model on a live graph. Every revision gives a chain of the same shape, so state carries over."""
        return revision.derived(self, lambda: self._unrevised._on(revision.graph(self.graph), revision))

    @cached_property
    def _unrevised(self) -> "Model":
        """With whatever following a graph must work out only once."""
        return replace(self, learned=self._on(self.graph, Revision.of()).learned)

    def _on(self, graph: Graph, revision: Revision) -> "Model":
        now = Context(graph, self.baseline.on_live_graph(revision.retired_among(len(graph))), self.clock)
        learned = self.detector.follow(self.context, self.learned, now)
        return replace(self, graph=graph, baseline=now.baseline, learned=learned)

    def muted(self, through: int) -> "Model":
        """This model, silent up to and including a tick."""
        return replace(self, muted_through=through)

    def __repr__(self) -> str:
        return f"Model({self.detector.name}{f' on {self.graph}' if self.detector.scores_vertices else ''})"
