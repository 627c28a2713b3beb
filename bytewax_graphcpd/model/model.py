"""A detector made ready for one graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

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
    """A detector that is ready to run on one graph.

    `fit`, `configure` and `load_model` make one. Only `graph`, `notes` and `warnings` are public.

    :arg graph: The graph that was given or learned.
    :arg detector: The detector, with its settings.
    :arg baseline: What is normal at each vertex.
    :arg learned: The detector's own arrays, such as thresholds.
    :arg clock: The grid of ticks, if it is known.
    :arg notes: What was learned, in words.
    :arg warnings: What the history could not support, in words.
    :arg muted_through: The last tick that a job trained it on, through which it stays silent.
    """

    graph: Graph
    detector: Detector
    baseline: Baseline
    learned: Learned
    clock: Clock | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    muted_through: int | None = None

    def stages(self) -> list[Stage]:
        """Return the chain from raw readings to scores."""
        return self._stages if self.muted_through is None else [*self._stages, Mute(self.muted_through)]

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
        """Return the clock to run on, given what a user says of the tick."""
        stated = None if tick is None else Clock.every(tick, self.clock.second if self.clock else None)
        if self.clock and stated and stated.length != self.clock.length:
            raise InputError(f"the model was made for ticks of {self.clock}, not {tick}")
        if not (clock := self.clock or stated):
            raise InputError("the tick length is needed: pass tick= here, or when making the model")
        return clock

    def under(self, revision: Revision) -> "Model":
        """Return this model on a live graph. Every revision gives a chain of the same shape, so state carries over."""
        return revision.derived(self, lambda: self._unrevised._on(revision.graph(self.graph), revision))

    @cached_property
    def _unrevised(self) -> "Model":
        """With whatever following a graph must work out only once."""
        return replace(self, learned=self._on(self.graph, Revision.of()).learned)

    def _on(self, graph: Graph, revision: Revision) -> "Model":
        now = Context(graph, self.baseline.on_live_graph(np.isin(np.arange(len(graph)), revision.retired)), self.clock)
        learned = self.detector.follow(self.context, self.learned, now)
        return replace(self, graph=graph, baseline=now.baseline, learned=learned)

    def __repr__(self) -> str:
        return f"Model({self.detector.name}{f' on {self.graph}' if self.detector.scores_vertices else ''})"
