"""A detector made ready for one graph: its noise levels and its thresholds."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.arrays import Floats
from bytewax_graphcpd.clock import Clock, Span, parse_span
from bytewax_graphcpd.detectors import DEFAULT_DETECTOR, make_detector
from bytewax_graphcpd.detectors.base import Detector, Learned
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.topology import Graph, as_graph
from bytewax_graphcpd.incidents.tracker import IncidentRules
from bytewax_graphcpd.steps.chain import Gather, Stage
from bytewax_graphcpd.steps.level import FillMissing, Standardise
from bytewax_graphcpd.steps.threshold import BenjaminiHochberg, Mute, Onset, Threshold

DEFAULT_FALSE_ALARM_EVERY = 10_000
_WARM_UP = 100
_RELEASE_LEVEL = 0.05
_STEP_UP_KNOTS = 9


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that a runner needs. `fit` and `configure` make one."""

    graph: Graph
    detector: Detector
    learned: Learned
    clock: Clock | None = None
    muted_through: int | None = None

    def stages(self) -> list[Stage]:
        """The chain from raw readings to scores."""
        learned = self.learned
        limits: list[Stage] = [Threshold(learned["limits"][:, 0])]
        if self.detector.steps_up:
            levels = tuple(learned["levels"].tolist())
            limits = [Gather(), BenjaminiHochberg(levels[-1], levels, learned["limits"])]
        return [
            Standardise(learned["mean"], learned["deviation"], _WARM_UP),
            FillMissing(self.detector.level_rate, initial=0.0),
            *self.detector.stages(self.graph),
            *limits,
            *([] if self.muted_through is None else [Mute(self.muted_through)]),
            Onset(self.rules.release),
        ]

    @property
    def rules(self) -> IncidentRules:
        """How its scores become incidents."""
        detector = self.detector
        return IncidentRules(detector.name, float(self.learned["release"]), detector.hold, detector.local)

    def muted(self, through: int) -> "Model":
        """This model, silent up to and including a tick."""
        return replace(self, muted_through=through)


def configure(
    graph: Any,
    detector: str = DEFAULT_DETECTOR,
    *,
    sigma: ArrayLike | Mapping[str, float],
    mean: ArrayLike | Mapping[str, float] | None = None,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """A model for white Gaussian noise of a stated deviation. Without `mean`, each vertex learns its own."""
    graph = as_graph(graph)
    deviation = per_vertex(sigma, graph, "sigma")
    if not (deviation > 0).all():
        raise InputError("sigma must be above zero")
    centre = np.full(len(graph), np.nan) if mean is None else per_vertex(mean, graph, "mean")
    return _build(graph, make_detector(detector, settings), centre, deviation, tick, false_alarm_every)


def fit(
    history: ArrayLike,
    graph: Any,
    detector: str = DEFAULT_DETECTOR,
    *,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """A model with each vertex's mean and deviation in `history`: ticks × vertices, NaN where missing."""
    graph = as_graph(graph)
    history = as_readings(history, graph)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        mean, deviation = np.nanmean(history, axis=0), np.nanstd(history, axis=0, ddof=1)
    varies = deviation > 1e-12 * np.abs(mean)
    if not varies.any():
        raise InputError("no vertex varies in the history, so it says nothing of the noise")
    deviation = np.where(varies, deviation, np.median(deviation[varies]))
    return _build(graph, make_detector(detector, settings), mean, deviation, tick, false_alarm_every)


def _build(
    graph: Graph, detector: Detector, mean: Floats, deviation: Floats, tick: Span | Clock | None, interval: Span
) -> Model:
    clock = None if tick is None else Clock.every(tick)
    if clock is None and parse_span(interval, "false_alarm_every")[1]:
        raise InputError("false_alarm_every is a duration, so the tick length is needed too")
    ticks = (clock or Clock()).count(interval, "false_alarm_every")
    if not 1 < ticks < math.inf:
        raise InputError(f"false_alarm_every must be more than one tick, and {interval!r} is {ticks:g}")
    alpha = detector.alpha or 1 / ticks
    strictest = alpha / len(graph) if detector.local else alpha
    levels = np.geomspace(strictest, alpha, _STEP_UP_KNOTS if detector.steps_up else 1)
    limits = detector.limits(graph, [*levels, max(_RELEASE_LEVEL, math.sqrt(strictest))])
    release = np.asarray(np.median(limits[:, -1] / limits[:, 0]))
    learned = {"mean": mean, "deviation": deviation, "levels": levels, "limits": limits[:, :-1], "release": release}
    return Model(graph, detector, learned, clock)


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
