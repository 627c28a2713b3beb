"""A detector made ready for one graph."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.arrays import Learned
from bytewax_graphcpd.core.clock import NEVER, Clock, Span
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.detectors.contract import Context, Detector
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.sensor_rules import Rule, in_ticks, unmatched
from bytewax_graphcpd.model.excluding import Exclude, TickSpan, TimeSpan, on_clock, on_graph
from bytewax_graphcpd.steps.chain import Stage
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.threshold import Mute


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A detector that is ready to run on one graph.

    `fit`, `configure` and `load_model` make one. Only `graph`, `notes`, `warnings` and `sensitivity` are public.

    :arg graph: The graph that was given or learned.
    :arg detector: The detector, with its settings.
    :arg baseline: What is normal at each vertex.
    :arg learned: The detector's own arrays, such as thresholds.
    :arg clock: The grid of ticks, if it is known.
    :arg notes: What was learned, in words.
    :arg warnings: What the history could not support, in words.
    :arg muted_through: The last tick that a job trained it on, through which it stays silent.
    :arg excluded: The spans that it ignores in this run. A model file does not keep them.
    :arg sensor_rules: The user's rules for this run, which it does not keep either.
    """

    graph: Graph
    detector: Detector
    baseline: Baseline
    learned: Learned
    clock: Clock | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    muted_through: int | None = None
    excluded: tuple[TickSpan, ...] = ()
    sensor_rules: tuple[Rule, ...] = ()

    def sensitivity(
        self,
        recording: Any,
        *,
        times: Any = None,
        vertices: Iterable[object] | None = None,
        exclude: Exclude = None,
        within: Span | Iterable[Span] | None = None,
        drift_within: Span | None = None,
        effort: float = 1,
        seed: int = 0,
        library: str | None = None,
    ) -> Any:
        """Measure the smallest shifts and the slowest drift that are found four times in five, by planting faults.

        :arg recording: Ordinary readings, best from after the history, in any form that `run` takes.
        :arg times: As for `run`.
        :arg vertices: As for `run`.
        :arg exclude: As for `run`.
        :arg within: The spans in which to find a shift, as ticks or durations. The default is an hour, a day and a
            week, or without dates 10, 100 and 1,000 ticks.
        :arg drift_within: The same for a drift, or 0 for none. The default is 30 days, or 3,000 ticks.
        :arg effort: A factor on the number of faults, and so on the time, which is a minute or two by default.
        :arg seed: Another seed plants other faults.
        :arg library: "pandas" or "polars". The default is that of the recording, or else the one that is installed.
        :returns: A frame with a row for each sensor: `vertex`, a size in its own units for each span, `faults`,
            and the `reason` and `warning` of one that is all but unwatched.

        >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
        >>> model = gcpd.configure(nx.path_graph("ab"), "cusum", sigma=[1, 100], mean=0)
        >>> recording = np.random.default_rng(0).normal(size=(200, 2)) * [1, 100]
        >>> a, b = model.sensitivity(recording, within=5, drift_within=0, effort=0.5)["shift_5"]
        >>> 1 < a < 4, 100 < b < 400
        (True, True)
        """
        from bytewax_graphcpd.model.sensitivity.measuring import Request, sensitivity_frame  # It imports this module.

        request = Request(within, drift_within, effort, seed)
        return sensitivity_frame(self, recording, times, vertices, exclude, request, library)

    def stages(self) -> list[Stage]:
        """Return the chain from raw readings to scores."""
        return self._stages if self.muted_through is None else [*self._stages, Mute(self.muted_through)]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle what is cached, some of which holds functions."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _stages(self) -> list[Stage]:
        stages = self.detector.stages(self.context, self.learned)
        if not self.excluded:
            return stages
        excluded = on_graph(self.excluded, self.graph.vertices)
        return [replace(stage, excluded=excluded) if isinstance(stage, ExcludingStep) else stage for stage in stages]

    @property
    def sensors_with_words(self) -> list[str]:
        """The ids of the drivers that are modes or switches, whose values may be words."""
        drivers = self.baseline.drivers
        return [self.graph.vertices[vertex] for vertex in np.flatnonzero(drivers.takes_words)] if drivers else []

    def scorer(self) -> Any:
        """Return what scores its records, if they are graphs or messages."""
        return self.detector.scorer(self.context, self.learned)

    @cached_property
    def rules(self) -> IncidentRules:
        """How its scores become incidents."""
        rules = self.detector.rules(self.context, self.learned)
        expectation = self.detector.expectation(self.context, self.learned)
        rules = replace(rules, expectation=expectation, sensor_rules=self.sensor_rules)
        if devices := self.baseline.devices:
            rules = replace(rules, devices=devices.device)
        if drivers := self.baseline.drivers:
            rules = replace(rules, drivers=drivers.chosen)
        # Ticks that it trained on could raise no incident, so they must not count as quiet ones either.
        muted = () if self.muted_through is None else (TickSpan(NEVER, self.muted_through),)
        if spans := (*self.excluded, *muted):
            rules = replace(rules, excluded=on_graph(spans, self.graph.vertices))
        if "interval" not in self.learned:
            return rules
        interval, excess = float(self.learned["interval"]), float(self.learned.get("excess", 0))
        return replace(rules, interval=interval, adapts=self.baseline.adapts, excess=excess)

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

    def excluding(self, spans: list[TimeSpan], clock: Clock, live: bool = False) -> "Model":
        """Return this model, ignoring some more spans when it runs on `clock`."""
        if not spans:
            return self
        return replace(self, excluded=self.excluded + on_clock(spans, clock, self.graph, self.detector, live))

    def check_rules(self, rules: Sequence[Rule], live: bool = False) -> None:
        """Refuse rules that it could not follow. Unless its sensors are `live`, each pattern must fit one."""
        if rules and not self.detector.scores_vertices:
            raise InputError(f"rules are about sensors, and {self.detector.name} has none")
        if not len(self.baseline) and any(rule.needs_readings for rule in rules):
            raise InputError(
                f"min_change and limits are for numeric readings, which {self.detector.name} does not have"
            )
        for slip in unmatched(rules, self.graph.vertices):
            if not live:
                raise InputError(slip)
            warn_once(f"{slip} (the rule applies if such a sensor comes)")

    def ruled(self, rules: Sequence[Rule], clock: Clock, live: bool = False) -> "Model":
        """Return this model, following some more of the user's rules when it runs on `clock`."""
        self.check_rules(rules, live)
        return replace(self, sensor_rules=self.sensor_rules + in_ticks(rules, clock)) if rules else self

    def asked_for(self, interval: float) -> "Model":
        """Return this model for another number of ticks between false incidents."""
        if "interval" not in self.learned:
            raise InputError("the model's threshold was stated, and does not follow a budget")
        learned = self.detector.asked_for(self.context, self.learned, interval)
        return replace(self, learned=learned | {"interval": np.array(float(interval))})

    def adapting(self, adapt: bool | None) -> "Model":
        """Return this model, fixed if `adapt` is false."""
        if adapt is None or adapt == self.baseline.adapts:
            return self
        if adapt:
            raise InputError("adapt cannot be true for a model that was made fixed: fit one that learns")
        return replace(self, baseline=replace(self.baseline, adapts=False))

    def knowing(self, known: Learned, excess: float) -> "Model":
        """Return the model that starts from what this one's steps have learned, and from its budget's position."""
        stored = self.baseline.stored()
        learned = self.learned | {name: array for name, array in known.items() if name not in stored}
        baseline = Baseline.restored(stored | {name: array for name, array in known.items() if name in stored})
        return replace(self, baseline=baseline, learned=learned | {"excess": np.array(excess)})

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
