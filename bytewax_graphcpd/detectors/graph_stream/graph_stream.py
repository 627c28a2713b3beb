"""A change in a stream of whole graphs: the method of Zambon, Alippi and Livi (2018)."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Learned, digest
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Count, Detector, Positive, Reads
from bytewax_graphcpd.detectors.graph_stream.costs import Costs
from bytewax_graphcpd.detectors.graph_stream.edit_distance import EditDistance
from bytewax_graphcpd.detectors.graph_stream.embeddings import (
    ByAdjacency,
    ByEditDistance,
    ByFeature,
    Embedding,
    frobenius,
)
from bytewax_graphcpd.detectors.graph_stream.prototypes import k_centres
from bytewax_graphcpd.detectors.graph_stream.watch import Method, Normal, Verdict
from bytewax_graphcpd.incidents.events import SCHEMA, Event
from bytewax_graphcpd.records.attributed import Attributed, node_link_lists

log = logging.getLogger(__name__)

FEWEST_GRAPHS = 30
# The paper takes prototypes from 300 graphs, and what is normal from 1,000 more.
_MOST_CANDIDATES, _CANDIDATE_SHARE = 300, 3 / 13
# All pairs of candidates are measured, so large graphs allow fewer.
_CANDIDATE_NODES = 20_000
_OWN_NORMAL, _EDGES_PER_NODE = 100, 100
_LONGEST_RUN = 1e10


@dataclass(frozen=True)
class StreamModel:
    """What was learned, ready for use."""

    embedding: Embedding
    normals: dict[str | None, Normal]
    """For the streams that have their own. None is for any other."""

    def normal(self, stream: str) -> Normal:
        return self.normals.get(stream, self.normals[None])


class GraphStream(Detector, frozen=True, kw_only=True):
    """Graphs become vectors, and a CUSUM watches the Mahalanobis distance of each window's mean."""

    name: ClassVar[str] = "graph-stream"
    reads: ClassVar[Reads] = "graphs"
    uses_baseline: ClassVar[bool] = False

    embedding: Literal["edit-distance", "identified", "density", "spectral-gap"] = "edit-distance"
    prototypes: Annotated[int, msgspec.Meta(ge=1, le=100)] = 8
    window: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 10
    thresholds: Method = "resampled"
    node_attributes: str | None = None
    edge_attributes: str | None = None
    node_cost: Positive = 1.0
    edge_cost: Positive = 1.0
    most_nodes: Count = 1000

    def parse(self, text: str) -> Attributed:
        """A graph in JSON. Matching takes time with the cube of its size, so a large one is refused."""
        nodes, edges = node_link_lists(given := json.loads(text))
        if len(nodes) > self.most_nodes or len(edges) > _EDGES_PER_NODE * self.most_nodes:
            raise InputError(
                f"it has {len(nodes):,} nodes and {len(edges):,} edges, and most_nodes allows "
                f"{self.most_nodes:,} and {_EDGES_PER_NODE * self.most_nodes:,}"
            )
        return Attributed.parse(given)

    def edit_distance(self, graphs: Sequence[Attributed]) -> EditDistance:
        """With the costs that these graphs and the settings imply."""
        nodes, edges = (node for g in graphs for node in g.nodes), (edge for g in graphs for *_, edge in g.edges)
        return EditDistance(
            any(graph.directed for graph in graphs),
            Costs.inferred(nodes, self.node_cost, self.node_attributes, "node"),
            Costs.inferred(edges, self.edge_cost, self.edge_attributes, "edge"),
        )

    def learn(self, streams: Sequence[str], graphs: Sequence[Attributed], interval: float) -> tuple[Learned, list[str]]:
        """For a false alarm every `interval` graphs of a stream. Also returns what was learned, in words."""
        if not 2 <= (run_length := interval / self.window) <= _LONGEST_RUN:
            raise InputError(f"false_alarm_every must be 2 to {_LONGEST_RUN:g} windows of {self.window} graphs")
        random = np.random.default_rng(0)
        described, rest, notes = self._choose(graphs, random)
        log.debug("Embedding the history")
        vectors, rows = self._embedding(described)([graphs[number] for number in rest]), defaultdict(list)
        for row, number in enumerate(rest):
            rows[streams[number]].append(row)
        own = [stream for stream in rows if len(rows) > 1 and len(rows[stream]) >= _OWN_NORMAL]
        if len(rows) > 1:
            notes.append(f"Streams: {len(own):,} of {len(rows):,} have graphs enough for a normal of their own")
        log.debug("Setting thresholds")
        learned = {"described": np.frombuffer(json.dumps(described | {"streams": own}).encode(), np.uint8)}
        for number, part in enumerate([vectors, *(vectors[rows[stream]] for stream in own)]):
            normal = Normal.of(part, self.window, run_length, self.thresholds, random)
            learned |= {f"{name}_{number}": np.array(value) for name, value in vars(normal).items()}
        return learned, notes

    def _choose(
        self, graphs: Sequence[Attributed], random: np.random.Generator
    ) -> tuple[dict[str, Any], list[int], list[str]]:
        """The embedding as plain data, the graphs that had no part in choosing it, and notes."""
        if self.embedding in ("density", "spectral-gap"):
            return {}, list(range(len(graphs))), []
        log.debug("Choosing prototypes")
        affordable = max(_CANDIDATE_NODES // (1 + np.mean([len(graph.nodes) for graph in graphs])), self.prototypes)
        count = int(min(_MOST_CANDIDATES, round(_CANDIDATE_SHARE * len(graphs)), affordable))
        order = random.permutation(len(graphs)).tolist()
        candidates, described, notes = [graphs[number] for number in order[:count]], {}, []
        measure: Embedding = ByAdjacency(candidates)
        if self.embedding == "edit-distance":
            distance = self.edit_distance(graphs)
            measure, described = ByEditDistance(distance, candidates), asdict(distance)
            notes = [f"Node attributes: {distance.nodes}", f"Edge attributes: {distance.edges}"]
        for graph in graphs:
            measure.check(graph)
        distances = measure(candidates) if described else frobenius(candidates, candidates)
        chosen = [candidates[number].node_link() for number in k_centres(distances, self.prototypes, random)]
        notes.append(f"Prototypes: {len(chosen)}, from {count} graphs")
        return described | {"prototypes": chosen}, sorted(order[count:]), notes

    def _embedding(self, described: dict[str, Any]) -> Embedding:
        if self.embedding == "density" or self.embedding == "spectral-gap":
            return ByFeature(self.embedding)
        prototypes = list(map(Attributed.parse, described["prototypes"]))
        if self.embedding == "identified":
            return ByAdjacency(prototypes)
        costs = Costs(**described["nodes"]), Costs(**described["edges"])
        return ByEditDistance(EditDistance(described["directed"], *costs), prototypes)

    def restore(self, learned: Learned) -> StreamModel:
        """From what `learn` returned."""
        described, names = json.loads(learned["described"].tobytes()), [field.name for field in fields(Normal)]
        normals = {
            stream: Normal(*(learned[f"{name}_{number}"][()] for name in names))
            for number, stream in enumerate([None, *described["streams"]])
        }
        model = StreamModel(self._embedding(described), normals)
        # One empty graph finds a misshapen array now, and not in the middle of a job.
        empty: Floats = model.embedding([Attributed(False, [], [], [])])
        for normal in normals.values():
            normal.outlier_scores(normal.tamed(empty))
        return model

    def alarm(self, job: str, stream: str, time: float, verdict: Verdict, dates: bool) -> Event:
        """The stream stands where a sensor would."""
        incident = digest(job, self.name, stream, verdict.number, time)
        return Event(
            schema=SCHEMA,
            id=digest(incident, "open"),
            type="alarm",
            incident=incident,
            state="open",
            detector=self.name,
            time=format_time(time, dates),
            onset=format_time(verdict.onset, dates),
            vertices=[stream],
            peak=stream,
            score=round(verdict.score, 4),
            direction="up" if verdict.up else "down",
        )
