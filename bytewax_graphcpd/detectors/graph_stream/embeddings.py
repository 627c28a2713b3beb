"""From graphs to vectors, by their distances to a few prototypes or by one feature."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.detectors.graph_stream.edit_distance import Bundle, EditDistance
from bytewax_graphcpd.records.attributed import Attributed, is_number

Feature: TypeAlias = Literal["density", "spectral-gap"]
_RESTARTS, _MOST_ROUNDS = 20, 50


class Embedding(Protocol):
    """Turns graphs into vectors."""

    def check(self, graph: Attributed) -> None:
        """Refuse a graph that it cannot measure."""

    def __call__(self, graphs: Sequence[Attributed]) -> Floats:
        """Return a row for each graph, which does not depend on the others."""


@dataclass(frozen=True)
class ByEditDistance:
    """The distance to each prototype."""

    distance: EditDistance
    prototypes: Sequence[Attributed]

    @cached_property
    def _bundled(self) -> list[Bundle]:
        return [self.distance.bundle([prototype]) for prototype in self.prototypes]

    def check(self, graph: Attributed) -> None:
        self.distance.nodes.check(graph.nodes)
        self.distance.edges.check([attributes for _, _, attributes in graph.edges])

    def __call__(self, graphs: Sequence[Attributed]) -> Floats:
        return self.distance.between(graphs, self._bundled)


@dataclass(frozen=True)
class ByAdjacency:
    """For identified vertices: X J y², with y the Frobenius distances and X the prototypes' classical scaling."""

    prototypes: Sequence[Attributed]

    @cached_property
    def _transform(self) -> Floats:
        centring = np.eye(len(self.prototypes)) - 1 / len(self.prototypes)
        spectrum, vectors = np.linalg.eigh(-centring @ frobenius(self.prototypes, self.prototypes) ** 2 @ centring / 2)
        if not (kept := spectrum > 1e-9 * max(spectrum[-1], 1e-200)).any():
            return np.ones((1, len(self.prototypes)))  # One prototype spans nothing, so use the distance to it.
        # An eigenvector's sign is arbitrary, and a model must mean the same on every machine.
        vectors = vectors * np.sign(np.sqrt(np.arange(2, len(vectors) + 2)) @ vectors)
        return (vectors[:, kept] * np.sqrt(spectrum[kept])).T @ centring

    def check(self, graph: Attributed) -> None:
        if not all(is_number(attributes.get("weight", 1)) for _, _, attributes in graph.edges):
            raise InputError("an edge's weight must be a number")

    def __call__(self, graphs: Sequence[Attributed]) -> Floats:
        return (frobenius(graphs, self.prototypes)[:, None] ** 2 * self._transform).sum(axis=2)


def frobenius(graphs: Sequence[Attributed], others: Sequence[Attributed]) -> Floats:
    """Return graphs × others: the distance between weighted adjacency matrices, with nodes matched by id."""
    cells: dict[tuple[str, str], int] = {}
    columns, weights, starts = [], [], [0]
    for graph in (*others, *graphs):
        arcs = graph.arcs(directed=True)
        columns += [cells.setdefault((graph.ids[a], graph.ids[b]), len(cells)) for a, b in arcs]
        weights += [attributes.get("weight", 1) for attributes in arcs.values()]
        starts.append(len(columns))
    parts = np.array(weights, dtype=float), np.array(columns, dtype=np.int64), starts
    rows = sparse.csr_array(parts, shape=(len(starts) - 1, len(cells)))
    mine, theirs = rows[len(others) :], rows[: len(others)]
    gaps = (mine - theirs[np.full(len(graphs), number)] for number in range(len(others)))
    return np.sqrt(np.column_stack([_row_energies(gap) for gap in gaps]))


def _row_energies(rows: Any) -> Floats:
    """Sum each row's squares in ascending order, since the order of the columns depends on the other rows."""
    owner, squares = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), rows.data**2
    order = np.argsort(squares)
    return np.bincount(owner[order], squares[order], rows.shape[0]).astype(float)


@dataclass(frozen=True)
class ByFeature:
    """One number from the bare topology."""

    feature: Feature

    def check(self, graph: Attributed) -> None:
        """Accept any graph, since each has both features."""

    def __call__(self, graphs: Sequence[Attributed]) -> Floats:
        return np.array([[_density(graph) if self.feature == "density" else _spectral_gap(graph)] for graph in graphs])


def _density(graph: Attributed) -> float:
    size = len(graph.nodes)
    return sum(a != b for a, b in graph.arcs(directed=True)) / max(size * (size - 1), 1)


def _spectral_gap(graph: Attributed) -> float:
    """Return the gap between the two largest eigenvalues of D − A."""
    links = np.zeros((max(len(graph.nodes), 2),) * 2)
    for a, b, _ in graph.edges:
        links[a, b] = links[b, a] = 1
    return round(float(np.diff(np.linalg.eigvalsh(np.diag(links.sum(axis=1)) - links))[-1]), 9)


def k_centres(distances: Floats, count: int, random: np.random.Generator) -> Ints:
    """Pick centres of `count` balls that cover the graphs with a small radius. Copies of a graph count as one."""
    distances = np.minimum(distances, distances.T)
    distinct = np.flatnonzero(~np.tril(distances == 0, -1).any(axis=1))
    distances, count = distances[np.ix_(distinct, distinct)], min(count, len(distinct))
    tries = [_converged(distances, random.choice(len(distinct), count, replace=False)) for _ in range(_RESTARTS)]
    return distinct[min(tries, key=lambda centres: distances[centres].min(axis=0).max())]


def _converged(distances: Floats, centres: Ints) -> Ints:
    for _ in range(_MOST_ROUNDS):
        nearest = distances[centres].argmin(axis=0)
        balls = [np.flatnonzero(nearest == number) for number in range(len(centres))]
        moved = np.array([ball[distances[ball][:, ball].max(axis=1).argmin()] for ball in balls])
        if (moved == centres).all():
            break
        centres = moved
    return centres
