"""Scores on one key, which also follows the incidents, and so can take controls and renew its model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import bytewax.operators as op
import numpy as np
from bytewax.dataflow import Stream, operator
from bytewax.operators import KeyedStream

from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.model.sharded.rendezvous import Rendezvous, by_revision, place
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.model.supervision.schedule import Order
from bytewax_graphcpd.model.supervision.supervisor import Supervisor
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, dead_letters
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.controls import add_control, of_change
from bytewax_graphcpd.records.readings import NO_POSITION, Batch
from bytewax_graphcpd.records.whole_records import Change
from bytewax_graphcpd.steps.chain import Block

_KEY = "incidents"


@dataclass(frozen=True)
class Supervision:
    """What the key is built from."""

    growth: Growth | None = None
    journal: str | Path | None = None
    handed_over: dict[str, Any] | None = None
    """The state to begin with, from a job that ran without this key."""


class _SupervisorLogic(KeyLogic[tuple[str, Block | Batch], Tagged]):
    """Takes each shard's blocks, and each feed's batches of controls.

    Emits the streams "scores", "events", "gauges", "rejected" and "standing".
    """

    def __init__(
        self, sharding: Sharding, make: Callable[[Any], Supervisor], feeds: list[str], ends: bool, key: str, saved: Any
    ) -> None:
        self._sharding, self._gauges, self._ends = sharding, Gauges(key), ends
        self._waiting: Rendezvous[Block] = Rendezvous(sharding.keys, saved and saved["queues"])
        self._supervisor = make(saved and saved["supervisor"])
        self._feeds: dict[str, dict[str, str]] = {feed: {} for feed in feeds}
        """The status of each feed's partitions. After a restart, each must say again that it has been read."""
        self._count: int = saved["count"] if saved else 0
        """Of the controls so far, which tells apart those that have no position."""

    def receive(self, payloads: list[tuple[str, Block | Batch]]) -> list[Tagged]:
        rejected = []
        for sender, payload in payloads:
            if isinstance(payload, Block):
                self._waiting.queues[sender].append(payload)
                continue
            statuses = dict.fromkeys(payload.siblings, "backlog") | self._feeds[sender]
            self._feeds[sender] = statuses | {payload.partition: payload.status}
            counts = np.arange(self._count, self._count + len(payload.records))
            positions = np.where(payload.positions == NO_POSITION, counts, payload.positions)
            controls, self._count = zip(positions.tolist(), payload.records, strict=True), self._count + len(counts)
            self._supervisor.add([Order(payload.partition, *each) for each in controls])
            rejected += payload.rejected
        is_read = all(statuses and "backlog" not in statuses.values() for statuses in self._feeds.values())
        return [dead_letters(rejected), *(self._advance() if is_read else ())]

    def flush(self, at_end: bool) -> list[Tagged]:
        """If the input `ends` for good, a stream of controls that has said nothing will say nothing."""
        return self._advance() if at_end and self._ends and not all(self._feeds.values()) else []

    def _advance(self) -> list[Tagged]:
        sent, sharding = self._waiting.exchange([]), self._sharding
        if is_whole := len(sharding.keys) == 1:
            blocks = sent.get(sharding.keys[0], [])
        else:
            blocks = [self._gathered(parts) for _, parts in by_revision(sent)]
        outcome = self._supervisor.push(blocks)
        scores = [
            (key, block if is_whole else block.columns(sharding.under(block.revision).members[key]))
            for block in outcome.blocks
            for key in sharding.keys
        ]
        events = [(event["incident"], event) for event in outcome.events]
        gauges = self._gauges.changes(self._supervisor.gauges)
        standing = "standing", outcome.standing
        return [standing, ("scores", scores), ("events", events), dead_letters(outcome.rejected), *gauges]

    def _gathered(self, parts: dict[str, list[Block]]) -> Block:
        blocks = [block for sent in parts.values() for block in sent]
        ticks, now = (
            np.unique(np.concatenate([each.ticks for each in blocks])),
            self._sharding.under(blocks[0].revision),
        )
        fields = {"value": np.full((len(ticks), len(now.graph)), np.nan)}
        for key, sent in parts.items():
            place(fields, ticks, now.members[key], sent)
        return replace(blocks[-1], ticks=ticks, fields=fields)

    def state(self) -> Any:
        return {"queues": self._waiting.queues, "count": self._count, "supervisor": self._supervisor.state()}


def _to_supervisor(feed: str, zone: str | None, item: Any) -> tuple[str, tuple[str, tuple[str, Batch]]]:
    """Address a source's batch, or a user's record or list of them, as a batch of controls."""
    if not isinstance(item, Batch):
        columns = Columns(feed)
        for record in item if isinstance(item, list | tuple) else [item]:
            add_control(zone, record, NO_POSITION, columns)
        item = columns.batch()
    elif item.records and isinstance(item.records[0], Change):
        changes = zip(item.records, item.times.tolist(), strict=True)
        item = replace(item, records=[of_change(change, time, item.dates) for change, time in changes])
    return addressed(_KEY, (feed, item))


@operator
def supervise(
    step_id: str,
    up: KeyedStream[Block],
    controls: Stream[Any] | None,
    changes: Stream[Any] | None,
    model: Model,
    sharding: Sharding,
    job: str,
    is_live: bool,
    plan: Supervision,
    ends: bool,
) -> Stream[Tagged]:
    """Score aligned blocks. None is scored while controls are waiting to be read, so a replay gives the same events.

    `changes` of the graph are taken as controls. `ends` is `close_at_end`.
    """

    def make(saved: Any) -> Supervisor:
        saved = saved or plan.handed_over
        return Supervisor(model, job, saved, is_live=is_live, growth=plan.growth, journal=plan.journal)

    items: Stream[Any] = op.map("address", up, lambda item: addressed(_KEY, item))
    feeds = {name: feed for name, feed in {"controls": controls, "topology": changes}.items() if feed is not None}
    zone = model.clock.zone if model.clock else None
    orders = (op.map(f"read_{name}", feed, partial(_to_supervisor, name, zone)) for name, feed in feeds.items())
    items, logic = op.merge("all", items, *orders), (_SupervisorLogic, sharding, make, list(feeds), ends)
    return op.key_rm("done", per_key("run", items, sharding.fingerprint, *logic))
