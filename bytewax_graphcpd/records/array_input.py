"""Checks numbers that are given for each vertex, and binary readings."""

import sys
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph


def is_pandas(data: object, *classes: str) -> bool:
    """Say whether `data` is of one of pandas' classes."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, tuple(getattr(pandas, name) for name in classes))


def per_vertex(given: ArrayLike | Mapping[str, float], graph: Graph, name: str) -> Floats:
    """Return a finite number for each vertex, from one number, a sequence in the graph's order, or a mapping by id.

    A pandas Series, such as `frame.std()`, is a mapping if its labels include every vertex, or name some as text.
    """
    if is_pandas(given, "Series"):
        labelled = dict(given.items())  # type: ignore[union-attr]
        known = {label for label in labelled if str(label) in graph.index}
        if len(known) == len(graph) or any(isinstance(label, str) for label in known):
            given = labelled
    if isinstance(given, Mapping):
        by_id = {str(vertex): value for vertex, value in given.items()}
        if absent := [vertex for vertex in graph.vertices if vertex not in by_id]:
            raise InputError(f"{name} has no value for vertex {absent[0]!r}")
        given = [by_id[vertex] for vertex in graph.vertices]
    try:
        return np.array(np.broadcast_to(np.asarray_chkfinite(given, dtype=np.float64), len(graph)))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one finite number, or one for each of the {len(graph)} vertices") from None


def is_binary(values: Floats) -> Mask:
    """Mark the values that are 0, 1, −1 or missing."""
    return np.isnan(values) | np.isin(values, (-1, 0, 1))


def as_spins(values: Floats) -> Floats:
    """Convert 0 and 1, or −1 and 1, to −1 and 1. NaN stays."""
    if not (fits := is_binary(values)).all():
        raise InputError(f"values must be 0 and 1, −1 and 1, or true and false, and one is {values[~fits][0]:g}")
    return np.where(values == 0, -1.0, values)
