"""A change in how binary sensors depend on each other: an online counterpart of TVI-FL."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import msgspec
import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.ridge import fold_rows
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask
from bytewax_graphcpd.detectors.calibration import tail_threshold, top_scores
from bytewax_graphcpd.detectors.contract import Context, Detector, FitResult, History, Reads
from bytewax_graphcpd.graph.matrices import picking, random_walk, strongest
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.recent import Window
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.learning.ising import conditional
from bytewax_graphcpd.learning.sparse_regression import select_peers
from bytewax_graphcpd.steps.chain import Block, Join, LocalChain, Product, Stage, State, Step, Tap
from bytewax_graphcpd.steps.threshold import Onset

# A flag has this many bits to name partners with.
_MOST_PARTNERS = 31
_RELEASE = 0.6
_FAINT = 2.0
_AMPLE_VECTORS = 1000
_CEILING = 2.0
# Once a model is wrong, its other couplings drift too. So edges are named early, and only those that lead.
_NAMING_UNTIL, _LEADING = 1.5, 0.9


class Structure(Detector, frozen=True, kw_only=True):
    """Finds binary sensors that come to depend on each other in a new way.

    Each vertex is regressed on its neighbours, and its coupling to every vertex near it is watched.

    :arg hold: How many calm ticks in a row end a vertex's part in an incident.
    :arg change: The move of a coupling that it finds soonest, from 0.01 to 3.
    """

    name: ClassVar[str] = "structure"
    reads: ClassVar[Reads] = "binary"

    change: Annotated[float, msgspec.Meta(ge=0.01, le=3)] = 0.4

    def fit(self, history: History) -> FitResult:
        spins = Signs().update({}, history.data).values
        graph = history.graph if history.has_edges else _learned_graph(history.graph, spins)
        partners, neighbours = _partners(graph)
        means = spins.sum(axis=0) / np.maximum(np.abs(spins).sum(axis=0), 1)
        learned = {"partners": partners, "means": means[partners]}

        def held_out() -> Iterator[Block]:
            states = None
            for rows in fold_rows(len(spins)):
                fitted = learned | _regressions(np.delete(spins, rows, axis=0), partners, neighbours)
                chain = LocalChain(self._sums(fitted, np.inf), np.arange(len(graph)), states)
                yield from map(chain.push, history.data.rows(rows).pieces())
                states = chain.states

        # With a right model, each sum crosses h about once in e^h ticks ÷ its drift, and two vertices share each edge.
        floor = math.log(1 + history.interval * np.count_nonzero(partners >= 0) * self.change**2 / 2)
        threshold = max(tail_threshold(top_scores(held_out()), history.interval, length=24), floor, 1)
        learned |= _regressions(spins, partners, neighbours) | {"threshold": np.array(threshold)}
        note = f"History: {len(spins):,} vectors of {len(graph):,} sensors, with {graph.weights.nnz // 2:,} edges"
        warning = f"under {_AMPLE_VECTORS:,} vectors leave the couplings uncertain"
        return FitResult(graph, learned, [note], [warning] if len(spins) < _AMPLE_VECTORS else [])

    def _sums(self, learned: Learned, threshold: float) -> list[Stage]:
        partners = learned["partners"]
        picks = [Product(picking(column), "value", f"partner_{slot}") for slot, column in enumerate(partners.T)]
        model = learned["field"], learned["couplings"], learned["means"]
        return [Signs(), Join(*picks), CouplingCusums(*model, partners >= 0, self.change, threshold)]

    def stages(self, context: Context, learned: Learned) -> list[Stage]:
        return [Tap("observed"), *self._sums(learned, float(learned["threshold"])), Onset(_RELEASE / 3)]

    def expectation(self, context: Context, learned: Learned) -> Expectation:
        return _Chances(learned["partners"], learned["field"], learned["couplings"])

    def rules(self, context: Context, learned: Learned) -> IncidentRules:
        """Group flags along the graph, unless it is small.

        Where every pair is watched, any two flags may be the ends of one new edge.
        """
        local = len(context.graph) > _MOST_PARTNERS + 1
        return IncidentRules(self.name, _RELEASE, self.hold, local=local, partners=learned["partners"])


def _learned_graph(nodes: Graph, spins: Floats) -> Graph:
    """Learn a graph from the spins.

    Linear regression proposes neighbours, and those that the logistic one does not need are dropped.
    """
    spread = spins.std(axis=0)
    standard = (spins - spins.mean(axis=0)) / np.maximum(spread, 1e-9)
    proposed = Graph.from_matrix(select_peers(standard, spread > 0, np.ones(len(nodes))), nodes.vertices).weights
    for vertex in range(len(nodes)):
        row = slice(*proposed.indptr[vertex : vertex + 2])
        weights, errors = conditional(spins, vertex, proposed.indices[row])
        proposed.data[row] = np.where(np.abs(weights) > _FAINT * errors, np.abs(weights), 0)[1:]
    return replace(nodes, weights=Graph.from_matrix(proposed).weights)


def _partners(graph: Graph) -> tuple[Ints, Mask]:
    """Return the partners as vertices × slots, with −1 in an empty one, and which hold neighbours.

    The nearest others fill the rest.
    """
    links, size = strongest(graph.weights, _MOST_PARTNERS), len(graph)
    walk = random_walk(links)
    second = strongest(walk @ walk, 2 * _MOST_PARTNERS)
    nearness = 4 * links.astype(bool) + second + 0.1 * strongest(second @ walk, 2 * _MOST_PARTNERS)
    nearness = sparse.csr_array(nearness + (1e-9 * np.ones((size, size)) if size <= _MOST_PARTNERS + 1 else 0))
    chosen = strongest(nearness - sparse.diags_array(nearness.diagonal()), _MOST_PARTNERS)
    counts = np.diff(chosen.indptr)
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    partners, neighbours = np.full(filled.shape, -1), np.zeros(filled.shape, dtype=bool)
    partners[filled], neighbours[filled] = chosen.indices, chosen.data >= 4
    return partners, neighbours


def _regressions(spins: Floats, partners: Ints, neighbours: Mask) -> Learned:
    field, couplings = np.zeros(len(partners)), np.zeros(partners.shape)
    for vertex, (row, used) in enumerate(zip(partners, neighbours, strict=True)):
        columns = spins[:, [vertex, *row[used]]]
        # A tick at which a neighbour is missing is not judged, so it is not learned from either.
        weights, _ = conditional(columns[columns.all(axis=1)], 0, np.arange(1, columns.shape[1]))
        field[vertex], couplings[vertex, used] = weights[0], weights[1:]
    return {"field": field, "couplings": couplings}


@dataclass(frozen=True, eq=False)
class _Chances(Expectation):
    """Compares how often a sensor is on with the chance of that, given its neighbours."""

    kind: ClassVar[Change | None] = "relation"

    partners: Ints
    field: Floats
    couplings: Floats

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        own, partners = np.sign(window.read("observed", affected)), self.partners[affected]
        spins = np.nan_to_num(np.sign(window.read("observed", partners.ravel()))).reshape(-1, *partners.shape)
        chances = (1 + np.tanh(self.field[affected] + (spins * self.couplings[affected]).sum(axis=2))) / 2
        is_on = np.where(own == 0, np.nan, (1 + own) / 2)
        return Comparison(is_on, chances, np.sqrt(chances * (1 - chances)), np.zeros_like(chances))

    def wording(self, vertex: int) -> tuple[str, str]:
        return "is on for {} of the ticks", "was on for {} of the ticks"


class Signs(Step):
    """Turns readings into spins of ±1, or 0 if missing.

    Several readings in a tick count as their majority, and a tie as missing.
    """

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=np.nan_to_num(np.sign(block.values)))


@dataclass(frozen=True, eq=False)
class CouplingCusums(Step):
    """For each partner and direction, a sum of the log-likelihood ratio for a coupling that has moved by `change`.

    It reads the fields "partner_0", "partner_1" and so on. The bits of its field "cause" are the partners it names.
    """

    field: Floats
    couplings: Floats
    """Vertices × partners."""
    means: Floats
    """Of the partners. A move about the mean leaves the vertex's own mean nearly as it was."""
    tested: Mask
    change: float
    threshold: float

    def start(self, width: int) -> State:
        return {"sums": np.zeros((2, self.couplings.shape[1], width))}

    def update(self, state: State, block: Block) -> Block:
        names = [f"partner_{slot}" for slot in range(self.couplings.shape[1])]
        partners, own = np.stack([block.fields[name] for name in names], axis=1), block.values[:, None]
        terms = (weight * block.fields[name] for weight, name in zip(self.couplings.T, names, strict=True))
        margin = self.field + sum(terms)
        blind = ((partners == 0) & (self.couplings.T != 0)).any(axis=1, keepdims=True)
        move = self.change * (partners - self.means.T) * (partners != 0) * (own != 0) * ~blind * self.tested.T
        expected = np.tanh(margin)[:, None] * np.sinh(move)
        sums = np.stack([sign * own * move - np.log(np.cosh(move) + sign * expected) for sign in (1, -1)], axis=1)
        for row in sums:
            row[:] = state["sums"] = np.clip(state["sums"] + row, 0, _CEILING * self.threshold)
        scale = self.threshold if np.isfinite(self.threshold) else 1
        stronger, weaker = sums.max(axis=2).transpose(1, 0, 2) / scale
        best, top = sums.max(axis=1) / scale, np.maximum(stronger, weaker)
        named = (best >= np.maximum(_LEADING * top, 1)[:, None]) & (top <= _NAMING_UNTIL)[:, None]
        cause = (named << np.arange(len(names))[:, None]).sum(axis=1)
        return block.without(*names).having(value=top, direction=stronger - weaker, cause=cause)
