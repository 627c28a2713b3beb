"""The sensors that the console knows, and what the job's present model says of each."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Sparse
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.report.positions import beneath, has_coordinates, listing_order, positions

_MOST_EDGES, _MOST_PEERS = 60_000, 24
# Sensors whose readings are no longer kept are forgotten once there are this many.
_MOST_FORGOTTEN = 1000


class Roster:
    """Sensors keep their numbers as others join, so that a browser's heat map stays right."""

    def __init__(self, model: Model) -> None:
        self._first = self.model = model
        self.index = dict(model.graph.index) if model.detector.scores_vertices else {}
        self._present: Sequence[str] = list(self.index)
        self.version = 0
        """It rises at each change."""
        self.numbering = 0
        """It rises when the sensors get other numbers."""
        self._gains: tuple[Sparse, Sparse] | None = None

    def follow(self, present: Sequence[str]) -> None:
        """Take in which sensors the input has now."""
        self._present = present
        self.include(present)

    def include(self, ids: Iterable[str]) -> None:
        """Give numbers to any sensors that are new."""
        for name in ids:
            self.index.setdefault(name, len(self.index))
        self.version += 1

    def renew(self, model: Model) -> None:
        """Take in a model that the job has fitted since its first."""
        self.model, self._gains = model, None
        self.include(model.graph.vertices)

    def forget_all_but(self, kept: Iterable[Iterable[str]]) -> None:
        """Keep a job whose sensors come and go from gathering names for ever."""
        if len(self.index) > len(self._present) + _MOST_FORGOTTEN:
            needed = set(self._present).union(self.model.graph.vertices, *kept)
            if len(self.index) > len(needed) + _MOST_FORGOTTEN:
                self.index = {name: number for number, name in enumerate(filter(needed.__contains__, self.index))}
                self.version, self.numbering = self.version + 1, self.numbering + 1

    def describe(self) -> dict[str, Any]:
        """Return the sensors with their places, links, devices and roles. Call it on a copy while a job runs."""
        names, model = list(self.index), self.model
        found: dict[str, Any] = {"version": self.version, "numbering": self.numbering, "names": names}
        if not model.detector.scores_vertices:
            return found | {"order": list(range(len(names)))}
        numbers = np.array([self.index[name] for name in model.graph.vertices])
        devices, present = np.full(len(names), "", object), set(self._present)
        if model.baseline.devices:
            devices[numbers] = model.baseline.devices.device
        edges, points = sparse.triu(model.graph.weights, format="coo"), self._points()
        strongest, is_geographic = (
            np.argsort(-edges.data, kind="stable")[:_MOST_EDGES],
            has_coordinates(self._first.graph),
        )
        return found | {
            "points": points.round(5).T.tolist(),
            "isGeographic": is_geographic,
            "edges": [numbers[ends[strongest]].tolist() for ends in edges.coords],
            "order": listing_order(points, devices, is_geographic).tolist(),
            "devices": devices.tolist(),
            "drivers": numbers[np.flatnonzero(model.baseline.is_driver)].tolist(),
            "gone": [number for number, name in enumerate(names) if name not in present],
            "new": [number for number, name in enumerate(names) if name in present and name not in model.graph.index],
            "warnings": model.warnings,
            "notes": model.notes,
        }

    def _points(self) -> Floats:
        """Only the first model can have coordinates. Sensors that have no place go in rows beneath the others."""
        graph = self._first.graph if has_coordinates(self._first.graph) else self.model.graph
        vertices = np.array([graph.index.get(name, -1) for name in self.index])
        points = positions(graph)[vertices]
        if (unplaced := vertices < 0).any():
            points[unplaced] = beneath(int(unplaced.sum()))
        return points

    def is_driver(self, name: str) -> bool:
        """Say whether a sensor only helps to predict others."""
        drivers, vertex = self.model.baseline.drivers, self.model.graph.index.get(name)
        return bool(drivers and vertex is not None and drivers.chosen[vertex])

    def relations(self, name: str) -> dict[str, Any]:
        """Return what a sensor is predicted from, the weightiest first, and what of it is watched."""
        baseline, graph = self.model.baseline, self.model.graph
        if not self.model.detector.scores_vertices or (vertex := graph.index.get(name)) is None:
            return {}
        if self._gains is None:
            none = sparse.csr_array(graph.weights.shape)
            self._gains = tuple(
                part.inputs + abs(part.influence()) if part else none
                for part in (baseline.peers, baseline.driver_curves)
            )
        assert self._gains
        peers, drivers, neighbours = (_weightiest(matrix, vertex) for matrix in (*self._gains, graph.weights))
        found: dict[str, Any] = {
            key: [graph.vertices[each] for each in vertices]
            for key, vertices in (("peers", peers), ("drivers", drivers), ("neighbours", [] if peers else neighbours))
            if vertices
        }
        if len(baseline):
            rates, angles = baseline.conversion.rates, baseline.conversion.angles
            found |= {"watched": "rate"} if rates and rates.chosen[vertex] else {}
            found |= {"watched": "angle"} if angles and angles.turn[vertex] else {}
            found |= {"isNeverNegative": True} if baseline.units.never_negative[vertex] else {}
        return found


def _weightiest(matrix: Sparse, row: int) -> list[int]:
    own = slice(*matrix.indptr[row : row + 2])
    columns: Array = matrix.indices[own][np.argsort(-matrix.data[own], kind="stable")]
    return [column for column in columns[:_MOST_PEERS].tolist() if column != row]
