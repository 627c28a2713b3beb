"""From messages to blocks: put in order, sorted into windows, and counted on the key of each station."""

from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import Stream, operator

from bytewax_graphcpd.alignment.message_windows import WITNESSES, MessageWindows
from bytewax_graphcpd.core.arrays import Array, digest
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.record_scoring import MessageScorer
from bytewax_graphcpd.operators.alignment import AlignOut
from bytewax_graphcpd.operators.outputs import Gauges, Tagged, dead_letters, pick
from bytewax_graphcpd.operators.sequence import Ordering, SequenceLogic, to_sequencer
from bytewax_graphcpd.operators.snapshots import KeyLogic, Snapshot, addressed
from bytewax_graphcpd.records.whole_records import Entry, add_message
from bytewax_graphcpd.steps.chain import Block

_Share: TypeAlias = tuple[Array, list[int], bool]
"""A key's trials, the windows that close after them, and whether times are dates."""


class _WindowLogic(SequenceLogic):
    def __init__(
        self, scorer: MessageScorer, graph: Graph, ordering: Ordering, layout: str, snapshot: Snapshot | None
    ) -> None:
        self._scorer, self._graph = scorer, graph
        super().__init__(WITNESSES, ordering, layout, snapshot)

    def begin(self, key: str, saved: Any) -> None:
        super().begin(key, saved)
        lateness, windows = self._ordering.lateness, saved and saved["windows"]
        self._windows = MessageWindows(self._graph.index, self._scorer.clock, lateness, windows)
        self._gauges = Gauges(key)

    def forward(self, entries: list[Entry], dates: bool, is_last: bool) -> list[Tagged]:
        admitted = self._windows.push(entries, dates, is_last)
        shares = self._scorer.shares(admitted)
        return [
            ("shares", [addressed(key, (share, admitted.closed, dates)) for key, share in shares.items()]),
            ("counts", [("used", len(admitted.ticks))] if admitted.ticks else []),
            dead_letters(admitted.rejected),
            *self._gauges.news(self._windows.gauges),
        ]

    def state(self) -> Any:
        return super().state() | {"windows": self._windows.state()}


class _CountLogic(KeyLogic[_Share, Block]):
    def __init__(self, scorer: MessageScorer, layout: str, snapshot: Snapshot | None) -> None:
        self._scorer = scorer
        super().__init__(layout, snapshot)

    def begin(self, key: str, saved: Any) -> None:
        self._key, self._tallies = key, saved or {}

    def receive(self, payloads: list[_Share]) -> list[Block]:
        return [block for share in payloads for block in self._scorer.count(self._key, self._tallies, *share)]

    def state(self) -> Any:
        return self._tallies


@operator
def count_messages(
    step_id: str, up: Stream[Any], model: Model, sharding: Sharding, clock: Clock, ordering: Ordering
) -> AlignOut:
    """What `align` is for readings."""
    scorer, layout = MessageScorer(model, sharding, clock), digest(sharding.fingerprint, float(clock.length))
    batches = op.flat_map_batch("batches", up, partial(to_sequencer, add_message))
    logic = partial(_WindowLogic, scorer, model.graph, ordering, layout)
    ordered = op.key_rm("ordered", op.stateful_batch("order", batches, logic))
    blocks = op.stateful_batch("count", pick("shares", ordered), partial(_CountLogic, scorer, layout))
    return AlignOut(blocks, pick("rejected", ordered), pick("counts", ordered), pick("gauges", ordered))
