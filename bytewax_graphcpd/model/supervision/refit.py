"""Fits a model like a running job's own, in a thread, so that the job goes on scoring and taking controls."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.kinds.setting import parse_kinds
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Sparse, widened
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.patterns import parse_patterns, positions_of
from bytewax_graphcpd.detectors.contract import Detector, History
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.departures import mean_of
from bytewax_graphcpd.learning.sparse_regression import unit_columns
from bytewax_graphcpd.model.making import fit_history
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.storage import model_to_bytes
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

Edge: TypeAlias = tuple[str, str, float]
"""Two ids in order, and the weight that their edge is to have. 0 is no edge."""


class FitInput(NamedTuple):
    """All that a fit depends on. A snapshot keeps it, so that a resumed job fits the same model."""

    ids: list[str]
    ticks: Ints
    values: Floats
    clock: list[Any]
    astray: Mask
    """For each vertex of the present model, whether its peers no longer predict it."""
    edges: list[Edge]


class Refit:
    """A fit that is under way."""

    def __init__(self, growth: Growth, model: Model, given: FitInput) -> None:
        self.given, pool = given, ThreadPoolExecutor(1, "fit")
        self._fitting = pool.submit(_fitted, growth, model, given)
        pool.shutdown(wait=False)

    def result(self) -> bytes | None:
        """Wait for the model, and return it as a file's bytes, or None if none could be fitted."""
        try:
            return self._fitting.result()
        except InputError as error:
            log.warning("The job goes on with its model, since no other could be fitted: %s", error)
            return None


def _fitted(growth: Growth, model: Model, given: FitInput) -> bytes:
    detector, clock = _for_sensors(growth.detector or _with_settings(model), given.ids), Clock(*given.clock)
    graph = Graph.from_edges([], given.ids) if growth.picks_peers else _graph_for(model.graph, given)
    block, interval = Block(given.ticks, {"value": given.values}, clock), float(model.learned["interval"])
    return model_to_bytes(fit_history(detector, History(block, graph, not growth.picks_peers, clock, interval)))


def _with_settings(model: Model) -> Detector:
    """Return a model's detector with the settings that its baseline shows."""
    baseline, ids = model.baseline, np.array(model.graph.vertices)
    kinds = {"meter": baseline.conversion.rates, "on-change": baseline.conversion.unchanged}
    stated = [(name, kind) for kind, part in kinds.items() if part for name in ids[part.chosen].tolist()]
    settings: dict[str, Any] = {
        "drivers": tuple(ids[baseline.is_driver].tolist()),
        "holidays": baseline.calendar.holidays if baseline.calendar else (),
        "kinds": {name: "+".join(kind for other, kind in stated if other == name) for name, _ in stated},
    }
    return msgspec.structs.replace(model.detector, **settings)


def _for_sensors(detector: Any, ids: list[str]) -> BaselineDetector:
    """Leave out the settings for sensors that are not there now."""
    kinds = ((name, [word for word in kind.values() if word != "plain"]) for name, kind in parse_kinds(detector.kinds))
    kept = {
        "drivers": tuple(each for each in parse_patterns(detector.drivers) if positions_of([each], ids)),
        "kinds": {name: "+".join(words) or "plain" for name, words in kinds if positions_of([name], ids)},
    }
    return msgspec.structs.replace(detector, **kept)


def _graph_for(graph: Graph, given: FitInput) -> Graph:
    """Return the next model's graph. One that is new, astray or has lost all its edges is linked to its likes."""
    ids, astray = given.ids, given.astray
    kept = [graph.index[name] for name in ids if name in graph.index]
    weights = _with_edges(widened(graph.weights[kept][:, kept], len(ids)), ids, given.edges)
    was_linked = widened(np.diff(graph.weights.indptr)[kept] > 0, len(ids), True)
    moves = np.diff(given.values, axis=0)
    own = unit_columns(
        np.nan_to_num(moves - mean_of(moves)).clip(*np.nanquantile(np.nan_to_num(moves), [0.01, 0.99], axis=0))
    )
    links, weight = sparse.lil_array(weights.shape), graph.weights.max() or 1.0
    is_cut_off = was_linked & (np.diff(weights.indptr) == 0) & ~np.isin(ids, [each[:2] for each in given.edges])
    for vertex in np.flatnonzero(is_cut_off | widened(astray[kept], len(ids))).tolist():
        likeness = np.abs(own[:, vertex] @ own) * (np.arange(len(ids)) != vertex)
        links[vertex, np.argsort(-likeness, kind="stable")[: min(DEFAULT_NEIGHBOURS, len(ids) - 1)]] = weight
    places = (None if each is None else widened(each[kept], len(ids), np.nan) for each in (graph.points, graph.lat_lon))
    return Graph(tuple(ids), Graph.from_matrix(weights.maximum(links.tocsr().maximum(links.T)), ids).weights, *places)


def _with_edges(weights: Sparse, ids: list[str], edges: Sequence[Edge]) -> Sparse:
    changed, index = weights.tolil(), {name: number for number, name in enumerate(ids)}
    for first, second, weight in edges:
        changed[index[first], index[second]] = changed[index[second], index[first]] = weight
    return changed.tocsr()
