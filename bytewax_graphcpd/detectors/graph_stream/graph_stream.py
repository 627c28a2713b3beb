"""A change in a stream of whole graphs: the method of Zambon, Alippi and Livi (2018)."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np

from bytewax_graphcpd.core.arrays import Learned, digest
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.contract import Context, Count, Detector, FitResult, History, Positive, Reads
from bytewax_graphcpd.detectors.graph_stream import embeddings
from bytewax_graphcpd.detectors.graph_stream.costs import Costs
from bytewax_graphcpd.detectors.graph_stream.edit_distance import EditDistance
from bytewax_graphcpd.detectors.graph_stream.embeddings import ByAdjacency, ByEditDistance, ByFeature, Embedding
from bytewax_graphcpd.detectors.graph_stream.graph_scorer import GraphScorer
from bytewax_graphcpd.detectors.graph_stream.window_cusum import Method, Normal
from bytewax_graphcpd.records.attributed import Attributed, node_link_lists

log = logging.getLogger(__name__)

_FEWEST_GRAPHS, _AMPLE_GRAPHS = 30, 300
# The paper takes prototypes from 300 graphs, and what is normal from 1,000 more.
_MOST_CANDIDATES, _CANDIDATE_SHARE = 300, 3 / 13
# All pairs of candidates are measured, so large graphs allow fewer.
_CANDIDATE_NODES = 20_000
_OWN_NORMAL, _EDGES_PER_NODE = 100, 100
_LONGEST_RUN = 1e10


class GraphStream(Detector, frozen=True, kw_only=True):
    """Finds a change in a stream whose records are whole graphs.

    Graphs become vectors, and a CUSUM watches the Mahalanobis distance of each window's mean.

    :arg hold: It has no effect here, since each alarm is a moment.
    :arg embedding: How a graph becomes a vector. "edit-distance" and "identified" measure it against prototypes, the
        second by adjacency matrices with nodes matched by id. "density" and "spectral-gap" are one number each.
    :arg prototypes: How many graphs of the history the others are measured against.
    :arg window: How many graphs go into one test. A longer window finds fainter changes, later.
    :arg thresholds: "resampled" sets them from the history. "chi-square" is the method of the paper, which alarms too
        often where the sizes of graphs vary widely.
    :arg node_attributes: Those to compare, separated by commas: each is NAME, NAME:category, or NAME:SCALE with the
        difference that costs 1. The default is all.
    :arg edge_attributes: The same for edges.
    :arg node_cost: The cost of inserting or deleting a node.
    :arg edge_cost: The cost of inserting or deleting an edge.
    :arg most_nodes: A graph with more nodes than this, or with 100 times as many edges, is rejected.
    """

    name: ClassVar[str] = "graph-stream"
    reads: ClassVar[Reads] = "graphs"
    scores_vertices: ClassVar[bool] = False
    closes_incidents: ClassVar[bool] = False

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
        """Parse a graph in JSON. Matching takes time with the cube of its size, so a large one is refused."""
        nodes, edges = node_link_lists(given := json.loads(text))
        if len(nodes) > self.most_nodes or len(edges) > _EDGES_PER_NODE * self.most_nodes:
            raise InputError(
                f"it has {len(nodes):,} nodes and {len(edges):,} edges, and most_nodes allows "
                f"{self.most_nodes:,} and {_EDGES_PER_NODE * self.most_nodes:,}"
            )
        return Attributed.parse(given)

    def edit_distance(self, graphs: Sequence[Attributed]) -> EditDistance:
        """Return the edit distance with the costs that these graphs and the settings imply."""
        nodes, edges = (node for g in graphs for node in g.nodes), (edge for g in graphs for *_, edge in g.edges)
        return EditDistance(
            any(graph.directed for graph in graphs),
            Costs.inferred(nodes, self.node_cost, self.node_attributes, "node"),
            Costs.inferred(edges, self.edge_cost, self.edge_attributes, "edge"),
        )

    def fit(self, history: History) -> FitResult:
        if len(history.data) < _FEWEST_GRAPHS:
            raise InputError(f"the history has {len(history.data)} graphs, and a fit needs at least {_FEWEST_GRAPHS}")
        streams, _, graphs = zip(*history.data, strict=True)
        if not 2 <= (run_length := history.interval / self.window) <= _LONGEST_RUN:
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
        sizes = [len(graph.nodes) for graph in graphs]
        notes.insert(0, f"History: {len(graphs):,} graphs of {min(sizes):,} to {max(sizes):,} nodes")
        warning = f"under {_AMPLE_GRAPHS} graphs leave what is normal uncertain"
        return FitResult(history.graph, learned, notes, [warning] if len(graphs) < _AMPLE_GRAPHS else [])

    def _choose(
        self, graphs: Sequence[Attributed], random: np.random.Generator
    ) -> tuple[dict[str, Any], list[int], list[str]]:
        """Return the embedding as plain data, the graphs that had no part in choosing it, and notes."""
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
        distances = measure(candidates) if described else embeddings.frobenius(candidates, candidates)
        chosen = [candidates[n].node_link() for n in embeddings.k_centres(distances, self.prototypes, random)]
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

    def scorer(self, context: Context, learned: Learned) -> GraphScorer:
        described, names = json.loads(learned["described"].tobytes()), [field.name for field in fields(Normal)]
        normals = {
            stream: Normal(*(learned[f"{name}_{number}"][()] for name in names))
            for number, stream in enumerate([None, *described["streams"]])
        }
        # Saved state holds this hash of the repr, so the class's name and fields cannot change without a migration.
        fingerprint = digest(self, learned["described"])
        embedding, zone = self._embedding(described), context.clock.zone if context.clock else None
        measure = "distance from the prototypes" if "prototypes" in described else self.embedding.replace("-", " ")
        return GraphScorer(self.name, self.parse, embedding, normals, self.window, fingerprint, measure, zone)

    def check_stored(self, context: Context, learned: Learned) -> None:
        scorer = self.scorer(context, learned)
        empty = scorer.embedding([Attributed(False, [], [], [])])
        for normal in scorer.normals.values():
            normal.outlier_scores(normal.clipped(empty))
