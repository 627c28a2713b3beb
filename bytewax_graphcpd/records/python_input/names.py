"""Matches a table's labels to the vertices of a graph."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.vocabulary import look_up

_MOST_LISTED = 10


def listed(names: Sequence[Any]) -> str:
    """Quote the first few names for a message."""
    return first_few(list(map(str, names[: _MOST_LISTED + 1])), _MOST_LISTED)


def id_of(label: Any) -> str:
    """Return a label as an id. A missing cell turns a column of whole numbers into floats, which this undoes."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def ids_of(labels: Sequence[Any]) -> list[str]:
    """Return an id for each label. Those of a MultiIndex lose the levels that never vary, and join the rest by "/"."""
    if not (levels := _levels(labels)):
        return list(map(id_of, labels))
    varying = [level for level in levels if len(set(level)) > 1] or levels[-1:]
    return list(map("/".join, zip(*varying, strict=True)))


def _levels(labels: Sequence[Any]) -> list[list[str]]:
    if not all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        return []
    return [list(map(id_of, level)) for level in zip(*labels, strict=True)]


def _spellings(labels: Sequence[Any]) -> Iterator[list[str]]:
    yield list(map(str, labels))
    yield ids_of(labels)
    if levels := _levels(labels):
        yield list(map("/".join, zip(*levels, strict=True)))
        yield from levels


def vertices_of(labels: Sequence[Any], graph: Graph) -> Ints:
    """Return each label's vertex or −1, by the spelling of the labels that finds the most vertices."""
    best, most = np.full(len(labels), -1), 0
    for names in _spellings(labels):
        found = look_up(names, graph)
        if (count := len(np.unique(found[found >= 0]))) > most:
            best, most = found, count
        if most == len(labels):
            break
    return best


def check_distinct(names: Sequence[str]) -> None:
    """Refuse two columns for one sensor."""
    if len(set(names)) < len(names):
        raise InputError(
            f"several columns are of the sensor {Counter(names).most_common(1)[0][0]!r}: pass one column for each "
            "sensor, and of one quantity"
        )


def mismatch(unknown: Sequence[Any], absent: Sequence[str], noun: str) -> str:
    """Describe labels that match no vertex, and vertices that no label matches."""
    parts = [f"{noun}s that match no vertex are left out ({len(unknown):,}): {listed(unknown)}"] if len(unknown) else []
    if absent:
        parts.append(f"vertices that no {noun} names are missing ({len(absent):,}): {listed(absent)}")
    return "; ".join(parts)
