"""Makes models: from a history, or from a stated noise level."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.alignment.message_windows import AnyStation, MessageWindows
from bytewax_graphcpd.alignment.sequencer import in_memory
from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.fitting import fit_baseline, fit_plain
from bytewax_graphcpd.baseline.notes import describe_fit
from bytewax_graphcpd.core.clock import Clock, Span, parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.detectors.contract import WHOLE_RECORDS, Context, Detector
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.detectors.registry import DEFAULT_DETECTOR, detector_named, make_detector
from bytewax_graphcpd.detectors.structure.structure import Structure
from bytewax_graphcpd.graph.topology import Graph, as_graph, edgeless
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.record_fitting import fit_graphs, fit_messages, message_clock
from bytewax_graphcpd.records.array_input import as_readings, as_spins, per_vertex
from bytewax_graphcpd.records.whole_records import insist_on_all
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

DEFAULT_FALSE_ALARM_EVERY = 10_000
FEWEST_TICKS = 10
_AMPLE_VECTORS = 1000


class _BaselineSettings(msgspec.Struct, frozen=True):
    baseline: Literal["full", "no-season", "plain"] | None = None


def split_settings(name: str | None, settings: Mapping[str, Any]) -> tuple[Detector, str]:
    """The detector, and the kind of baseline. The paper's `alpha` implies its detector and its plain baseline."""
    if name and not detector_named(name).uses_baseline:
        return make_detector(name, settings), "none"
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
    if not chosen.uses_baseline:
        raise InputError(f"{chosen.name} must learn from a history, and takes no sigma")
    deviation = per_vertex(sigma, graph, "sigma")
    if not (deviation > 0).all():
        raise InputError("sigma must be above zero")
    baseline = Baseline.plain(
        np.full(len(graph), np.nan) if mean is None else per_vertex(mean, graph, "mean"), deviation
    )
    learned = chosen.fit(Context(graph, baseline, clock), None, interval_in_ticks(false_alarm_every, clock))
    return Model(graph, chosen, baseline, learned, clock)


def fit(
    history: Any,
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

    For `graph-stream` and `reception`, the history is an iterable of their records.

    :arg graph: If None, each vertex's peers are picked from the data, and they make the graph.
    :arg vertices: The columns' ids, when there is no graph to give them.
    :arg times: Each row's time. Without them, rows are ticks 0, 1, 2 and so on.
    :arg false_alarm_every: The mean time between false incidents over the whole graph, in ticks or as a duration.
    """
    if (chosen := split_settings(detector, settings)[0]).reads in WHOLE_RECORDS:
        if vertices is not None or times is not None:
            raise InputError(f"{chosen.name} takes no vertices and no times: its records carry their own")
        return _fit_records(history, None if graph is None else as_graph(graph), chosen, tick, false_alarm_every)
    nodes = edgeless(history, vertices) if graph is None else as_graph(graph)
    values, clock = as_readings(history, nodes), None if tick is None else Clock.every(tick)
    values, ticks = as_spins(values) if chosen.reads == "binary" else values, np.arange(len(values))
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
    (chosen, kind), interval = split_settings(detector, settings), interval_in_ticks(false_alarm_every, clock)
    chosen.check_size(len(graph))
    if len(history.ticks) < FEWEST_TICKS:
        raise InputError(f"the history has {len(history.ticks)} ticks, and a fit needs at least {FEWEST_TICKS}")
    if isinstance(chosen, Structure):
        graph, learned = chosen.learn(graph, has_edges, history, interval)
        note = (
            f"History: {len(history.ticks):,} vectors of {len(graph):,} sensors, with {graph.weights.nnz // 2:,} edges"
        )
        short = [f"under {_AMPLE_VECTORS:,} vectors leave the couplings uncertain"] * (
            len(history.ticks) < _AMPLE_VECTORS
        )
        return Model(graph, chosen, Baseline({}), learned, clock, (note,), tuple(short))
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


def _fit_records(
    history: Iterable[Any], graph: Graph | None, detector: Detector, tick: Span | Clock | None, every: Span
) -> Model:
    entries, dates = in_memory(history, detector.reads)
    if isinstance(detector, GraphStream):
        if graph or tick is not None:
            raise InputError("graph-stream takes no graph and no tick: each record is a graph, and windows count those")
        graphs = []
        for entry in entries:
            try:
                graphs.append(detector.parse(entry.content[1]))
            except InputError as error:
                insist_on_all([entry.refused("malformed", str(error), dates)])
        streams = [entry.content[0] for entry in entries]
        return fit_graphs(detector, streams, graphs, interval_in_ticks(every, None, "graphs"))
    assert isinstance(detector, Reception)
    if not entries:
        raise InputError("the history has no messages")
    clock = message_clock(tick, entries[0].time, dates)
    index = graph.index if graph else AnyStation()
    admitted = MessageWindows(index, clock, None).push(entries, dates, is_last=True)
    insist_on_all(admitted.rejected)
    interval = interval_in_ticks(every, clock)
    return fit_messages(detector, admitted.ticks, admitted.stations, graph or list(index), clock, interval)


def interval_in_ticks(span: Span, clock: Clock | None, unit: str = "ticks", name: str = "false_alarm_every") -> float:
    """A span, checked. With another `unit`, it can only be a count."""
    if unit != "ticks" and parse_span(span, name)[1]:
        raise InputError(f"{name} counts {unit} here, so it cannot be a duration")
    count = Clock.count_on(clock, span, name)
    if not 1 < count < math.inf:
        raise InputError(f"{name} must be more than one {unit[:-1]}, and {span!r} is {count:g}")
    return count
