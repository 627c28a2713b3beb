"""From messages to blocks: put in order, sorted into windows, and counted on the key of each station."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import Stream, operator

from bytewax_graphcpd.alignment.message_windows import MESSAGE_QUORUM, MessageWindows
from bytewax_graphcpd.core.arrays import Array, digest
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.contract import MessageScoring
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.operators.alignment import AlignOut
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, dead_letters, pick
from bytewax_graphcpd.operators.sequence import Ordering, SequenceLogic, to_sequencer
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.records.whole_records import Entry, add_message
from bytewax_graphcpd.steps.chain import Block

_Share: TypeAlias = tuple[Array, list[int], bool]
"""A key's trials, the windows that close after them, and whether times are dates."""


class _WindowLogic(SequenceLogic):
    def __init__(
        self, scorer: MessageScoring, sharding: Sharding, clock: Clock, ordering: Ordering, key: str, saved: Any
    ) -> None:
        super().__init__(MESSAGE_QUORUM, ordering, saved)
        self._scorer, self._sharding, self._gauges = scorer, sharding, Gauges(key)
        self._windows = MessageWindows(sharding.graph.index, clock, ordering.lateness, saved and saved["windows"])

    def forward(self, entries: list[Entry], dates: bool, is_last: bool) -> list[Tagged]:
        admitted = self._windows.push(entries, dates, is_last)
        shares = self._scorer.shares(admitted, self._sharding)
        return [
            ("shares", [addressed(key, (share, admitted.closed, dates)) for key, share in shares.items()]),
            ("counts", [("used", len(admitted.ticks))] if admitted.ticks else []),
            dead_letters(admitted.rejected),
            *self._gauges.changes(self._windows.gauges),
        ]

    def state(self) -> Any:
        return super().state() | {"windows": self._windows.state()}


class _CountLogic(KeyLogic[_Share, Block]):
    def __init__(self, scorer: MessageScoring, sharding: Sharding, clock: Clock, key: str, saved: Any) -> None:
        self._scorer, self._members, self._clock, self._tallies = scorer, sharding.members[key], clock, saved or {}

    def receive(self, payloads: list[_Share]) -> list[Block]:
        blocks = []
        for share, closed, dates in payloads:
            blocks += self._scorer.count(self._tallies, share, closed, self._members, replace(self._clock, dates=dates))
        return blocks

    def state(self) -> Any:
        return self._tallies


@operator
def count_messages(
    step_id: str, up: Stream[Any], model: Model, sharding: Sharding, clock: Clock, ordering: Ordering
) -> AlignOut:
    """Lay messages out in blocks, as `align` does for readings."""
    scorer, layout = model.scorer(), digest(sharding.fingerprint, float(clock.length))
    batches = op.flat_map_batch("batches", up, partial(to_sequencer, add_message))
    ordered = op.key_rm("ordered", per_key("order", batches, layout, _WindowLogic, scorer, sharding, clock, ordering))
    blocks = per_key("count", pick("shares", ordered), layout, _CountLogic, scorer, sharding, clock)
    return AlignOut(blocks, pick("rejected", ordered), pick("counts", ordered), pick("gauges", ordered))
