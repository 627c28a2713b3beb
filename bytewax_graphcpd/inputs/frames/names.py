"""Matches a table's labels to the vertices of a graph."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import and_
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


def respelled(labels: Sequence[Any], graph: Graph) -> Ints | None:
    """Return each label's vertex, if the labels are all the vertices in another spelling.

    Then they have the same words, in any order and case, but for those that all of one side have.
    """
    ours, theirs = ([_words(name) for name in side] for side in (labels, graph.vertices))
    # Two sides that are merely numbered, as `column_0` and `0` are, say nothing of each other.
    if not any(word.isalpha() for word in set().union(*ours) & set().union(*theirs)):
        return None
    places = {key: vertex for vertex, key in enumerate(_without_common(theirs))}
    found = np.array([places.get(key, -1) for key in _without_common(ours)])
    return found if np.array_equal(np.sort(found), np.arange(len(graph))) else None


def _words(label: Any) -> Counter[str]:
    text = " ".join(map(id_of, label if isinstance(label, tuple) else [label])).casefold()
    return Counter(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", text))


def _without_common(names: list[Counter[str]]) -> list[frozenset[tuple[str, int]]]:
    common = reduce(and_, names)
    return [frozenset((words - common).items()) for words in names]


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
