"""The `detect` operator: readings in, alarms out."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.sensor_rules import parse_rules
from bytewax_graphcpd.model.excluding import check_excludable, read_spans
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.growth import check_supervision, growth_of
from bytewax_graphcpd.operators.alarms import track
from bytewax_graphcpd.operators.alignment import align, align_live
from bytewax_graphcpd.operators.graph_streams import watch_graphs
from bytewax_graphcpd.operators.late_warning import warn_of_late
from bytewax_graphcpd.operators.messages import count_messages
from bytewax_graphcpd.operators.outputs import pick
from bytewax_graphcpd.operators.sequence import Ordering
from bytewax_graphcpd.operators.stages import run_stages
from bytewax_graphcpd.operators.supervising import Supervision, supervise
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.steps.chain import ASIDE

_GRAPH_STREAMS = "events", "rejected", "counts", "gauges", "scores"


@dataclass(frozen=True)
class DetectOut:
    """The streams that `detect` returns.

    :arg alarms: Events, keyed by incident.
    :arg rejected: Dead letters, keyed by reason.
    :arg counts: Increments, keyed by "used", "missing", "duplicate" or "filtered". With `rejected`, they account for
        every reading.
    :arg gauges: As from `align`, and also "open_incidents", "silent_vertices" and "stuck_vertices". A model that was
        asked for a false-alarm interval adds "incidents_asked", "incidents_raised" and "threshold_factor".
    :arg scores: Statistic ÷ threshold, in blocks that `by_vertex` unpacks. For `graph-stream`, a dict for each graph.
    :arg sharding: What operators on `scores` need.
    :arg readings: The aligned blocks that were scored. Only a model of readings gives any meaning to them.
    :arg forecasts: The blocks of `scores`, with the forecast that a job's pages and its `expected` file show. Their
        form is not public.
    :arg standing: For a job's pages, the models that it fits as it runs and what has become of its controls. Their
        form is not public.
    """

    alarms: KeyedStream[Event]
    rejected: KeyedStream[Rejected]
    counts: KeyedStream[int]
    gauges: KeyedStream[tuple[str, float]]
    scores: KeyedStream[Any]
    sharding: Sharding
    readings: KeyedStream[Any]
    forecasts: KeyedStream[Any]
    standing: KeyedStream[Any]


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
    exclude: Any = None,
    adapt: bool | None = None,
    controls: Stream[Any] | None = None,
    rules: Any = None,
    journal: Any = None,
    new_sensors: str = "reject",
    most_sensors: int | None = None,
    retire_after: Span | None = None,
    **alignment: Any,
) -> DetectOut:
    """Align readings, run a model on them, and report incidents.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: As for `align`. For `graph-stream` it has `(stream, (time, graph))` items, and for `reception` `(time,
        heard_by)`. Their records as dicts do as well.
    :arg model: From `fit`, `configure` or `load_model`.
    :arg tick: The length of a tick: a duration such as "15m", or a number in the unit of the times. It is needed if the
        model has none.
    :arg shards: A `Sharding` of the model's graph, or what one takes.
    :arg job: A name that goes into the ids of events, to tell jobs apart. The default is this step's full id.
    :arg topology: Changes of the graph, from a `TopologySource` or as lists of dicts. No tick closes before the first
        list has come, which may be empty.
    :arg exclude: Spans to ignore: the path of a CSV of `start,end,vertices`, or an iterable of `(start, end)`,
        `(start, end, vertices)` or dicts with those keys. Both ends count, and no vertices means all.
    :arg adapt: False runs a model that learns as a fixed one. The default is as it was fitted.
    :arg controls: An operator's controls, from a `ControlSource` or as lists of dicts. No tick is scored before the
        first list has come, which may be empty. One key then scores for all shards.
    :arg rules: Dicts with the keys of a job file's `[[rule]]` tables.
    :arg journal: A file in which to note the tick of each control, so that a resume after a crash applies it there.
    :arg new_sensors: "reject" makes dead letters of unknown ids. With "watch" they join, and the model is fitted again
        as sensors come and go, and as its graph changes. That takes one shard.
    :arg most_sensors: With "watch", the most sensors. The default is twice the model's, and at least 1,000.
    :arg retire_after: With "watch", the silence after which a sensor is retired, in ticks or as a duration. The default
        is 1,000 ticks, and at least a week.
    :arg alignment: Those below, as for `align`. Graphs and messages have no `partitions` or `once_per_tick`.
    :arg lateness: How far a reading may trail its partition, in ticks or as a duration.
    :arg idle_timeout: How long a quiet partition may hold up the others, in seconds or as a duration.
    :arg partitions: The partitions of your own source, so that ticks wait for those not yet heard from.
    :arg once_per_tick: True closes a tick as soon as every vertex has reported, and False waits for the watermark. The
        default goes by what the readings show.
    :arg close_at_end: Whether the end of the input closes all ticks. Pass False if the flow will be resumed.
    :returns: The events, with dead letters, counts, gauges and scores.

    >>> import bytewax.operators as op, bytewax_graphcpd.operators as gop, networkx as nx
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> from bytewax_graphcpd import configure
    >>> readings = [(v, (t, 5.0 * (t >= 20 and v == 3))) for t in range(30) for v in range(8)]
    >>> model = configure(nx.cycle_graph(8), "dagfss", sigma=1, mean=0, statistic="independent")
    >>> flow, alarms = Dataflow("example"), []
    >>> found = gop.detect("detect", op.input("in", flow, TestingSource(readings)), model, tick=1)
    >>> op.output("out", found.alarms, TestingSink(alarms))
    >>> run_main(flow)
    >>> [(event["state"], event["peak"]) for _, event in alarms]
    [('open', '3')]
    """
    sharding = shards if isinstance(shards, Sharding) else Sharding(model.graph, shards)
    if sharding.graph.vertices != model.graph.vertices:
        same = set(sharding.graph.vertices) == set(model.graph.vertices)
        differs = "the model's vertices in another order" if same else "other vertices than the model"
        raise InputError(f"the Sharding has {differs}: pass Sharding(model.graph, ...), or a number of shards")
    if topology is not None and not model.detector.follows_topology:
        raise InputError(f"{model.detector.name} cannot follow a live topology")
    reads, model = model.detector.reads, model.adapting(adapt)
    # A job has more to say than a user can.
    plan: Supervision | None = alignment.pop("supervision", None)
    if plan is None and (controls, new_sensors, most_sensors, retire_after) != (None, "reject", None, None):
        plan = Supervision(growth_of(model, tick, new_sensors, most_sensors, retire_after), journal)
    growth = plan.growth if plan else None
    if plan:
        check_supervision(model, growth, len(sharding.keys))
    may_grow = topology is not None or growth is not None
    # Where the model is fitted again, the next fit takes in a change of the graph, and no revision is needed.
    topology, changes = (None, topology) if growth else (topology, None)
    if spans := read_spans(exclude, model.clock.zone if model.clock else None):
        check_excludable(spans, model.detector)
        model = model.excluding(spans, model.clock_for(tick), live=may_grow)
    if parsed := parse_rules(rules):
        model.check_rules(parsed, may_grow)
        model = model.ruled(parsed, model.clock_for(tick), may_grow)
    if reads == "graphs":
        found = watch_graphs("graphs", up, model, job or step_id, Ordering(**alignment))
        events, rejected, counts, gauges, scores = (pick(name, found) for name in _GRAPH_STREAMS)
        warn_of_late(rejected, takes_partitions=False)
        readings, standing = pick("readings", found), pick("standing", found)
        return DetectOut(events, rejected, counts, gauges, scores, sharding, readings, scores, standing)
    words: dict[str, Any] = {"modes": model.sensors_with_words}
    if reads == "messages":
        aligned = count_messages("count", up, model, sharding, model.clock_for(tick), Ordering(**alignment))
        warn_of_late(aligned.rejected, takes_partitions=False)
    elif not may_grow:
        aligned = align("align", up, sharding, model.clock_for(tick), binary=reads == "binary", **words, **alignment)
    else:
        roster = (growth.most_sensors, growth.retire_after) if growth else None
        aligned = align_live("align", up, topology, sharding, model.clock_for(tick), roster, **words, **alignment)
    rejected = aligned.rejected
    if plan:
        is_live, ends = topology is not None, alignment.get("close_at_end", True)
        tracked = supervise(
            "supervise", aligned.blocks, controls, changes, model, sharding, job or step_id, is_live, plan, ends
        )
        scores, rejected = pick("scores", tracked), op.merge("all_rejected", rejected, pick("rejected", tracked))
    else:
        stages = model.stages() if topology is None else lambda revision: model.under(revision).stages()
        scores = run_stages("score", aligned.blocks, sharding, stages)
        tracked = track("incidents", scores, sharding, partial(_rules_under, model), job or step_id)
    gauges, events = op.merge("all_gauges", aligned.gauges, pick("gauges", tracked)), pick("events", tracked)
    bare = op.map_value("scores", scores, lambda block: block.without(*ASIDE))
    return DetectOut(
        events, rejected, aligned.counts, gauges, bare, sharding, aligned.blocks, scores, pick("standing", tracked)
    )


def _rules_under(model: Model, revision: Revision | None) -> IncidentRules:
    return (model if revision is None else model.under(revision)).rules
