"""Alignment on a graph that changes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.aligner import WRONG_CLOCK, Aligner
from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timeline import GraphDecision
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.arrays import Array, groups
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.records.readings import Rejected, joined, unknown_ids_among
from bytewax_graphcpd.steps.chain import Block


class LiveAligner(Aligner):
    """Holds each reading back until its tick's graph is decided, which says whether its vertex exists."""

    def __init__(
        self, sharding: Sharding, key: str, timing: Timing, declared: Iterable[str], saved: dict[str, Any] | None
    ) -> None:
        super().__init__(sharding, key, timing, declared, saved)
        saved = saved or {}
        self._original = sharding
        self._through: int = saved.get("through", NEVER)
        self._revisions: list[tuple[int, Revision]] = saved.get("revisions", [(NEVER, Revision.of())])
        self._undecided: dict[str, list[Array]] = saved.get("unsettled", {})
        self._follow(self._revisions[-1][1])

    def state(self) -> dict[str, Any]:
        live = {"through": self._through, "revisions": self._revisions, "unsettled": self._undecided}
        return super().state() | live | {"strangers": self._unknown_ids}

    def push(self, progress: Progress, readings: Array) -> list[Rejected]:
        super().push(progress, readings[:0])
        if not len(readings):
            return []
        self._unknown_ids |= unknown_ids_among(readings, progress.unknown_ids)
        decided = readings["tick"] <= self._through
        if not decided.all():
            self._undecided.setdefault(progress.partition, []).append(readings.compress(~decided))
        return self._admit_decided(progress.partition, readings.compress(decided))

    def apply(self, decision: GraphDecision) -> list[Rejected]:
        """Take in the timeline's news. Returns the readings that it leaves without a vertex."""
        self._through, self._revisions = decision.through, self._revisions + decision.revisions
        rejected = []
        for partition, chunks in self._undecided.items():
            readings = joined(chunks)
            decided = readings["tick"] <= self._through
            chunks[:] = [readings.compress(~decided)]
            rejected += self._admit_decided(partition, readings.compress(decided))
        waiting = joined([chunks[0] for chunks in self._undecided.values()])
        self._unknown_ids = unknown_ids_among(waiting, self._unknown_ids)
        return rejected

    def _admit_decided(self, partition: str, readings: Array) -> list[Rejected]:
        starts, rejected = [start for start, _ in self._revisions[1:]], []
        for which, rows in groups(np.searchsorted(starts, readings["tick"], side="right")):
            self._follow(revision := self._revisions[which][1])
            graph, part = self._sharding.graph, readings.take(rows)
            vertices = part["vertex"]
            for row in np.flatnonzero(vertices < 0).tolist():
                vertices[row] = graph.index.get(self._unknown_ids[vertices[row]], vertices[row])
            absent = (vertices < 0) | np.isin(vertices, revision.retired)
            detail = "its vertex is not in the graph at that time"
            rejected += self._reject(part[absent], "unknown_vertex", detail, partition)
            rejected += self._admit(partition, part.compress(~absent))
        return rejected

    def reject_wrong_clocks(self) -> list[Rejected]:
        if (first_wrong := self.watermark.drop_wrong_clocks()) is None:
            return []
        rejected = []
        for partition, chunks in self._undecided.items():
            readings = joined(chunks)
            far = readings["tick"] >= first_wrong
            chunks[:] = [readings.compress(~far)]
            rejected += self._reject(readings[far], "future", WRONG_CLOCK, partition)
        return rejected

    def close(self, now: float, everything: bool = False, through: int | None = None) -> list[Block]:
        """Close ticks as `Aligner` does, in blocks that never span two revisions."""
        blocks: list[Block] = []
        while True:
            upcoming = min(self.watermark.open_ticks, default=self._closed + 1)
            current = sum(start <= upcoming for start, _ in self._revisions[1:])
            self._follow(revision := self._revisions[current][1])
            last = min([self._through, *(start - 1 for start, _ in self._revisions[current + 1 : current + 2])])
            if not (closed := super().close(now, everything, last)):
                return blocks
            blocks += [replace(block, revision=revision) for block in closed]
            del self._revisions[:current]

    def _follow(self, revision: Revision) -> None:
        self._sharding = self._original.under(revision)
        members = self._sharding.members[self._key]
        self._width = len(members)
        self._retired_columns = self._sharding.column[np.intersect1d(revision.retired, members, assume_unique=True)]
