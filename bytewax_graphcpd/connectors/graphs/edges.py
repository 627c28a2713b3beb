"""Graphs from edge lists, and from any other file that holds edges."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.spreadsheets import as_text, from_text
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import Text
from bytewax_graphcpd.connectors.graphs import epanet
from bytewax_graphcpd.connectors.graphs.adjacency import read_adjacency
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph, edge_weight

_SOURCES, _TARGETS = ("source", "from", "src", "node1"), ("target", "to", "dst", "node2")


def read_graph(
    path: str | Path,
    *,
    sensors: Iterable[str] | Mapping[str, str] | None = None,
    neighbours: int = DEFAULT_NEIGHBOURS,
    **settings: Any,
) -> Graph:
    r"""Read a graph from a file.

    :arg path: A CSV of `source,target[,weight]`, an adjacency matrix, GraphML or an EPANET `.inp` network.
    :arg sensors: For an EPANET network, the sensors' ids, or a mapping from each to its junction, tank or link.
    :arg neighbours: With `sensors`, how many of the nearest along the pipes each is linked to.
    :arg settings: Those below.
    :arg encoding: The code page, such as "cp1252", of a file that is not UTF-8, UTF-16 or UTF-32.
    :arg decimal: The decimal mark, "." or ",", where the numbers leave it open.
    :returns: The graph.

    >>> import pathlib, tempfile
    >>> from bytewax_graphcpd.connectors import read_graph
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "graph.csv")
    ...     _ = path.write_text("source,target\na,b\nb,c")
    ...     read_graph(path)
    Graph(3 vertices, 2 edges)
    """
    given = parse_settings(InputFormat, settings)
    if epanet.is_network(path):
        return epanet.read_network(path, given.encoding, sensors, neighbours)
    if sensors is not None:
        raise InputError(f"sensors can be placed only on an EPANET .inp network, which {path} is not")
    file = Text(path, given.encoding)
    if (content := file.whole()).lstrip().startswith((b"<?xml", b"<graphml", b"<!--")):
        return _read_graphml(path, content, is_recoded=bool(set(file.conversions) - {"gzip", "CR line ends"}))
    table = Table(path, (*_SOURCES, *_TARGETS, "weight"), given, content.decode(errors="surrogateescape"))
    source, target, weight = table.column(*_SOURCES), table.column(*_TARGETS), table.column("weight")
    if source is not None and target is not None:
        del content
        return Graph.from_edges(_edges(table, source, target, weight))
    if matrix := read_adjacency(str(path), content.decode(errors="surrogateescape"), given):
        return matrix
    raise table.wrong_header("source,target and optionally weight, or else a square adjacency matrix")


def _read_graphml(path: str | Path, content: bytes, is_recoded: bool) -> Graph:
    import networkx  # Slow to import, and only needed here.

    if is_recoded and content.startswith(b"<?xml"):
        content = content.partition(b"?>")[2]  # It declares the encoding that it had.
    try:
        return Graph.from_networkx(networkx.read_graphml(io.BytesIO(content)))
    except (ParseError, networkx.NetworkXError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not a usable GraphML graph: {error}") from None


def _edges(table: Table, source: int, target: int, weight: int | None) -> Iterator[tuple[str, str, float]]:
    row, numbers = None, table.numbers(weight)
    for row in table:
        if not row[source]:
            raise table.error("the source is empty")
        if not row[target] and row[source].lower() in ("total", "sum"):
            raise table.error(f"{row[source]!r} looks like a row of totals: remove it")
        cell: Any = (row[weight] if weight is not None else "") or "1"
        if numbers.mark or "," in cell:
            cell = cell if (number := numbers(cell)) is None else number
        try:
            strength = edge_weight(row[source], row[target], cell)
        except InputError as error:
            raise table.error(str(error)) from None
        yield from_text(row[source]), from_text(row[target] or row[source]), strength
    if row is None:
        raise table.error("there is a header, but no edge")


def write_edge_list(graph: Graph, path: Path) -> None:
    """Write a graph as a CSV that `read_graph` reads."""
    names, edges = list(map(as_text, graph.vertices)), sparse.triu(graph.weights, format="coo")
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["source", "target", "weight"])
        for a, b, weight in zip(*edges.coords, edges.data, strict=True):
            writer.writerow([names[a], names[b], f"{weight:.6g}"])
        writer.writerows([names[alone], "", ""] for alone in np.flatnonzero(np.diff(graph.weights.indptr) == 0))
