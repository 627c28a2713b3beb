"""The one key that hears the changes of a live graph, and tells every other key which graph each tick has."""

import time
from collections.abc import Sequence
from typing import Any

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timeline import Timeline
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.operators.outputs import Tagged, dead_letters
from bytewax_graphcpd.operators.snapshots import KeyLogic, addressed
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.graph_changes import add_change
from bytewax_graphcpd.records.readings import NO_POSITION, Batch

_KEY = "topology"


def to_timeline(item: Any) -> tuple[str, tuple[str, Batch | Progress]]:
    """Our sources' batches and the gates' news pass through. A user's list of changes becomes a batch."""
    if not isinstance(item, Batch | Progress):
        columns = Columns(_KEY)
        for record in item if isinstance(item, list | tuple) else [item]:
            add_change(record, NO_POSITION, columns)
        item = columns.batch()
    return addressed(_KEY, item)


class TimelineLogic(KeyLogic[Batch | Progress, Tagged]):
    """Emits the streams "rulings" and "rejected"."""

    def __init__(
        self, sharding: Sharding, timing: Timing, declared: Sequence[str], close_at_end: bool, key: str, saved: Any
    ) -> None:
        self._sharding, self._close_at_end = sharding, close_at_end
        self._timeline = Timeline(sharding.graph, timing, declared, saved)

    def receive(self, payloads: list[Batch | Progress]) -> list[Tagged]:
        rejected = []
        for payload in payloads:
            if isinstance(payload, Progress):
                self._timeline.hear(payload)
            else:
                self._timeline.add(payload)
                rejected += payload.rejected
        return [dead_letters(rejected), *self.flush(at_end=False)]

    def flush(self, at_end: bool) -> list[Tagged]:
        ruling, rejected = self._timeline.settle(time.monotonic(), at_end and self._close_at_end)
        rulings = [addressed(key, ruling) for key in self._sharding.keys] if ruling else []
        return [("rulings", rulings), dead_letters(rejected)]

    def next_timeout(self) -> float | None:
        return self._timeline.watermark.next_timeout

    def state(self) -> Any:
        return self._timeline.state()
