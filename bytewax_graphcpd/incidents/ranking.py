"""Lets an output that has no room for all of an event's sensors keep the strongest."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats

# An event with no more sensors than this fits anywhere.
_FEW = 100


class _Ranked(list[str]):
    """An ordinary list of ids, in JSON and in comparisons, that also knows their order by strength."""

    by_strength: list[str]


def listed(vertices: list[str], strength: Floats) -> list[str]:
    """Return an event's `vertices`, in order of id."""
    if len(vertices) <= _FEW:
        return sorted(vertices)
    ranked = _Ranked(sorted(vertices))
    ranked.by_strength = [vertices[row] for row in np.argsort(-strength, kind="stable").tolist()]
    return ranked


def strongest_first(vertices: list[str], peak: str) -> list[str]:
    """Return an event's `vertices` from the peak down. If their strengths are unknown, the rest keep their order."""
    # A user's step may have changed the list in place.
    is_ranked = isinstance(vertices, _Ranked) and sorted(vertices.by_strength) == vertices
    ordered = vertices.by_strength if isinstance(vertices, _Ranked) and is_ranked else vertices
    return [peak, *(vertex for vertex in ordered if vertex != peak)]
