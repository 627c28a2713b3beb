"""Turns what a caller or a job has read into the `History` that a detector is fitted to."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.alignment.message_windows import Admitted, AnyStation, MessageWindows
from bytewax_graphcpd.alignment.sequencer import in_memory
from bytewax_graphcpd.core.clock import Clock, Span, parse_span, unit_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.zones import name_of
from bytewax_graphcpd.detectors.contract import Detector, History
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.frames.reading import RowReader
from bytewax_graphcpd.inputs.frames.table import as_table
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.records.modes import Words
from bytewax_graphcpd.records.whole_records import ADDERS, DEFAULT_STREAM, parse_graphs, raise_if_rejected
from bytewax_graphcpd.steps.chain import Block

FEWEST_TICKS = 10


def interval_in_ticks(span: Span, clock: Clock | None, unit: str = "ticks", name: str = "false_alarm_every") -> float:
    """Convert a span to ticks, and check it. With another `unit`, it can only be a count."""
    if unit != "ticks" and parse_span(span, name)[1]:
        raise InputError(f"{name} counts {unit} here, so it cannot be a duration")
    count = Clock.count_on(clock, span, name)
    if not 1 < count < math.inf:
        raise InputError(f"{name} must be more than one {unit[:-1]}, and {span!r} is {count:g}")
    return count


def history_for(
    detector: Detector,
    data: Any,
    graph: Graph | None,
    vertices: Iterable[object] | None,
    times: Any,
    tick: Span | Clock | None,
    every: Span,
    timezone: str | tzinfo | None = None,
    given: InputFormat = PLAIN_FORMAT,
) -> tuple[History, list[str]]:
    """Read the arguments of `fit` as the kind of record that the detector takes. Return warnings about them too."""
    reads = detector.reads
    zone = None if timezone is None else name_of(timezone)
    rows = None
    if reads not in ADDERS:
        vertices = list(vertices) if isinstance(vertices, Iterator) else vertices
        reader = RowReader(
            graph, vertices, zone, reads == "binary", words=Words(detector.driver_patterns()), given=given
        )
        rows = replace(reader, graph=graph and _graph_of_sensors(detector, graph, reader, data, times)).read(
            data, times
        )
    if zone and (rows is None or rows.times is None):
        raise InputError("timezone is the zone of times=, which were not given")
    if rows is not None:
        if rows.times is None:
            clock, ticks, values = None if tick is None else Clock.every(tick), np.arange(len(rows.values)), rows.values
        else:
            clock = rows.clock(tick, zone or rows.spelling.zone)
            ticks, values = rows.on_ticks(clock.ticks_of(rows.times))
        detector.check_size(len(rows.graph))
        if len(ticks) < FEWEST_TICKS:
            raise InputError(f"the history has {len(ticks)} ticks, and a fit needs at least {FEWEST_TICKS}")
        block = Block(ticks, {"value": values}, clock or Clock())
        history = History(block, rows.graph, graph is not None, clock, interval_in_ticks(every, clock))
        return history, [text for _, text in rows.warnings]
    if vertices is not None or times is not None or given != PLAIN_FORMAT:
        raise InputError(f"{detector.name} takes no vertices and no times or columns: its records carry their own")
    entries, dates = in_memory(data, reads)
    if reads == "graphs":
        if graph or tick is not None:
            raise InputError(
                f"{detector.name} takes no graph and no tick: each record is a graph, and windows count those"
            )
        graphs, rejected = parse_graphs(entries, detector.parse, dates)
        raise_if_rejected(rejected)
        return graph_history(graphs, interval_in_ticks(every, None, "graphs")), []
    if not entries:
        raise InputError("the history has no messages")
    clock, index = message_clock(tick, entries[0].time, dates), graph.index if graph else AnyStation()
    admitted = MessageWindows(index, clock, None).push(entries, dates, is_last=True)
    raise_if_rejected(admitted.rejected)
    return message_history(admitted, graph, index, clock, interval_in_ticks(every, clock)), []


def _graph_of_sensors(detector: Detector, graph: Graph, reader: RowReader, data: Any, times: Any) -> Graph:
    """Return a graph for the sensors that the data name, since the given one may name devices or lack drivers."""
    if reader.vertices is None and as_table(data) is None:
        return graph
    try:
        sensors = replace(reader, graph=None, _warnings=[]).read(data, times).graph.vertices
    except InputError:
        # Reading it for the graph will say what is wrong, if anything still is.
        return graph
    # With one column for each vertex, columns that are named otherwise go by position.
    return graph if len(found := detector.graph_for(graph, sensors)) == len(graph) == len(sensors) else found


def graph_history(graphs: list[tuple[str, float, Any]], interval: float) -> History:
    """Wrap parsed graphs. The model's own graph is a placeholder, since each record brings one."""
    return History(graphs, Graph.from_edges([], [DEFAULT_STREAM]), False, None, interval)


def message_history(
    admitted: Admitted, graph: Graph | None, index: dict[str, int], clock: Clock, interval: float
) -> History:
    """Wrap messages, whose stations are numbered by `index`."""
    nodes = graph or Graph(tuple(index), sparse.csr_array((len(index),) * 2))
    return History(admitted, nodes, graph is not None, clock, interval)


def message_clock(tick: Span | Clock | None, time: float, dates: bool) -> Clock:
    """Return the clock for messages that start at `time`. They keep no tick, so a window is a day unless stated."""
    second = unit_of(np.array([time]), dates)
    if tick is None and not second:
        raise InputError("the times are neither dates nor epoch seconds, so give the length of a window as the tick")
    return replace(Clock.every("1d" if tick is None else tick, second), dates=dates)
