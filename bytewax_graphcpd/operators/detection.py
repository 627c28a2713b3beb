"""The `detect` operator: readings in, alarms out."""

from dataclasses import dataclass
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.alignment.readings import Rejected
from bytewax_graphcpd.clock import Clock, Span
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.model import Model
from bytewax_graphcpd.operators.alarms import track
from bytewax_graphcpd.operators.alignment import align, align_live
from bytewax_graphcpd.operators.outputs import pick
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.steps.chain import Block


@dataclass(frozen=True)
class DetectOut:
    """What `detect` returns."""

    alarms: KeyedStream[Event]
    """Events, keyed by incident."""
    rejected: KeyedStream[Rejected]
    """Dead letters, keyed by reason."""
    counts: KeyedStream[int]
    """As from `align`."""
    gauges: KeyedStream[tuple[str, float]]
    """As from `align`, and also "open_incidents", "silent_vertices" and "stuck_vertices"."""
    scores: KeyedStream[Block]
    """Statistic ÷ threshold. `by_vertex` unpacks them."""
    sharding: Sharding
    """What operators on `scores` need."""


@operator
def detect(
    step_id: str,
    up: Stream[Any],
    model: Model,
    *,
    tick: Span | Clock | None = None,
    shards: int | str | Sharding = "auto",
    job: str | None = None,
    topology: Stream[Any] | None = None,
    **alignment: Any,
) -> DetectOut:
    """Align readings, run a model on them, and report incidents.

    :arg up: As for `align`, which also gets any further keyword, such as `lateness`.
    :arg tick: Needed if the model has none.
    :arg shards: A `Sharding` of the model's graph, or what one takes.
    :arg job: Goes into the ids, to tell jobs apart. The default is this step's full id.
    :arg topology: Changes of the graph, from a `TopologySource` or as lists of dicts. No tick closes before the
        first list has come, which may be empty.

    >>> import bytewax.operators as op, networkx as nx, numpy as np
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> from bytewax_graphcpd import configure
    >>> readings = [(v, (t, 5.0 * (t >= 20 and v == 3))) for t in range(30) for v in range(8)]
    >>> model = configure(nx.cycle_graph(8), "dagfss", sigma=1, mean=0, statistic="independent")
    >>> flow, alarms = Dataflow("example"), []
    >>> found = detect("detect", op.input("in", flow, TestingSource(readings)), model, tick=1)
    >>> op.output("out", found.alarms, TestingSink(alarms))
    >>> run_main(flow)
    >>> [(event["state"], event["peak"]) for _, event in alarms]
    [('open', '3')]
    """
    sharding = shards if isinstance(shards, Sharding) else Sharding(model.graph, shards)
    if topology is None:
        aligned = align("align", up, sharding, model.clock_for(tick), **alignment)
        scores = run_stages("score", aligned.blocks, sharding, model.stages())
    else:
        aligned = align_live("align", up, topology, sharding, model.clock_for(tick), **alignment)
        scores = run_stages("score", aligned.blocks, sharding, lambda revision: model.under(revision).stages())

    def rules(revision: Revision | None) -> IncidentRules:
        return (model if revision is None else model.under(revision)).rules

    tracked = track("incidents", scores, sharding, rules, job or step_id)
    gauges = op.merge("all_gauges", aligned.gauges, pick("gauges", tracked))
    return DetectOut(pick("events", tracked), aligned.rejected, aligned.counts, gauges, scores, sharding)
