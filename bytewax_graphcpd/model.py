"""A detector made ready for one graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.arrays import Floats, Learned
from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.clock import Clock, Span
from bytewax_graphcpd.detectors.base import Context, Detector
from bytewax_graphcpd.errors import InputError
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
        before = self.baseline.stages(self.detector.uses_level) if self.detector.uses_baseline else []
        return before + self.detector.stages(self._context, self.learned)

    @cached_property
    def rules(self) -> IncidentRules:
        """How its scores become incidents."""
        return self.detector.rules(self._context, self.learned)

    @property
    def _context(self) -> Context:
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
        learned = self.detector.follow(self._context, self.learned, now)
        return replace(self, graph=graph, baseline=now.baseline, learned=learned)

    def muted(self, through: int) -> "Model":
        """This model, silent up to and including a tick."""
        return replace(self, muted_through=through)

    def __repr__(self) -> str:
        return f"Model({self.detector.name}{'' if self.detector.reads == 'graphs' else f' on {self.graph}'})"


def per_vertex(given: ArrayLike | Mapping[str, float], graph: Graph, name: str) -> Floats:
    """A finite number for each vertex, from one number, a sequence in the graph's order, or a mapping by id."""
    if isinstance(given, Mapping):
        by_id = {str(vertex): value for vertex, value in given.items()}
        if absent := [vertex for vertex in graph.vertices if vertex not in by_id]:
            raise InputError(f"{name} has no value for vertex {absent[0]!r}")
        given = [by_id[vertex] for vertex in graph.vertices]
    try:
        return np.array(np.broadcast_to(np.asarray_chkfinite(given, dtype=np.float64), len(graph)))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one finite number, or one for each of the {len(graph)} vertices") from None


def as_readings(values: ArrayLike, graph: Graph) -> Floats:
    """An array of ticks × vertices, checked."""
    readings = np.asarray(values, dtype=np.float64)
    if readings.ndim != 2 or readings.shape[1] != len(graph):
        raise InputError(f"expected an array of ticks × {len(graph)} vertices, not one of shape {readings.shape}")
    if np.isinf(readings).any():
        row, column = np.argwhere(np.isinf(readings))[0]
        raise InputError(f"row {row} is infinite at vertex {graph.vertices[column]!r}: use NaN for a missing reading")
    return readings
