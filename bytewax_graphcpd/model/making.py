"""Makes models: from a history, or from a stated noise level."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Context, Detector, History
from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.graph.topology import as_graph
from bytewax_graphcpd.model.histories import history_for, interval_in_ticks
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.array_input import per_vertex

DEFAULT_FALSE_ALARM_EVERY = 10_000


def configure(
    graph: Any,
    detector: str | Detector | None = None,
    *,
    sigma: ArrayLike | Mapping[str, float],
    mean: ArrayLike | Mapping[str, float] | None = None,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """A model for white Gaussian noise of a stated deviation. Without `mean`, each vertex learns its own."""
    graph, clock = as_graph(graph), None if tick is None else Clock.every(tick)
    chosen, deviation = choose_detector(detector, settings), per_vertex(sigma, graph, "sigma")
    if not (deviation > 0).all():
        raise InputError("sigma must be above zero")
    baseline = Baseline.plain(
        np.full(len(graph), np.nan) if mean is None else per_vertex(mean, graph, "mean"), deviation
    )
    learned = chosen.configure(Context(graph, baseline, clock), interval_in_ticks(false_alarm_every, clock))
    return Model(graph, chosen, baseline, learned, clock)


def fit(
    history: Any,
    graph: Any = None,
    detector: str | Detector | None = None,
    *,
    vertices: Iterable[object] | None = None,
    times: ArrayLike | None = None,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """Learn each vertex's baseline, and thresholds, from `history`: ticks × vertices, NaN where missing.

    For `graph-stream` and `reception`, the history is an iterable of their records.

    :arg graph: If None, each vertex's peers are picked from the data, and they make the graph.
    :arg vertices: The columns' ids, when there is no graph to give them.
    :arg times: Each row's time. Without them, rows are ticks 0, 1, 2 and so on.
    :arg false_alarm_every: The mean time between false incidents over the whole graph, in ticks or as a duration.
    """
    chosen, given = choose_detector(detector, settings), None if graph is None else as_graph(graph)
    return fit_history(chosen, history_for(chosen, history, given, vertices, times, tick, false_alarm_every))


def fit_history(detector: Detector, history: History) -> Model:
    """Fit a detector to a history that has been read and aligned."""
    found = detector.fit(history)
    described = tuple(found.notes), tuple(found.warnings)
    return Model(found.graph, detector, found.baseline, found.learned, history.clock, *described)
