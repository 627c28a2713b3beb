"""The `align` operator: a gate for each source partition, then an aligner for each key.

On a live graph, one more key hears the changes, and tells every other key which graph each tick has.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Gate, Progress
from bytewax_graphcpd.alignment.live_aligner import LiveAligner
from bytewax_graphcpd.alignment.timeline import GraphDecision, Timeline
from bytewax_graphcpd.alignment.timing import DEFAULT_IDLE_TIMEOUT, DEFAULT_LATENESS, Timing
from bytewax_graphcpd.core.arrays import Array, digest, groups
from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, dead_letters, pick
from bytewax_graphcpd.operators.snapshots import KeyLogic, addressed, per_key
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import NO_POSITION, Arrival, Batch, Rejected, joined, locate, only_binary
from bytewax_graphcpd.records.timestamps import stamps_in
from bytewax_graphcpd.records.whole_records import add_change
from bytewax_graphcpd.steps.chain import Block

_ONLY_PARTITION = "stream"
# On a live graph every key hears from every other at each join.
_MOST_LIVE_KEYS = 100
_TIMELINE = "topology"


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


@dataclass(frozen=True)
class _Plan:
    sharding: Sharding
    timing: Timing
    partitions: Sequence[str]
    close_at_end: bool
    live: bool
    binary: bool = False

    @property
    def layout(self) -> str:
        return digest(self.sharding.fingerprint, float(self.timing.clock.length), float(self.timing.clock.offset))


def _to_batches(items: list[Any], binary: bool, zone: str | None) -> list[Batch]:
    """Turn a user's (vertex, (time, value)) items into batches, and pass our sources' batches through."""
    batches: list[Batch] = []
    columns: dict[str, Columns] = {}
    for item in items:
        match item:
            case Batch(records=[_, *_]):
                raise InputError("this model takes readings, and the source reads other records")
            case Batch():
                batches.append(item)
            case (str() | int() | np.integer() as vertex, (stamp, value, *rest)) if len(rest) <= 1:
                partition = str(rest[0]) if rest else _ONLY_PARTITION
                if partition not in columns:
                    columns[partition] = Columns(partition, binary, stamps_in(zone))
                columns[partition].add(stamp, [(str(vertex), value)], NO_POSITION, item)
            case _:
                shapeless = Columns(_ONLY_PARTITION)
                shapeless.reject("malformed", "expected (vertex, (time, value))", NO_POSITION, repr(item))
                batches.append(shapeless.batch())
    return batches + [partition.batch() for partition in columns.values()]


def _arrivals(plan: _Plan, items: list[Any]) -> Iterator[Tagged]:
    for batch in _to_batches(items, plan.binary, plan.timing.clock.zone):
        batch = only_binary(batch) if plan.binary else batch
        arrival, rejected = locate(batch, plan.sharding.graph, plan.timing.clock, plan.live)
        if len(arrival.readings) or arrival.status != "unknown":
            yield "arrivals", [addressed(arrival.partition, arrival)]
        if rejected:
            yield dead_letters(rejected)
        if batch.filtered:
            yield "counts", [("filtered", batch.filtered)]


class _GateLogic(KeyLogic[Arrival, Tagged]):
    def __init__(self, plan: _Plan, key: str, saved: Any) -> None:
        self._plan, self._key, self._gate = plan, key, Gate(key, plan.sharding.graph, plan.timing, saved)
        self._announced: object = None

    def receive(self, payloads: list[Arrival]) -> list[Tagged]:
        out: list[Tagged] = []
        for progress, readings, rejected in map(self._gate.push, payloads):
            out += [*self._share(progress, readings), dead_letters(rejected)]
        return out

    def _share(self, progress: Progress, readings: Array) -> Iterator[Tagged]:
        """Send readings to their keys with the progress, which also goes to every other key when it has changed."""
        sharding = self._plan.sharding
        if len(sharding.keys) == 1:
            shares = {sharding.keys[0]: readings}
        else:
            owners = sharding.owners_of(readings["vertex"])
            shares = {sharding.keys[number]: readings.take(rows) for number, rows in groups(owners)}
        news = (progress.reached, progress.status, progress.dates, progress.ticks.tolist())
        if news != self._announced:
            self._announced, shares = news, dict.fromkeys(sharding.keys, readings[:0]) | shares
            if self._plan.live:
                yield "progress", [progress]
        yield "shares", [addressed(key, (progress, share)) for key, share in shares.items()]

    def flush(self, at_end: bool) -> list[Tagged]:
        return self.receive([Arrival(self._key, joined([]), False, "ended", ())]) if self._plan.close_at_end else []

    def state(self) -> Any:
        return self._gate.state()


class _AlignerLogic(KeyLogic[tuple[Progress, Array] | GraphDecision, Tagged]):
    def __init__(self, plan: _Plan, key: str, saved: Any) -> None:
        self._plan, self._key, self._gauges = plan, key, Gauges(key)
        self._aligner = (LiveAligner if plan.live else Aligner)(plan.sharding, key, plan.timing, plan.partitions, saved)

    def receive(self, payloads: list[tuple[Progress, Array] | GraphDecision]) -> list[Tagged]:
        rejected = []
        for payload in payloads:
            if not isinstance(payload, GraphDecision):
                rejected += self._aligner.push(*payload)
            elif isinstance(self._aligner, LiveAligner):
                rejected += self._aligner.apply(payload)
        rejected += self._aligner.reject_wrong_clocks()
        return self.flush(at_end=False) + ([dead_letters(rejected)] if rejected else [])

    def flush(self, at_end: bool) -> list[Tagged]:
        blocks = self._aligner.close(time.monotonic(), at_end and self._plan.close_at_end)
        gauges = self._gauges.changes(self._aligner.gauges)
        if not blocks:
            return gauges
        counts = list((+self._aligner.tally).items())
        self._aligner.tally.clear()
        return [("blocks", [(self._key, block) for block in blocks]), ("counts", counts), *gauges]

    def next_timeout(self) -> float | None:
        return self._aligner.watermark.next_timeout

    def state(self) -> Any:
        return self._aligner.state()


def to_timeline(item: Any) -> tuple[str, tuple[str, Batch | Progress]]:
    """Address an item to the timeline. A user's list of changes becomes a batch first."""
    if not isinstance(item, Batch | Progress):
        columns = Columns(_TIMELINE)
        for record in item if isinstance(item, list | tuple) else [item]:
            add_change(record, NO_POSITION, columns)
        item = columns.batch()
    return addressed(_TIMELINE, item)


class _TimelineLogic(KeyLogic[Batch | Progress, Tagged]):
    """Emits the streams "rulings" and "rejected"."""

    def __init__(self, plan: _Plan, key: str, saved: Any) -> None:
        self._plan, self._timeline = plan, Timeline(plan.sharding.graph, plan.timing, plan.partitions, saved)

    def receive(self, payloads: list[Batch | Progress]) -> list[Tagged]:
        rejected = []
        for payload in payloads:
            if isinstance(payload, Progress):
                self._timeline.observe(payload)
            else:
                self._timeline.add(payload)
                rejected += payload.rejected
        return [dead_letters(rejected), *self.flush(at_end=False)]

    def flush(self, at_end: bool) -> list[Tagged]:
        decision, rejected = self._timeline.decide(time.monotonic(), at_end and self._plan.close_at_end)
        decisions = [addressed(key, decision) for key in self._plan.sharding.keys] if decision else []
        return [("rulings", decisions), dead_letters(rejected)]

    def next_timeout(self) -> float | None:
        return self._timeline.watermark.next_timeout

    def state(self) -> Any:
        return self._timeline.state()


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
) -> AlignOut:
    """Lay readings out in ticks by event time. Several readings of a vertex in one tick give their mean.

    :arg step_id: A name for this step, unique in its dataflow.
    :arg up: `(vertex, (time, value))` items, or the stream of a `FileSource` or `KafkaSource` of this package. If your
        own source has partitions, send `(vertex, (time, value, partition))`.
    :arg sharding: The graph, and which key gets which of its vertices.
    :arg tick: The length of a tick: a duration such as "15m", or a number in the unit of the times.
    :arg lateness: How far a reading may trail its partition, in ticks or as a duration.
    :arg idle_timeout: How long a quiet partition may hold up the others, in seconds or as a duration.
    :arg partitions: The partitions of your own source, so that ticks wait for those not yet heard from.
    :arg once_per_tick: True closes a tick as soon as every vertex has reported, and False waits for the watermark. The
        default goes by what the readings show.
    :arg close_at_end: Whether the end of the input closes all ticks. Pass False if the flow will be resumed.
    :arg binary: Take only 0 and 1, −1 and 1, or true and false, and pass them on as −1 and 1.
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
    return _aligned(up, None, _Plan(sharding, timing, tuple(map(str, partitions)), close_at_end, False, binary))


@operator
def align_live(
    step_id: str, up: Stream[Any], changes: Stream[Any], sharding: Sharding, tick: Clock, **options: Any
) -> AlignOut:
    """Do what `align` does, on a graph that `changes`. Each block carries its revision."""
    if len(sharding.keys) > _MOST_LIVE_KEYS:
        raise InputError(f"a live topology takes at most {_MOST_LIVE_KEYS} shards, not {len(sharding.keys):,}")
    partitions, close_at_end = tuple(map(str, options.pop("partitions", ()))), options.pop("close_at_end", True)
    return _aligned(up, changes, _Plan(sharding, Timing.of(tick, **options), partitions, close_at_end, live=True))


def _aligned(up: Stream[Any], changes: Stream[Any] | None, plan: _Plan) -> AlignOut:
    located = op.flat_map_batch("locate", up, partial(_arrivals, plan))
    gated = op.key_rm("gated", per_key("gate", pick("arrivals", located), plan.layout, _GateLogic, plan))
    shares, outputs = pick("shares", gated), [located, gated]
    if changes is not None:
        news = op.map("address", op.merge("news", changes, pick("progress", gated)), to_timeline)
        outputs.append(op.key_rm("settled", per_key("timeline", news, plan.sharding.fingerprint, _TimelineLogic, plan)))
        shares = op.merge("ruled", shares, pick("rulings", outputs[-1]))
    closed = op.key_rm("closed", per_key("close", shares, plan.layout, _AlignerLogic, plan))
    every = op.merge("all", *outputs, closed)
    return AlignOut(pick("blocks", closed), pick("rejected", every), pick("counts", every), pick("gauges", closed))
