"""Checks the arrays that a Python caller passes."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph


def per_vertex(given: ArrayLike | Mapping[str, float], graph: Graph, name: str) -> Floats:
    """Return a finite number for each vertex, from one number, a sequence in the graph's order, or a mapping by id."""
    if isinstance(given, Mapping):
        by_id = {str(vertex): value for vertex, value in given.items()}
        if absent := [vertex for vertex in graph.vertices if vertex not in by_id]:
            raise InputError(f"{name} has no value for vertex {absent[0]!r}")
        given = [by_id[vertex] for vertex in graph.vertices]
    try:
        return np.array(np.broadcast_to(np.asarray_chkfinite(given, dtype=np.float64), len(graph)))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one finite number, or one for each of the {len(graph)} vertices") from None


def as_readings(values: ArrayLike, graph: Graph, binary: bool = False) -> Floats:
    """Check an array of ticks × vertices. With `binary`, return its values as −1 and 1."""
    readings = np.asarray(values, dtype=np.float64)
    if readings.ndim != 2 or readings.shape[1] != len(graph):
        raise InputError(f"expected an array of ticks × {len(graph)} vertices, not one of shape {readings.shape}")
    if np.isinf(readings).any():
        row, column = np.argwhere(np.isinf(readings))[0]
        raise InputError(f"row {row} is infinite at vertex {graph.vertices[column]!r}: use NaN for a missing reading")
    return as_spins(readings) if binary else readings


def is_binary(values: Floats) -> Mask:
    """Mark the values that are 0, 1, −1 or missing."""
    return np.isnan(values) | np.isin(values, (-1, 0, 1))


def as_spins(values: Floats) -> Floats:
    """Convert 0 and 1, or −1 and 1, to −1 and 1. NaN stays."""
    if not (fits := is_binary(values)).all():
        raise InputError(f"values must be 0 and 1, −1 and 1, or true and false, and one is {values[~fits][0]:g}")
    return np.where(values == 0, -1.0, values)
