"""A graph whose nodes and edges carry attributes, read from node-link form."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from bytewax_graphcpd.core.errors import InputError

Attributes: TypeAlias = dict[str, Any]

_NODE_FIELDS, _EDGE_FIELDS = ("id",), ("source", "target", "key")
_LARGEST_NUMBER = 1e100


@dataclass(frozen=True)
class Attributed:
    """A list of numbers becomes an attribute for each. A null or a NaN is an absent attribute."""

    directed: bool
    ids: list[str]
    nodes: list[Attributes]
    edges: list[tuple[int, int, Attributes]]

    @classmethod
    def parse(cls, given: Any) -> "Attributed":
        """Parse `{"nodes": [...], "edges": [...]}`, where "links" may stand for "edges"."""
        nodes, edges = node_link_lists(given)
        try:
            index = {str(node["id"]): number for number, node in enumerate(nodes)}
        except (KeyError, TypeError):
            raise InputError("each node must be an object with an 'id'") from None
        if len(index) < len(nodes):
            raise InputError("two nodes have the same id")
        try:
            links = [(index[str(e["source"])], index[str(e["target"])], _flat(e, _EDGE_FIELDS)) for e in edges]
        except (KeyError, TypeError):
            raise InputError("each edge must be an object whose 'source' and 'target' are ids of nodes") from None
        return cls(given.get("directed") is True, list(index), [_flat(node, _NODE_FIELDS) for node in nodes], links)

    def arcs(self, directed: bool) -> dict[tuple[int, int], Attributes]:
        """Return each edge once, as a model that is `directed` or not sees it. Of parallel edges, the last counts."""
        if not directed:
            return {(a, b) if a < b else (b, a): attributes for a, b, attributes in self.edges}
        back = {} if self.directed else {(b, a): attributes for a, b, attributes in self.edges}
        return back | {(a, b): attributes for a, b, attributes in self.edges}

    def node_link(self) -> dict[str, Any]:
        """Return what `parse` reads."""
        return {
            "directed": self.directed,
            "nodes": [node | {"id": name} for name, node in zip(self.ids, self.nodes, strict=True)],
            "edges": [edge | {"source": self.ids[a], "target": self.ids[b]} for a, b, edge in self.edges],
        }


def node_link_lists(given: Any) -> tuple[list[Any], list[Any]]:
    """Return the nodes and the edges, unchecked."""
    if isinstance(given, dict):
        nodes, edges = given.get("nodes"), given.get("edges", given.get("links", []))
        if isinstance(nodes, list) and isinstance(edges, list):
            return nodes, edges
    raise InputError("a graph must be an object with lists of 'nodes' and 'edges'")


def from_networkx(graph: Any) -> dict[str, Any]:
    """Return the node-link form of any networkx graph."""
    return {
        "directed": graph.is_directed(),
        "nodes": [attributes | {"id": str(node)} for node, attributes in graph.nodes(data=True)],
        "edges": [attributes | {"source": str(a), "target": str(b)} for a, b, attributes in graph.edges(data=True)],
    }


def is_number(value: Any) -> bool:
    """Say whether an attribute is a number. True and false are categories."""
    return type(value) in (int, float)


def _flat(given: dict[str, Any], own_fields: tuple[str, ...]) -> Attributes:
    flat: Attributes = {}
    for name, value in given.items():
        if name in own_fields or value is None:
            continue
        if type(value) in (str, bool):
            flat[name] = value
        elif is_number(value):
            if abs(value) <= _LARGEST_NUMBER:
                flat[name] = value
            elif type(value) is int or not math.isnan(value):
                raise InputError(f"attribute {name!r:.80} is not a finite number within ±{_LARGEST_NUMBER:g}")
        elif isinstance(value, list) and all(each is None or is_number(each) for each in value):
            flat |= _flat({f"{name}[{number}]": each for number, each in enumerate(value)}, ())
        else:
            flat[name] = repr(value)
    return flat
