"""Decides, once for all keys, which graph each tick has."""

import logging
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from itertools import groupby
from typing import Any

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.alignment.watermark import FOREVER, Watermark
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.readings import Batch, Reason, Rejected, dead_letter
from bytewax_graphcpd.records.whole_records import Change

log = logging.getLogger(__name__)

_FEWEST_VERTICES = 2


@dataclass(frozen=True)
class GraphDecision:
    """The graph is decided up to and including a tick, so keys may close that far."""

    through: int
    revisions: list[tuple[int, Revision]]
    """The new ones, each with its first tick."""


class Timeline:
    """A tick is decided when the readings reach it, provided that no change is waiting to be read."""

    def __init__(self, graph: Graph, timing: Timing, declared: Iterable[str], saved: dict[str, Any] | None) -> None:
        saved = saved or {}
        self._timing, self._editor = timing, _Editor(graph, saved.get("revision") or Revision.of())
        self.watermark = Watermark(timing, declared, saved)
        self._through: int = saved.get("through", NEVER)
        self._waiting: list[tuple[int, str, int, Change]] = [
            (tick, source, position, Change(*change)) for tick, source, position, change in saved.get("waiting", ())
        ]
        self._feeds: dict[str, str] = saved.get("feeds", {})
        """The status of each partition of changes."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {
            "revision": self._editor.revision,
            **self.watermark.state(),
            "through": self._through,
            "waiting": [[*place, astuple(change)] for *place, change in self._waiting],
            # A feed that can tell must say again, after a restart, that it has been read to its end.
            "feeds": {name: status if status == "unknown" else "backlog" for name, status in self._feeds.items()},
        }

    def observe(self, progress: Progress) -> None:
        """Take in the news of a partition of readings."""
        self.watermark.observe(progress, self._through)

    def add(self, batch: Batch) -> None:
        """Take in changes."""
        self._feeds = dict.fromkeys(batch.siblings, "backlog") | self._feeds | {batch.partition: batch.status}
        ticks = self._timing.clock.ticks_of(batch.times).tolist()
        for tick, position, change in zip(ticks, batch.positions.tolist(), batch.records, strict=True):
            if tick <= self._through:
                log.warning(
                    "A change of the graph came after its tick, so it takes effect at the next one. "
                    "A replay from the start would apply it on time: %s",
                    change.text[:200],
                )
            self._waiting.append((tick, batch.partition, position, change))

    def decide(self, now: float, everything: bool = False) -> tuple[GraphDecision | None, list[Rejected]]:
        """Decide what can be decided at wall time `now`, and reject the changes that turn out to be impossible."""
        if not everything and (not self._feeds or "backlog" in self._feeds.values()):
            return None, []
        self.watermark.drop_wrong_clocks()
        reached = self.watermark.at(now, self._through) + self._timing.lateness
        ticks = sorted(tick for tick in self.watermark.open_ticks if tick <= (FOREVER if everything else reached))
        if not ticks:
            return None, []
        # Changes from before the first readings are one revision, however many they are.
        earliest = ticks[0] - self._timing.horizon if self._through == NEVER else self._through + 1
        self._through = ticks[-1]
        self.watermark.open_ticks.difference_update(ticks)
        due = [waiting for waiting in self._waiting if waiting[0] <= self._through]
        self._waiting = [waiting for waiting in self._waiting if waiting[0] > self._through]
        # Partitions have no order among them, so within a tick a vertex is added before any edge needs it.
        due.sort(key=lambda waiting: (waiting[0], waiting[3].action != "add_vertex", *waiting[1:3]))
        revisions, rejected = [], []
        for start, changes in groupby(due, lambda waiting: max(waiting[0], earliest)):
            for _, source, position, change in changes:
                if refusal := self._editor.apply(change):
                    rejected.append(dead_letter(*refusal, source, position, change.text))
            revisions.append((start, self._editor.commit()))
        return GraphDecision(self._through, revisions), rejected


class _Editor:
    """Makes each revision from the last."""

    def __init__(self, original: Graph, revision: Revision) -> None:
        self._original, self.revision = original, revision
        self._added = {name: number for number, name in enumerate(revision.added, len(original))}
        self._retired = set(revision.retired.tolist())
        self._links = {(first, second): weight for first, second, weight in revision.links.tolist()}

    def commit(self) -> Revision:
        links = [(*pair, weight) for pair, weight in sorted(self._links.items())]
        self.revision = Revision.of(self._added, sorted(self._retired), links)
        return self.revision

    def apply(self, change: Change) -> tuple[Reason, str] | None:
        """Apply a change, or return the reason why the graph does not allow it."""
        numbers = [self._original.index.get(name, self._added.get(name, -1)) for name in change.vertices]
        size = len(self._original) + len(self._added)
        if change.action == "add_vertex":
            if numbers[0] < 0:
                self._added[change.vertices[0]] = size
            self._retired.discard(numbers[0])
            return None
        for name, number in zip(change.vertices, numbers, strict=True):
            if number < 0 or number in self._retired:
                return "unknown_vertex", f"cannot {change.action}: vertex {name!r:.80} is not in the graph at that time"
        if change.action == "retire_vertex":
            if size - len(self._retired) <= _FEWEST_VERTICES:
                return "malformed", f"cannot retire_vertex: a graph keeps at least {_FEWEST_VERTICES} vertices"
            self._retire(numbers[0])
            return None
        pair = min(numbers), max(numbers)
        if change.action != "add_edge" and not self._links.get(pair, self._original_weight(pair)):
            return "malformed", f"cannot {change.action}: there is no such edge at that time"
        self._link(pair, change.weight)
        return None

    def _retire(self, vertex: int) -> None:
        self._retired.add(vertex)
        linked = self._original.weights[[vertex]].indices.tolist() if vertex < len(self._original) else []
        for pair in [(min(vertex, n), max(vertex, n)) for n in linked] + [p for p in self._links if vertex in p]:
            self._link(pair, 0.0)

    def _link(self, pair: tuple[int, int], weight: float) -> None:
        """Set an edge's weight.

        An edge that is back as it was takes no room, so switching to and fro does not grow the state.
        """
        self._links[pair] = weight
        if weight == self._original_weight(pair):
            del self._links[pair]

    def _original_weight(self, pair: tuple[int, int]) -> float:
        return float(self._original.weights[pair]) if pair[1] < len(self._original) else 0.0
