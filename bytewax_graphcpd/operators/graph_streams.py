"""Streams of graphs: put in order, embedded on any worker, put back in order, and watched on a key for each stream."""

from functools import partial
from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import Stream, operator

from bytewax_graphcpd.detectors.contract import GraphScoring, Point
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.sharded.exchanges import addressed
from bytewax_graphcpd.operators.outputs import Tagged, dead_letters, pick
from bytewax_graphcpd.operators.sequence import Ordering, SequenceLogic, to_sequencer
from bytewax_graphcpd.operators.snapshots import KeyLogic, per_key
from bytewax_graphcpd.records.whole_records import Entry, add_graph

_GRAPHS_AT_ONCE = 128
# The stream of numbered batches. Its name is part of a step id.
_BATCHES = "parcels"
_Embedded: TypeAlias = tuple[int, list[Point]]
"""The number of a batch, and what came of it."""


class _NumberingLogic(SequenceLogic):
    """Numbers batches of graphs, after passing over those that the model was trained on."""

    def __init__(self, trained_on: int, ordering: Ordering, key: str, saved: Any) -> None:
        super().__init__(1, ordering, saved)
        self._trained_on = trained_on
        self._graphs: int = saved["counted"][0] if saved else 0
        self._batches: int = saved["counted"][1] if saved else 0

    def forward(self, entries: list[Entry], dates: bool, is_last: bool) -> list[Tagged]:
        skipped = min(max(self._trained_on - self._graphs, 0), len(entries))
        starts = enumerate(range(skipped, len(entries), _GRAPHS_AT_ONCE), self._batches)
        batches = [(number, entries[start : start + _GRAPHS_AT_ONCE], dates) for number, start in starts]
        self._graphs, self._batches = self._graphs + len(entries), self._batches + len(batches)
        return [(_BATCHES, batches), ("counts", [("used", skipped)] if skipped else [])]

    def state(self) -> Any:
        return super().state() | {"counted": [self._graphs, self._batches]}


def _embed(scorer: GraphScoring, batch: tuple[int, list[Entry], bool]) -> list[Tagged]:
    points, rejected = scorer.embed(*batch[1:])
    embedded = addressed("order", (batch[0], points))
    return [("embedded", [embedded]), dead_letters(rejected), ("counts", [("used", len(points))])]


class _Reorder(KeyLogic[_Embedded, tuple[str, tuple[str, Point]]]):
    def __init__(self, key: str, saved: Any) -> None:
        self._next: int = saved[0] if saved else 0
        early = saved[1] if saved else {}
        self._early = {number: [Point(*point) for point in points] for number, points in early.items()}

    def receive(self, payloads: list[_Embedded]) -> list[tuple[str, tuple[str, Point]]]:
        self._early.update(payloads)
        ready = []
        while self._next in self._early:
            ready += [addressed(point.stream, point) for point in self._early.pop(self._next)]
            self._next += 1
        return ready

    def state(self) -> Any:
        return [self._next, self._early]


class _WatchLogic(KeyLogic[Point, Tagged]):
    def __init__(self, scorer: GraphScoring, job: str, key: str, saved: Any) -> None:
        self._scorer, self._job, self._key, self._state = scorer, job, key, saved or {}

    def receive(self, payloads: list[Point]) -> list[Tagged]:
        judged = [self._scorer.score(self._state, point, self._job) for point in payloads]
        return [
            ("scores", [(self._key, scores) for scores, _ in judged]),
            ("events", [(event["incident"], event) for _, event in judged if event]),
            ("gauges", [("scored", ("streams", payloads[-1].time))]),
        ]

    def state(self) -> Any:
        return self._state


@operator
def watch_graphs(step_id: str, up: Stream[Any], model: Model, job: str, ordering: Ordering) -> Stream[Tagged]:
    """Return the streams "events", "scores", "rejected", "counts" and "gauges"."""
    scorer: GraphScoring = model.scorer()
    batches = op.flat_map_batch("batches", up, partial(to_sequencer, add_graph))
    layout = scorer.fingerprint
    trained_on = model.muted_through or 0
    ordered = op.key_rm("ordered", per_key("order", batches, layout, _NumberingLogic, trained_on, ordering))
    embedded = op.flat_map("embed", op.redistribute("spread", pick(_BATCHES, ordered)), partial(_embed, scorer))
    points = op.key_rm("points", per_key("reorder", pick("embedded", embedded), layout, _Reorder))
    watched = op.key_rm("watched", per_key("watch", points, layout, _WatchLogic, scorer, job))
    return op.merge("all", ordered, embedded, watched)
