"""Graphs in the formats that graph libraries write: GraphML, GEXF, GML, Pajek and node-link JSON."""

import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.attributed import node_link_lists

_HEAD = 2**16
# How each begins, after any comments. The first that fits counts.
_BEGINNINGS = {
    "GEXF": r"(<[?!].*?>\s*)*<gexf",
    "GraphML": r"<\?xml|<graphml|<!--",
    "GML": r"((Creator|Version)\s[^\n]*\s*)*graph\s*\[",
    "Pajek": r"(?i:\*(vertices|network)\s)",
    "DOT": r"(?i:(strict\s+)?(di)?graph\b[^\n{,;]*\s*\{)",
    "LEDA": r"LEDA\.GRAPH",
    "graph6": r">>(graph|sparse|digraph)6<<",
    "Matrix Market": r"%%MatrixMarket",
}
_COMMENTS = r"(?:\s|(?:#|%(?!%Matrix)|//)[^\n]*+|/\*.*?\*/)*+"
# These look like tables, or like nothing.
_SUFFIXES = {".sif": "SIF", ".tgf": "TGF", ".adjlist": "an adjacency list", ".g6": "graph6", ".s6": "graph6"}


def format_of(path: str | Path, text: str) -> str | None:
    """Return the name of a graph file's format, or None if it is a table or GeoJSON."""
    for name, beginning in _BEGINNINGS.items():
        if re.match(f"{_COMMENTS}(?:{beginning})", text[:_HEAD], re.DOTALL):
            return name
    if text[:_HEAD].lstrip().startswith("{") and re.search(r'"nodes"\s*:', text) and '"Feature' not in text:
        return "node-link JSON"
    return _SUFFIXES.get(Path(str(path).lower().removesuffix(".gz")).suffix)


def read_as(name: str, path: str | Path, text: str, is_recoded: bool) -> Graph:
    """Read a graph in the format of this name. If it `is_recoded`, XML has the wrong encoding in its declaration."""
    import networkx  # Slow to import, and only needed here.

    def xml(read: Callable[[Any], Any]) -> Any:
        content = text.lstrip().encode(errors="surrogateescape")
        return read(io.BytesIO(content.partition(b"?>")[2] if is_recoded and content.startswith(b"<?xml") else content))

    readers: dict[str, Callable[[], Any]] = {
        "GraphML": lambda: xml(networkx.read_graphml),
        "GEXF": lambda: _by_labels(xml(networkx.read_gexf)),
        "GML": lambda: _by_labels(networkx.parse_gml(_as_multigraph(text), label=None)),
        "Pajek": lambda: networkx.parse_pajek(re.findall(r"(?m)^[ \t]*([^%\s][^\r\n]*)", text)),
        "node-link JSON": lambda: _from_node_link(json.loads(text)),
    }
    if name not in readers:
        raise InputError(f"{path} is {name}, which is not read: save it as a CSV of source,target, or as GraphML")
    try:
        return Graph.from_networkx(readers[name]())
    except (ParseError, networkx.NetworkXError, LookupError, ValueError, TypeError, StopIteration) as error:
        raise InputError(f"{path}: not a usable {name} graph: {error}") from None


def _as_multigraph(gml: str) -> str:
    """Let GML list an edge twice, as any other format may."""
    return gml if "multigraph" in gml else re.sub(r"\bgraph\s*\[", "graph [ multigraph 1", gml, count=1)


def _by_labels(graph: Any) -> Any:
    """Name the nodes by their labels, if each has one of its own. Their ids are then only the file's own numbers."""
    import networkx

    labels = dict(graph.nodes(data="label"))
    is_named = None not in labels.values() and len(set(map(str, labels.values()))) == len(labels)
    return networkx.relabel_nodes(graph, labels) if is_named else graph


def _from_node_link(given: Any) -> Any:
    """Return networkx's form, or D3's, whose nodes may have only a name and whose links then give their places."""
    import networkx

    (nodes, edges), graph = node_link_lists(given), networkx.MultiGraph()
    if not all(isinstance(each, dict) for each in (*nodes, *edges)):
        raise ValueError("each node and each edge must be an object")
    ids = [node["id"] if "id" in node else node["name"] for node in nodes]
    known = {str(place): name for place, name in enumerate(ids) if "id" not in nodes[0]}
    known |= {str(name): name for name in ids}
    graph.add_nodes_from(ids)
    for edge in edges:
        if unknown := [edge[end] for end in ("source", "target") if str(edge[end]) not in known]:
            raise ValueError(f"an edge has the end {unknown[0]!r:.60}, which is no node")
        graph.add_edge(known[str(edge["source"])], known[str(edge["target"])], weight=edge.get("weight", 1))
    return graph
