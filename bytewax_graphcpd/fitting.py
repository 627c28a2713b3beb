"""Makes models: from a history, or from a stated noise level."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.fitting import fit_baseline, fit_plain
from bytewax_graphcpd.baseline.notes import describe_fit
from bytewax_graphcpd.clock import Clock, Span
from bytewax_graphcpd.detectors import DEFAULT_DETECTOR, make_detector
from bytewax_graphcpd.detectors.base import Context, Detector
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.topology import Graph, as_graph
from bytewax_graphcpd.model import Model, as_readings, per_vertex
from bytewax_graphcpd.settings import parse_settings
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

DEFAULT_FALSE_ALARM_EVERY = 10_000
FEWEST_TICKS = 10


class _BaselineSettings(msgspec.Struct, frozen=True):
    baseline: Literal["full", "no-season", "plain"] | None = None


def split_settings(name: str | None, settings: Mapping[str, Any]) -> tuple[Detector, str]:
    """The detector, and the kind of baseline. The paper's `alpha` implies its detector and its plain baseline."""
    own = {key: value for key, value in settings.items() if key != "baseline"}
    kind = parse_settings(_BaselineSettings, {"baseline": settings.get("baseline")}).baseline
    detector = make_detector(name or ("dagfss" if "alpha" in own else DEFAULT_DETECTOR), own)
    return detector, kind or ("plain" if "alpha" in own else "full")


def configure(
    graph: Any,
    detector: str | None = None,
    *,
    sigma: ArrayLike | Mapping[str, float],
    mean: ArrayLike | Mapping[str, float] | None = None,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """A model for white Gaussian noise of a stated deviation. Without `mean`, each vertex learns its own."""
    graph, clock = as_graph(graph), None if tick is None else Clock.every(tick)
    chosen, _ = split_settings(detector, settings)
    deviation = per_vertex(sigma, graph, "sigma")
    if not (deviation > 0).all():
        raise InputError("sigma must be above zero")
    baseline = Baseline.plain(
        np.full(len(graph), np.nan) if mean is None else per_vertex(mean, graph, "mean"), deviation
    )
    learned = chosen.fit(Context(graph, baseline, clock), None, _interval(false_alarm_every, clock))
    return Model(graph, chosen, baseline, learned, clock)


def fit(
    history: ArrayLike,
    graph: Any = None,
    detector: str | None = None,
    *,
    vertices: Iterable[object] | None = None,
    times: ArrayLike | None = None,
    tick: Span | Clock | None = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """Learn each vertex's baseline, and thresholds, from `history`: ticks × vertices, NaN where missing.

    :arg graph: If None, each vertex's peers are picked from the data, and they make the graph.
    :arg vertices: The columns' ids, when there is no graph to give them.
    :arg times: Each row's time. Without them, rows are ticks 0, 1, 2 and so on.
    :arg false_alarm_every: The mean time between false incidents over the whole graph, in ticks or as a duration.
    """
    if graph is None:
        width = np.shape(history)[-1] if np.ndim(history) else 0
        nodes = Graph.from_matrix(sparse.csr_array((width, width)), vertices)
    else:
        nodes = as_graph(graph)
    values, clock = as_readings(history, nodes), None if tick is None else Clock.every(tick)
    ticks = np.arange(len(values))
    if times is not None:
        clock, ticks = Clock.of_rows(times, clock, len(values))
    block = Block(ticks, {"value": values}, clock or Clock())
    return fit_block(block, nodes, graph is not None, clock, detector, false_alarm_every, settings)


def fit_block(
    history: Block,
    graph: Graph,
    has_edges: bool,
    clock: Clock | None,
    detector: str | None,
    false_alarm_every: Span,
    settings: Mapping[str, Any],
) -> Model:
    """`fit`, for a history that is aligned already. Without `has_edges`, the graph only names the columns."""
    (chosen, kind), interval = split_settings(detector, settings), _interval(false_alarm_every, clock)
    chosen.check_size(len(graph))
    if len(history.ticks) < FEWEST_TICKS:
        raise InputError(f"the history has {len(history.ticks)} ticks, and a fit needs at least {FEWEST_TICKS}")
    if kind == "plain":
        fitted = fit_plain(history)
    else:
        # Faults get a twentieth of the budget that alarms have.
        fitted = fit_baseline(history, graph if has_edges else None, 0.05 / interval / len(graph), kind == "full")
    if not has_edges:
        graph = Graph.from_matrix(fitted.links, graph.vertices)
    log.debug("Setting thresholds")
    learned = chosen.fit(Context(graph, fitted.baseline, clock), fitted.residuals, interval)
    notes, warnings = describe_fit(fitted, graph, history, None if "alpha" in settings else interval)
    return Model(graph, chosen, fitted.baseline, learned, clock, notes, warnings)


def _interval(false_alarm_every: Span, clock: Clock | None) -> float:
    ticks = Clock.count_on(clock, false_alarm_every, "false_alarm_every")
    if not 1 < ticks < math.inf:
        raise InputError(f"false_alarm_every must be more than one tick, and {false_alarm_every!r} is {ticks:g}")
    return ticks
