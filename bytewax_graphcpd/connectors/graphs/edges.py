"""Reads any file that holds a graph, by what it holds, and writes edge lists."""

import csv
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.formats.spreadsheets import as_text
from bytewax_graphcpd.connectors.formats.text import Text
from bytewax_graphcpd.connectors.graphs import epanet, geojson, interchange
from bytewax_graphcpd.connectors.graphs.adjacency import read_adjacency
from bytewax_graphcpd.connectors.graphs.edge_lists import SOURCES, TARGETS, named_ends, read_edge_list
from bytewax_graphcpd.connectors.graphs.graph_format import EDGE_COLUMNS, PLACE_COLUMNS, GraphFormat, refuse_unused
from bytewax_graphcpd.connectors.graphs.sheet import Sheet
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.tables.headers import plain_name

_MATRIX_SETTINGS = "matrix_ids", "matrix_holds"


def read_graph(
    path: str | Path,
    *,
    sensors: epanet.Sensors | None = None,
    neighbours: int = DEFAULT_NEIGHBOURS,
    **settings: Any,
) -> Graph:
    r"""Read a graph from a file.

    :arg path: A table of edges, an adjacency matrix, GraphML, GEXF, GML, Pajek, node-link JSON, GeoJSON points or an
        EPANET `.inp` network.
    :arg sensors: For an EPANET network, the sensors' ids, or a mapping from each to the id of its node or link. Where
        a node and a link share an id, map to a pair such as ("link", "10").
    :arg neighbours: How many of the nearest others each is linked to, from points, pipes or a table of all distances.
    :arg settings: Those below. A column is given by its name, or by its number from 1.
    :arg source_column: The column of one end of each edge.
    :arg target_column: The column of the other end.
    :arg weight_column: The column of weights, or "none" for edges that all weigh the same.
    :arg distance_column: The column of distances, by which the nearer pair weighs more.
    :arg graph_header: Whether the first row is a header, where the rows leave it open.
    :arg matrix_ids: The ids of a matrix that has none, in its order. The default is "0", "1" and so on.
    :arg matrix_holds: "weights", which is the default, or "distances".
    :arg id_column: The property of GeoJSON points that holds their ids.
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
    return read_graph_file(path, parse_settings(GraphFormat, settings), sensors, neighbours, list)


def read_graph_file(
    path: str | Path,
    given: GraphFormat,
    sensors: epanet.Sensors | None,
    neighbours: int,
    columns: Callable[[], Iterable[str]],
) -> Graph:
    """Do `read_graph`. `columns` gives the readings' ids in their order, and is called only for a matrix with none."""
    if epanet.is_network(path):
        refuse_unused(given, (*EDGE_COLUMNS, *PLACE_COLUMNS, *_MATRIX_SETTINGS), "an EPANET network")
        return epanet.read_network(path, given.encoding, sensors, neighbours)
    if sensors is not None:
        raise InputError(f"sensors can be placed only on an EPANET .inp network, which {path} is not")
    file = Text(path, given.encoding)
    text = file.whole().decode(errors="surrogateescape")
    if name := interchange.format_of(path, text):
        refuse_unused(given, (*EDGE_COLUMNS, *PLACE_COLUMNS, *_MATRIX_SETTINGS), name)
        is_recoded = bool(set(file.conversions) - {"gzip", "CR line ends", "a JSON document"})
        return interchange.read_as(name, path, text, is_recoded)
    if geojson.is_json(text):
        refuse_unused(given, (*EDGE_COLUMNS, *_MATRIX_SETTINGS), "GeoJSON")
        return geojson.read_points(path, text, given, neighbours)
    refuse_unused(given, PLACE_COLUMNS, "--graph: give a table of places as --coordinates")
    stated = [plain_name(str(column)) for name in EDGE_COLUMNS if (column := getattr(given, name)) is not None]
    sheet = Sheet(path, text, given, {*SOURCES, *TARGETS, "weight", *(each for each in stated if not each.isdecimal())})
    if not (stated or named_ends(sheet)) and (
        matrix := read_adjacency(str(path), sheet.text, given, neighbours, columns)
    ):
        return matrix
    refuse_unused(given, _MATRIX_SETTINGS, f"{path}, which is no square matrix")
    return read_edge_list(sheet, given, neighbours)


def write_edge_list(graph: Graph, path: Path) -> None:
    """Write a graph as a CSV that `read_graph` reads."""
    names, edges = list(map(as_text, graph.vertices)), sparse.triu(graph.weights, format="coo")
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["source", "target", "weight"])
        for a, b, weight in zip(*edges.coords, edges.data, strict=True):
            writer.writerow([names[a], names[b], f"{weight:.6g}"])
        writer.writerows([names[alone], "", ""] for alone in np.flatnonzero(np.diff(graph.weights.indptr) == 0))
