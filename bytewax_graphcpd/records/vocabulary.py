"""Ids become small numbers as soon as they are decoded, so that no string is kept or looked up twice."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.graph.topology import Graph, folded_id

_MOST_UNKNOWN_IDS = 5000


def look_up(names: Sequence[str], graph: Graph) -> Ints:
    """Return the graph's number for each id, or −1."""
    if isinstance(names, Coded):
        return names.vocabulary.numbers(graph)[names.codes]
    numbers = np.fromiter(map(graph.index.get, names, repeat(-1)), np.int64, len(names))
    for row in np.flatnonzero(numbers < 0).tolist():
        name = folded_id(names[row])
        numbers[row] = graph.index[name] if name in graph.index else graph.folded_index.get(name, -1)
    return numbers


class Vocabulary:
    """The ids that one partition has shown, coded in the order in which they first came."""

    def __init__(self) -> None:
        self.ids: list[str | int] = []
        self._codes: dict[str | int, int] = {}
        self._lists: dict[Hashable, Ints] = {}
        self._listed = 0
        self.blanks: list[int] = []
        """The codes of ids that are empty, or only spaces."""
        self._graph: Graph | None = None
        self._numbers, self._unknown = np.empty(0, dtype=np.int64), 0

    @property
    def is_mostly_unknown(self) -> bool:
        """Whether so many of its ids are in no graph that a new one should take its place."""
        return self._unknown > max(_MOST_UNKNOWN_IDS, len(self.ids) / 2)

    def __contains__(self, name: object) -> bool:
        return name in self._codes

    def code(self, ids: list[Any]) -> Ints:
        """Return each id's code, giving new ids new ones.

        Most feeds go round in the same order, and comparing lists costs a fifth of looking each id up.
        """
        if ids and (first := self._codes.get(ids[0])) is not None:
            expected = self.ids[first : first + len(ids)]
            rounds, rest = divmod(len(ids) - len(expected), len(self.ids))
            if ids == (expected + self.ids * rounds + self.ids[:rest] if rounds or rest else expected):
                codes = np.arange(first, first + len(ids))
                return codes % len(self.ids) if rounds or rest else codes
        codes = np.fromiter(map(self._codes.get, ids, repeat(-1)), np.int64, len(ids))
        if len(new := np.flatnonzero(codes < 0).tolist()):
            fresh = dict.fromkeys(map(ids.__getitem__, new))
            self._codes.update(zip(fresh, range(len(self.ids), len(self.ids) + len(fresh)), strict=True))
            self.ids += fresh
            self.blanks += [self._codes[name] for name in fresh if isinstance(name, str) and not name.strip()]
            codes[new] = list(map(self._codes.__getitem__, map(ids.__getitem__, new)))
        return codes

    def code_list(self, key: Hashable, ids: Callable[[], list[Any]]) -> Ints:
        """Do `code` for a list that comes again and again, and that `key` stands for."""
        if key not in self._lists:
            if self._listed > 4 * len(self.ids):
                self._lists, self._listed = {}, 0
            self._lists[key] = self.code(ids())
            self._listed += len(self._lists[key])
        return self._lists[key]

    def numbers(self, graph: Graph) -> Ints:
        """Return the graph's number for each code, or −1."""
        if graph is not self._graph:
            self._graph, self._numbers, self._unknown = graph, self._numbers[:0], 0
        if fresh := self.ids[len(self._numbers) :]:
            found = look_up(list(map(str, fresh)), graph)
            self._numbers, self._unknown = np.append(self._numbers, found), self._unknown + int((found < 0).sum())
        return self._numbers


class Coded(Sequence[str]):
    """Ids, held as their codes."""

    def __init__(self, vocabulary: Vocabulary, codes: Ints) -> None:
        self.vocabulary, self.codes = vocabulary, codes

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[str]:
        return map(str, map(self.vocabulary.ids.__getitem__, self.codes.tolist()))

    def __getitem__(self, index: Any) -> Any:
        return str(self.vocabulary.ids[self.codes[index]])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def distinct_ids(names: Sequence[str]) -> set[str]:
    """Return each id once."""
    if isinstance(names, Coded):
        names = Coded(names.vocabulary, np.flatnonzero(np.bincount(names.codes)))
    return set(names)
