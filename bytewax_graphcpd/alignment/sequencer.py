"""Merges the partitions of a source of whole records into one order, which is the same at every replay."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bytewax_graphcpd.alignment.partition import Partition
from bytewax_graphcpd.alignment.timing import is_far_ahead, is_present
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Batch, Rejected
from bytewax_graphcpd.records.whole_records import ADDERS, Entry, raise_if_rejected

_REMEMBERED = 10_000


@dataclass
class _Partition(Partition):
    reached: float = -math.inf
    recent: list[float] = field(default_factory=list)
    queue: list[Entry] = field(default_factory=list)


class Sequencer:
    """Merges the records of several partitions.

    Each partition keeps its own order, and between them the earlier progress goes first.

    A partition has reached a time once its last `quorum` records all have, so fewer wrong clocks cannot move it.
    """

    def __init__(self, quorum: int, idle_timeout: float, saved: dict[str, Any] | None = None) -> None:
        saved = saved or {"partitions": {}, "seen": [], "dates": False}
        self._quorum, self._idle_timeout = quorum, idle_timeout
        self._partitions = {
            name: _Partition(reached, recent, [Entry(*entry) for entry in queue])
            for name, (reached, recent, queue) in saved["partitions"].items()
        }
        self._seen = dict.fromkeys(saved["seen"])
        self.dates: bool = saved["dates"]
        self.tally: Counter[str] = Counter()
        """Records that were a "duplicate", since the caller last cleared it."""
        self.next_timeout: float | None = None
        """When a partition that holds up the others goes idle."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        partitions = {name: [each.reached, each.recent, each.queue] for name, each in self._partitions.items()}
        return {"partitions": partitions, "seen": list(self._seen), "dates": self.dates}

    @property
    def has_ended(self) -> bool:
        return bool(self._partitions) and all(each.status == "ended" for each in self._partitions.values())

    def push(self, batch: Batch) -> list[Rejected]:
        """Take in a batch, and return its dead letters."""
        for name in (*batch.siblings, batch.partition):
            self._partitions.setdefault(name, _Partition())
        own, rejected = self._partitions[batch.partition], list(batch.rejected)
        own.status, self.dates = batch.status, self.dates or batch.dates
        for time, position, record in zip(batch.times.tolist(), batch.positions.tolist(), batch.records, strict=True):
            if own.recent and is_far_ahead(time) and is_present(own.recent[-1]):
                detail = "it is over a year ahead of its partition and of this machine's clock"
                entry = Entry(0, batch.partition, position, time, *record)
                rejected.append(entry.refused("future", detail, self.dates))
                continue
            own.recent, own.behind_since = [*own.recent, time][-self._quorum :], None
            if len(own.recent) == self._quorum:
                own.reached = max(own.reached, min(own.recent))
            own.queue.append(Entry(own.reached, batch.partition, position, time, *record))
        return rejected

    def release(self, now: float, everything: bool = False) -> list[Entry]:
        """Remove and return the records that no partition can still get ahead of at wall time `now`, less repeats."""
        limit = (math.inf, "") if everything else self._limit(now)
        ready: list[Entry] = []
        for partition in self._partitions.values():
            count = next((n for n, entry in enumerate(partition.queue) if entry[:2] > limit), len(partition.queue))
            ready += partition.queue[:count]
            del partition.queue[:count]
        return [entry for entry in sorted(ready, key=lambda entry: entry[:2]) if not self._is_repeat(entry.identity)]

    def _limit(self, now: float) -> tuple[float, str]:
        waiting = max((each.queue[-1][:2] for each in self._partitions.values() if each.queue), default=None)
        limits, timeouts = [(math.inf, "")], []
        for name, each in self._partitions.items():
            if each.status == "ended" or waiting is None or (each.reached, name) >= waiting:
                continue
            if each.status != "backlog":
                idle_from = each.wait(now, self._idle_timeout)
                if each.idle:
                    continue
                timeouts.append(idle_from)
            limits.append((each.reached, name))
        self.next_timeout = min(timeouts, default=None)
        return min(limits)

    def _is_repeat(self, identity: str) -> bool:
        if identity in self._seen:
            self.tally["duplicate"] += 1
            return True
        if identity:
            self._seen[identity] = None
            if len(self._seen) >= 2 * _REMEMBERED:
                self._seen = dict.fromkeys(list(self._seen)[-_REMEMBERED:])
        return False


def in_memory(
    records: Iterable[Any], reads: str, sequencer: Sequencer | None = None, start: int = 0
) -> tuple[list[Entry], bool]:
    """Return a Python caller's records, and whether their times are dates. A bare graph's time is its position.

    Graphs keep their order, and messages are sorted by time. Records that follow `start` others pass the `sequencer`
    that those did.
    """
    columns = Columns("records")
    for position, record in enumerate(records, start):
        is_bare = hasattr(record, "is_directed") or (isinstance(record, Mapping) and "nodes" in record)
        ADDERS[reads]({"time": position, "graph": record} if is_bare else record, position, columns)
    sequencer = sequencer or Sequencer(quorum=1, idle_timeout=0)
    raise_if_rejected(sequencer.push(columns.batch()))
    entries = sequencer.release(0, everything=True)
    if reads == "messages":
        entries = [entry._replace(progress=entry.time) for entry in sorted(entries, key=lambda entry: entry.time)]
    return entries, sequencer.dates
