"""Makes models of streams of graphs, and of messages that stations heard."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.core.clock import Clock, Span, unit_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.graph_stream.graph_stream import FEWEST_GRAPHS, GraphStream
from bytewax_graphcpd.detectors.reception.cross_validation import FEWEST_TRIALS
from bytewax_graphcpd.detectors.reception.patterns import MOST_PREDICTORS, likeliest_peers, receptions
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.graph.matrices import strongest
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.attributed import Attributed
from bytewax_graphcpd.records.whole_records import DEFAULT_STREAM

log = logging.getLogger(__name__)

_AMPLE_GRAPHS, _AMPLE_WINDOWS = 300, 10
_INCIDENT_LINKS = 3


def fit_graphs(detector: GraphStream, streams: Sequence[str], graphs: Sequence[Attributed], interval: float) -> Model:
    """The model's own graph is a placeholder, since each record brings one."""
    if len(graphs) < FEWEST_GRAPHS:
        raise InputError(f"the history has {len(graphs)} graphs, and a fit needs at least {FEWEST_GRAPHS}")
    learned, notes = detector.learn(streams, graphs, interval)
    sizes = [len(graph.nodes) for graph in graphs]
    notes.insert(0, f"History: {len(graphs):,} graphs of {min(sizes):,} to {max(sizes):,} nodes")
    warnings = [f"under {_AMPLE_GRAPHS} graphs leave what is normal uncertain"] * (len(graphs) < _AMPLE_GRAPHS)
    placeholder = Graph.from_edges([], [DEFAULT_STREAM])
    return Model(placeholder, detector, Baseline({}), learned, None, tuple(notes), tuple(warnings))


def message_clock(tick: Span | Clock | None, time: float, dates: bool) -> Clock:
    """Messages keep no tick of their own, so a window is a day unless stated."""
    second = unit_of(np.array([time]), dates)
    if tick is None and not (second or 1e8 < time < 1e11):
        raise InputError("the times are neither dates nor epoch seconds, so give the length of a window as the tick")
    return replace(Clock.every("1d" if tick is None else tick, second), dates=dates)


def fit_messages(
    detector: Reception,
    ticks: Sequence[int],
    messages: Sequence[Sequence[int]],
    stations: Graph | Sequence[str],
    clock: Clock,
    interval: float,
) -> Model:
    """Each message lists the numbers of the `stations` that heard it. Without a graph, peers come from the data."""
    if len(messages) < FEWEST_TRIALS or not len(stations):
        raise InputError(f"the history has {len(messages)} messages, and a fit needs {FEWEST_TRIALS} that were heard")
    order = np.argsort(ticks, kind="stable")
    heard = receptions(messages, len(stations))[order]
    if isinstance(stations, Graph):
        graph, predictors = stations, strongest(stations.weights, MOST_PREDICTORS)
    else:
        by_name = sorted(np.unique(heard.indices).tolist(), key=stations.__getitem__)
        predictors = likeliest_peers(heard := sparse.csr_array(heard[:, by_name]))
        graph = Graph.from_matrix(strongest(predictors, _INCIDENT_LINKS), [stations[number] for number in by_name])
    log.debug("Regressing each station on its peers")
    learned, windows = detector.learn(heard, np.array(ticks)[order], predictors, interval), len(set(ticks))
    unwatched = [name for name, trained in zip(graph.vertices, learned["trained"], strict=True) if not trained]
    if len(unwatched) == len(graph):
        raise InputError(f"no station has peers that heard {FEWEST_TRIALS} messages of the history")
    notes = (
        f"History: {len(messages):,} messages in {windows:,} windows of {clock}, at {len(graph):,} stations",
        f"Held-out counts stray {np.median(learned['spread']):.2f} times as far as chance alone would take them",
    )
    warnings = [f"under {_AMPLE_WINDOWS} windows show little of how traffic varies"] * (windows < _AMPLE_WINDOWS)
    if unwatched:
        warnings.append(
            f"{len(unwatched):,} stations are not watched, such as {unwatched[0]!r}: their peers hear little"
        )
    return Model(graph, detector, Baseline({}), learned, clock, notes, tuple(warnings))
