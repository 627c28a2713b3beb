"""The `align` operator: a gate for each source partition, then an aligner for each key.

On a live graph, one more key hears the changes, and tells every other key which graph each tick has.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.alignment.timing import DEFAULT_IDLE_TIMEOUT, DEFAULT_LATENESS, Timing
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.alignment_keys import (
    AlignerLogic,
    Plan,
    TimelineLogic,
    arrivals_of,
    gate_logic,
    to_timeline,
)
from bytewax_graphcpd.operators.late_warning import warn_of_late
from bytewax_graphcpd.operators.outputs import pick
from bytewax_graphcpd.operators.snapshots import per_key
from bytewax_graphcpd.operators.upstream import Upstream
from bytewax_graphcpd.records.modes import Words
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.steps.chain import Block

# On a live graph every key hears from every other at each join.
_MOST_LIVE_KEYS = 100


@dataclass(frozen=True)
class AlignOut:
    """The streams that `align` returns.

    :arg blocks: Closed ticks, keyed by shard or vertex.
    :arg rejected: Dead letters, keyed by reason.
    :arg counts: Increments, keyed by "used", "missing", "duplicate" or "filtered". With `rejected`, they account for
        every reading.
    :arg gauges: (shard, value) when it changes, keyed by "buffered_ticks" or "watermark".
    """

    blocks: KeyedStream[Block]
    rejected: KeyedStream[Rejected]
    counts: KeyedStream[int]
    gauges: KeyedStream[tuple[str, float]]


@operator
def align(
    step_id: str,
    up: Stream[Any],
    sharding: Sharding,
    tick: Span | Clock,
    *,
    lateness: Span = DEFAULT_LATENESS,
    idle_timeout: Span = DEFAULT_IDLE_TIMEOUT,
    partitions: Sequence[object] = (),
    once_per_tick: bool | None = None,
    close_at_end: bool = True,
    binary: bool = False,
    modes: Sequence[str] = (),
) -> AlignOut:
    """Lay readings out in ticks by event time. Several readings of a vertex in one tick give their mean.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: `(vertex, (time, value))` items, or the stream of a `FileSource` or `KafkaSource` of this package. Items
        that Bytewax has interleaved, as behind a window or a source with several partitions, are put back in order.
        To follow each partition exactly, send `(vertex, (time, value, partition))`.
    :arg sharding: The graph, and which key gets which of its vertices.
    :arg tick: The length of a tick: a duration such as "15m", or a number in the unit of the times.
    :arg lateness: How far a reading may trail its partition, in ticks or as a duration.
    :arg idle_timeout: How long a quiet partition may hold up the others, in seconds or as a duration.
    :arg partitions: The partitions of your own source, so that ticks wait for those not yet heard from.
    :arg once_per_tick: True closes a tick as soon as every vertex has reported, and False waits for the watermark. The
        default goes by what the readings show.
    :arg close_at_end: Whether the end of the input closes all ticks. Pass False if the flow will be resumed.
    :arg binary: Take only 0 and 1, −1 and 1, or true and false, and pass them on as −1 and 1.
    :arg modes: Ids or patterns of the drivers whose values are words, or true and false.
    :returns: The blocks, with dead letters, counts and gauges.

    >>> import bytewax.operators as op, bytewax_graphcpd as gcpd, bytewax_graphcpd.operators as gop
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, out, sharding = Dataflow("example"), [], gcpd.Sharding(gcpd.Graph.from_edges([], ["a"]))
    >>> readings = op.input("in", flow, TestingSource([("a", (0, 1)), ("a", (5, 3)), ("a", (10, 7))]))
    >>> blocks = gop.align("align", readings, sharding, tick=10).blocks
    >>> op.output("out", gop.by_vertex("values", blocks, sharding), TestingSink(out))
    >>> run_main(flow)
    >>> out
    [('a', (0, 2.0)), ('a', (10, 7.0))]
    """
    timing = Timing.of(tick, lateness, idle_timeout, once_per_tick)
    plan = Plan(Upstream(up), sharding, timing, tuple(map(str, partitions)), close_at_end, False, binary, Words(modes))
    return _aligned(up, None, plan)


@operator
def align_live(
    step_id: str,
    up: Stream[Any],
    changes: Stream[Any] | None,
    sharding: Sharding,
    tick: Clock,
    roster: tuple[int, int] | None = None,
    **options: Any,
) -> AlignOut:
    """Do what `align` does, on a graph that `changes`, or else with the `roster` of a `Plan`.

    Each block carries its revision.
    """
    if len(sharding.keys) > _MOST_LIVE_KEYS:
        raise InputError(f"a live topology takes at most {_MOST_LIVE_KEYS} shards, not {len(sharding.keys):,}")
    partitions, close_at_end = tuple(map(str, options.pop("partitions", ()))), options.pop("close_at_end", True)
    words, live = Words(options.pop("modes", ())), changes is not None
    plan = Plan(
        Upstream(up), sharding, Timing.of(tick, **options), partitions, close_at_end, live, False, words, roster
    )
    return _aligned(up, changes, plan)


def _aligned(up: Stream[Any], changes: Stream[Any] | None, plan: Plan) -> AlignOut:
    located = op.flat_map_batch("locate", up, partial(arrivals_of, plan))
    gated = op.key_rm("gated", per_key("gate", pick("arrivals", located), plan.layout, gate_logic, plan))
    shares, outputs = pick("shares", gated), [located, gated]
    if changes is not None:
        news = op.map("address", op.merge("news", changes, pick("progress", gated)), to_timeline)
        outputs.append(op.key_rm("settled", per_key("timeline", news, plan.sharding.fingerprint, TimelineLogic, plan)))
        shares = op.merge("ruled", shares, pick("rulings", outputs[-1]))
    closed = op.key_rm("closed", per_key("close", shares, plan.layout, AlignerLogic, plan))
    every = op.merge("all", *outputs, closed)
    warn_of_late(rejected := pick("rejected", every))
    return AlignOut(pick("blocks", closed), rejected, pick("counts", every), pick("gauges", closed))
