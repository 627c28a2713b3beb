"""Alignment on a graph that changes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timeline import Ruling
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.arrays import Array, groups
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.records.readings import Rejected, Strangers, joined, refuse, strangers_among
from bytewax_graphcpd.steps.chain import Block


class LiveAligner(Aligner):
    """Holds each reading back until its tick's graph is settled, which says whether its vertex exists."""

    def __init__(
        self, sharding: Sharding, key: str, timing: Timing, declared: Iterable[str], saved: dict[str, Any] | None
    ) -> None:
        super().__init__(sharding, key, timing, declared, saved)
        saved = saved or {}
        self._original = sharding
        self._through: int = saved.get("through", NEVER)
        self._revisions: list[tuple[int, Revision]] = saved.get("revisions", [(NEVER, Revision.of())])
        self._unsettled: dict[str, list[Array]] = saved.get("unsettled", {})
        self._strangers: Strangers = saved.get("strangers", {})
        self._follow(self._revisions[-1][1])

    def state(self) -> dict[str, Any]:
        live = {"through": self._through, "revisions": self._revisions, "unsettled": self._unsettled}
        return super().state() | live | {"strangers": self._strangers}

    def push(self, progress: Progress, readings: Array) -> list[Rejected]:
        super().push(progress, readings[:0])
        if not len(readings):
            return []
        self._strangers |= strangers_among(readings, progress.strangers)
        settled = readings["tick"] <= self._through
        if not settled.all():
            self._unsettled.setdefault(progress.partition, []).append(readings.compress(~settled))
        return self._admit_settled(progress.partition, readings.compress(settled))

    def obey(self, ruling: Ruling) -> list[Rejected]:
        """Take in the timeline's news. Returns the readings that it leaves without a vertex."""
        self._through, self._revisions = ruling.through, self._revisions + ruling.revisions
        rejected = []
        for partition, chunks in self._unsettled.items():
            readings = joined(chunks)
            settled = readings["tick"] <= self._through
            chunks[:] = [readings.compress(~settled)]
            rejected += self._admit_settled(partition, readings.compress(settled))
        waiting = joined([chunks[0] for chunks in self._unsettled.values()])
        self._strangers = strangers_among(waiting, self._strangers)
        return rejected

    def _admit_settled(self, partition: str, readings: Array) -> list[Rejected]:
        starts, rejected = [start for start, _ in self._revisions[1:]], []
        for which, rows in groups(np.searchsorted(starts, readings["tick"], side="right")):
            self._follow(revision := self._revisions[which][1])
            graph, part = self._sharding.graph, readings.take(rows)
            vertices = part["vertex"]
            for row in np.flatnonzero(vertices < 0).tolist():
                vertices[row] = graph.index.get(self._strangers[vertices[row]], vertices[row])
            absent = (vertices < 0) | np.isin(vertices, revision.retired)
            detail = "its vertex is not in the graph at that time"
            rejected += refuse(part[absent], "unknown_vertex", detail, partition, graph, self._dates, self._strangers)
            rejected += self._admit(partition, part.compress(~absent))
        return rejected

    def refuse_wrong_clocks(self) -> list[Rejected]:
        if not (wrong := self.watermark.wrong_clocks(self._open_ticks)):
            return []
        self._open_ticks -= wrong
        rejected = []
        for partition, chunks in self._unsettled.items():
            readings = joined(chunks)
            far = readings["tick"] >= min(wrong)
            chunks[:] = [readings.compress(~far)]
            rejected += self._from_the_future(readings[far], partition, self._strangers)
        return rejected

    def close(self, now: float, everything: bool = False, through: int | None = None) -> list[Block]:
        """No block spans two revisions."""
        blocks: list[Block] = []
        while True:
            upcoming = min(self._open_ticks, default=self._closed + 1)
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
        self._excused = self._sharding.column[np.intersect1d(revision.retired, members, assume_unique=True)]
