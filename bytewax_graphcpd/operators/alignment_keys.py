"""What the keys of `align` do: the gates, the aligners and the timeline."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Gate, Progress
from bytewax_graphcpd.alignment.joining_aligner import JoiningAligner
from bytewax_graphcpd.alignment.live_aligner import LiveAligner
from bytewax_graphcpd.alignment.reordering import ReorderBuffer
from bytewax_graphcpd.alignment.timeline import GraphDecision, Timeline
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.arrays import Array, digest, groups
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, dead_letters
from bytewax_graphcpd.operators.snapshots import KeyLogic
from bytewax_graphcpd.operators.upstream import Upstream
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.modes import NO_WORDS, Words
from bytewax_graphcpd.records.readings import NO_POSITION, Arrival, Batch, joined, locate, only_binary
from bytewax_graphcpd.records.timestamps import stamps_in
from bytewax_graphcpd.records.whole_records import add_change

_ONLY_PARTITION = "stream"
_TIMELINE = "topology"


@dataclass(frozen=True)
class Plan:
    """What every key of one `align` is built from."""

    upstream: Upstream
    sharding: Sharding
    timing: Timing
    partitions: Sequence[str]
    close_at_end: bool
    live: bool
    binary: bool = False
    words: Words = NO_WORDS
    roster: tuple[int, int] | None = None
    """If unknown ids join: the most sensors, and the silent ticks after which one is retired."""

    @property
    def layout(self) -> str:
        return digest(self.sharding.fingerprint, float(self.timing.clock.length), float(self.timing.clock.offset))

    def gate_key(self, partition: str) -> str:
        """Return the key of a partition's gate: one on the worker that reads the partition, if that is known."""
        home = self.sharding.homes.get(partition)
        return partition if home is None else self.sharding.keys[home]


def _to_batches(items: list[Any], plan: Plan) -> list[Batch]:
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
                    columns[partition] = Columns(partition, plan.binary, stamps_in(plan.timing.clock.zone), plan.words)
                columns[partition].add(stamp, [(str(vertex), value)], NO_POSITION, item)
            case _:
                shapeless = Columns(_ONLY_PARTITION)
                shapeless.reject("malformed", "expected (vertex, (time, value))", NO_POSITION, repr(item))
                batches.append(shapeless.batch())
    return batches + [partition.batch() for partition in columns.values()]


def arrivals_of(plan: Plan, items: list[Any]) -> Iterator[Tagged]:
    """Yield the streams "arrivals", "rejected" and "counts", from the items of the input."""
    for batch in _to_batches(items, plan):
        batch = only_binary(batch) if plan.binary else batch
        arrival, rejected = locate(batch, plan.sharding.graph, plan.timing.clock, plan.live or bool(plan.roster))
        if len(arrival.readings) or arrival.status != "unknown":
            yield "arrivals", [addressed(plan.gate_key(arrival.partition), arrival)]
        if rejected:
            yield dead_letters(rejected)
        if batch.filtered:
            yield "counts", [("filtered", batch.filtered)]


class _GateLogic(KeyLogic[Arrival, Tagged]):
    """Emits the streams "shares", "progress" and "rejected"."""

    def __init__(self, plan: Plan, key: str, saved: Any) -> None:
        self._plan, self._key, self._gate = plan, key, Gate(key, plan.sharding.graph, plan.timing, saved)
        self._announced: object = None
        self._buffer = self._new_buffer(saved["reordering"]) if saved and "reordering" in saved else None

    def _new_buffer(self, saved: Any) -> ReorderBuffer:
        return ReorderBuffer(self._key, len(self._plan.sharding.graph), self._plan.timing, saved)

    def receive(self, payloads: list[Arrival]) -> list[Tagged]:
        is_unlabelled = self._key == _ONLY_PARTITION and not payloads[0].siblings
        if self._buffer is None and is_unlabelled and self._plan.upstream.interleaves:
            self._buffer = self._new_buffer(None)
        if self._buffer is None:
            return self._admit(payloads)
        for arrival in payloads:
            self._buffer.push(arrival, self._gate.reached, time.monotonic())
        return self.flush(at_end=False)

    def _admit(self, arrivals: list[Arrival], for_good: bool = False) -> list[Tagged]:
        out: list[Tagged] = []
        for progress, readings, rejected in (self._gate.push(each, for_good) for each in arrivals):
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
        arrivals = self._buffer.release(self._gate.reached, time.monotonic(), at_end) if self._buffer else []
        if for_good := at_end and self._plan.close_at_end:
            arrivals.append(Arrival(self._key, joined([]), False, "ended", ()))
        return self._admit(arrivals, for_good)

    def next_timeout(self) -> float | None:
        return self._buffer.next_timeout if self._buffer else None

    def state(self) -> Any:
        return self._gate.state() | ({"reordering": self._buffer.state()} if self._buffer else {})


class _HomedGatesLogic(KeyLogic[Arrival, Tagged]):
    """The gates of the partitions that share a home."""

    def __init__(self, plan: Plan, saved: Any) -> None:
        self._plan = plan
        self._gates = {name: _GateLogic(plan, name, state) for name, state in (saved or {}).items()}

    def receive(self, payloads: list[Arrival]) -> list[Tagged]:
        for name in {arrival.partition for arrival in payloads}.difference(self._gates):
            self._gates[name] = _GateLogic(self._plan, name, None)
        return [each for arrival in payloads for each in self._gates[arrival.partition].receive([arrival])]

    def flush(self, at_end: bool) -> list[Tagged]:
        return [each for gate in self._gates.values() for each in gate.flush(at_end)]

    def state(self) -> Any:
        return {name: gate.state() for name, gate in self._gates.items()}


def gate_logic(plan: Plan, key: str, saved: Any) -> KeyLogic[Arrival, Tagged]:
    """Build what a key from `Plan.gate_key` does."""
    is_home = plan.sharding.homes and key in plan.sharding.members
    return _HomedGatesLogic(plan, saved) if is_home else _GateLogic(plan, key, saved)


class AlignerLogic(KeyLogic[tuple[Progress, Array] | GraphDecision, Tagged]):
    """Emits the streams "blocks", "counts", "gauges" and "rejected"."""

    def __init__(self, plan: Plan, key: str, saved: Any) -> None:
        self._plan, self._key, self._gauges = plan, key, Gauges(key)
        parts = plan.sharding, key, plan.timing, plan.partitions, saved
        self._aligner = (
            JoiningAligner(*parts, plan.roster) if plan.roster else (LiveAligner if plan.live else Aligner)(*parts)
        )
        self._knows_partitions = bool(saved or plan.partitions)

    def receive(self, payloads: list[tuple[Progress, Array] | GraphDecision]) -> list[Tagged]:
        rejected = []
        for payload in payloads:
            if not isinstance(payload, GraphDecision):
                if not (self._knows_partitions or payload[0].siblings or payload[0].partition == _ONLY_PARTITION):
                    self._aligner.watermark.expected = self._plan.upstream.partitions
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
        refused = [dead_letters(self._aligner.refusals())] if isinstance(self._aligner, JoiningAligner) else []
        return [("blocks", [(self._key, block) for block in blocks]), ("counts", counts), *gauges, *refused]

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


class TimelineLogic(KeyLogic[Batch | Progress, Tagged]):
    """Emits the streams "rulings" and "rejected"."""

    def __init__(self, plan: Plan, key: str, saved: Any) -> None:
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
