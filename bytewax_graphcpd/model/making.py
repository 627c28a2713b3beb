"""Makes models: from a history, or from a stated noise level."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Context, Detector, History
from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.graph.topology import as_graph
from bytewax_graphcpd.inputs.tables.input_format import format_of_tables, table_settings
from bytewax_graphcpd.model.excluding import Exclude, TimeSpan, left_out, read_spans
from bytewax_graphcpd.model.histories import history_for, interval_in_ticks
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.array_input import per_vertex

log = logging.getLogger(__name__)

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
    """Make a model for white Gaussian noise of a stated deviation, without a history.

    :arg graph: A `Graph`, a networkx graph or an adjacency matrix.
    :arg detector: A name such as "dagfss", or an object such as `Dagfss(gamma=0.2)`. The default is "scan", or "dagfss"
        if `alpha` is given.
    :arg sigma: The noise's standard deviation: one number, one for each vertex in order, or a mapping by id.
    :arg mean: The normal level, in the same forms. Without it, each vertex learns its own from its first 100 readings.
    :arg tick: The length of a tick: a duration such as "15m", or a number in the unit of the times. Without it, the
        tick is given when the model runs.
    :arg false_alarm_every: The mean time between false incidents over the whole graph, in ticks or as a duration.
    :arg settings: The detector's settings, as its class describes them. They override an object's.
    :returns: A model for `run`, `detect` or `save_model`.

    >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
    >>> gcpd.configure(nx.path_graph(30), gcpd.Dagfss(gamma=0.2), sigma=1.5)
    Model(dagfss on Graph(30 vertices, 29 edges))
    """
    graph, clock = as_graph(graph), None if tick is None else Clock.every(tick)
    chosen, deviation = choose_detector(detector, settings), per_vertex(sigma, graph, "sigma")
    if not (deviation > 0).all():
        raise InputError("sigma must be above zero")
    means = np.full(len(graph), np.nan) if mean is None else per_vertex(mean, graph, "mean")
    baseline = Baseline.plain(means, deviation)
    learned = chosen.configure(Context(graph, baseline, clock), interval_in_ticks(false_alarm_every, clock))
    return Model(graph, chosen, baseline, learned, clock)


def fit(
    history: Any,
    graph: Any = None,
    detector: str | Detector | None = None,
    *,
    vertices: Iterable[object] | None = None,
    times: Any = None,
    tick: Span | Clock | None = None,
    timezone: str | tzinfo | None = None,
    exclude: Exclude = None,
    false_alarm_every: Span = DEFAULT_FALSE_ALARM_EVERY,
    **settings: Any,
) -> Model:
    """Learn what is normal from a history, and set thresholds for a false-alarm interval.

    :arg history: A pandas or Polars frame or a Series, whose columns are matched to the vertices by name, or an array
        of ticks × vertices with NaN where a reading is missing. For `graph-stream` and `reception`, it is an iterable
        of their records.
    :arg graph: A `Graph`, a networkx graph or an adjacency matrix. If None, each vertex's peers are picked from the
        data, and they make the graph.
    :arg detector: A name such as "dagfss", or an object such as `Dagfss(gamma=0.2)`. The default is "scan", or "dagfss"
        if `alpha` is given.
    :arg vertices: The ids of an array's columns, or the columns to take from a frame.
    :arg times: Each row's time, as numbers or dates, or the name of the column that holds them. The default is a
        frame's own. Without any, rows are ticks 0, 1, 2 and so on.
    :arg tick: The length of a tick: a duration such as "15m", or a number in the unit of the times. The default is
        inferred from `times`. "1mo" is a calendar month.
    :arg timezone: The zone whose wall clock the model follows, such as "Europe/Rome". Times without an offset are read
        in it. The default is the zone that `times` carry, or else UTC.
    :arg exclude: Spans to ignore: the path of a CSV of `start,end,vertices`, or an iterable of `(start, end)`,
        `(start, end, vertices)` or dicts with those keys. Both ends count, and no vertices means all.
    :arg false_alarm_every: The mean time between false incidents over the whole graph, in ticks or as a duration.
    :arg settings: The detector's settings, as its class describes them. They override an object's. Those that say
        how to read a table, such as `vertex_field`, `where` and `quality`, are as for `FileSource`.
    :returns: A model, whose `notes` and `warnings` say what was learned.

    >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
    >>> history = np.random.default_rng(0).normal(size=(500, 8))
    >>> model = gcpd.fit(history, nx.cycle_graph(8), gcpd.Dagfss(gamma=0.2))
    >>> model.notes[0]
    'History: 500 ticks of 8 sensors, 0.0% missing'
    """
    of_table = table_settings(settings)
    chosen = choose_detector(detector, {name: settings[name] for name in settings if name not in of_table})
    # A user's own detector may have a setting of such a name.
    if own := {name: of_table.pop(name) for name in chosen.__struct_fields__ if name in of_table}:
        chosen = choose_detector(chosen, own)
    given, columns = None if graph is None else as_graph(graph), format_of_tables(of_table)
    read, warnings = history_for(chosen, history, given, vertices, times, tick, false_alarm_every, timezone, columns)
    for warning in warnings:
        log.warning("%s", warning)
    model = fit_history(chosen, read, read_spans(exclude, read.clock.zone if read.clock else None))
    return replace(model, warnings=(*warnings, *model.warnings))


def fit_history(detector: Detector, history: History, excluded: Iterable[TimeSpan] = ()) -> Model:
    """Fit a detector to a history that has been read and aligned."""
    history, notes = left_out(history, list(excluded), detector)
    found = detector.fit(history)
    described = (*found.notes, *notes), tuple(found.warnings)
    return Model(found.graph, detector, found.baseline, found.learned, history.clock, *described)
