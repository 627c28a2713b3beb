"""Runs models of graphs and of messages. Both runners, in memory and in a dataflow, are made of these parts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bytewax_graphcpd.alignment.message_windows import Admitted
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, groups
from bytewax_graphcpd.core.clock import Clock, format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.graph_stream.watch import Watch
from bytewax_graphcpd.detectors.reception.patterns import TRIAL, bit_matrix, receptions, trials
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.records.readings import Rejected
from bytewax_graphcpd.records.whole_records import Entry
from bytewax_graphcpd.steps.chain import Block


class Point(NamedTuple):
    """A graph, embedded."""

    stream: str
    time: float
    dates: bool
    vector: Floats
    outlier: float


class GraphScorer:
    """For a model of `graph-stream`."""

    def __init__(self, model: Model, job: str) -> None:
        assert isinstance(model.detector, GraphStream)
        self._detector, self._job, self._fitted = model.detector, job, model.detector.restore(model.learned)

    def embed(self, entries: list[Entry], dates: bool) -> tuple[list[Point], list[Rejected]]:
        """This needs no state, so any worker can do it."""
        usable, graphs, rejected = [], [], []
        for entry in entries:
            try:
                self._fitted.embedding.check(graph := self._detector.parse(entry.content[1]))
            except InputError as error:
                rejected.append(entry.refused("malformed", str(error), dates))
            else:
                usable.append(entry)
                graphs.append(graph)
        if not graphs:
            return [], rejected
        vectors, outliers = self._fitted.embedding(graphs), np.empty(len(graphs))
        streams, which = np.unique(np.array([entry.content[0] for entry in usable], dtype=object), return_inverse=True)
        for number, rows in groups(which):
            outliers[rows] = self._fitted.normal(streams[number]).outlier_scores(vectors[rows])
        found = zip(usable, vectors, outliers.tolist(), strict=True)
        return [Point(entry.content[0], entry.time, dates, row, score) for entry, row, score in found], rejected

    def watch(self, stream: str, saved: dict[str, Any] | None = None) -> Watch:
        return Watch(self._fitted.normal(stream), self._detector.window, saved)

    def judge(self, watch: Watch, point: Point) -> tuple[dict[str, Any], Event | None]:
        """The graph's scores, and the alarm if it completes one."""
        verdict = watch.push(point.time, point.vector)
        scores = {"time": format_time(point.time, point.dates), "stream": point.stream}
        scores |= {"change": verdict and verdict.score, "outlier": point.outlier}  # type: ignore[dict-item]
        if verdict and verdict.score >= 1:
            return scores, self._detector.alarm(self._job, point.stream, point.time, verdict, point.dates)
        return scores, None


class MessageScorer:
    """For a model of `reception`."""

    def __init__(self, model: Model, sharding: Sharding, clock: Clock) -> None:
        assert isinstance(model.detector, Reception)
        self._detector, self._learned, self._sharding, self.clock = model.detector, model.learned, sharding, clock
        self._bits = sparse.csr_array(bit_matrix(model.learned["predictors"]).T)

    def shares(self, admitted: Admitted) -> dict[str, Array]:
        """Rows of `TRIAL`, by the key of their station. Every key hears of a window that has closed."""
        keys, heard = self._sharding.keys, receptions(admitted.stations, len(self._sharding.graph))
        found = trials(heard, np.array(admitted.ticks, dtype=np.int64), self._bits)
        shares = {keys[number]: found[rows] for number, rows in groups(self._sharding.owner[found["station"]])}
        return dict.fromkeys(keys if admitted.closed else (), np.empty(0, TRIAL)) | shares

    def count(self, key: str, tallies: dict[int, Ints], share: Array, closed: list[int], dates: bool) -> list[Block]:
        """Add a key's share to the `tallies` of its open windows, and take out those that have closed."""

        def tally(rows: Array) -> Ints:
            columns = self._sharding.column[rows["station"]]
            return self._detector.tally(self._learned, rows, columns, len(self._sharding.members[key]))

        for tick, rows in groups(share["tick"]):
            tallies[tick] = tallies.get(tick, 0) + tally(share[rows])
        clock = replace(self.clock, dates=dates)
        return [self._detector.window(tick, tallies.pop(tick, 0) + tally(share[:0]), clock) for tick in closed]
