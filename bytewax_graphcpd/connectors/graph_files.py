"""Graphs from edge lists, GraphML and tables of coordinates."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.file_source import open_for_reading
from bytewax_graphcpd.connectors.spreadsheets import as_text, from_text
from bytewax_graphcpd.connectors.table import Table
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.graph.topology import Graph, edge_weight

_ID_COLUMNS = ("vertex", "id", "station", "sensor", "node")


def read_graph(path: str | Path) -> Graph:
    """A graph from GraphML, or from a CSV of `source,target[,weight]`, where no target means an isolated vertex."""
    with open_for_reading(path) as file:
        is_xml = file.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    return _read_graphml(path) if is_xml else _read_edge_list(path)


def _read_graphml(path: str | Path) -> Graph:
    import networkx  # Slow to import, and only needed here.

    try:
        return Graph.from_networkx(networkx.read_graphml(path))
    except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path}: not a usable GraphML graph: {error}") from None


def _read_edge_list(path: str | Path) -> Graph:
    table = Table(path)
    source, target, weight = table.column("source", "from"), table.column("target", "to"), table.column("weight")
    if source is None or target is None:
        raise table.wrong_header("source,target and optionally weight")
    return Graph.from_edges(_edges(table, source, target, weight))


def _edges(table: Table, source: int, target: int, weight: int | None) -> Iterator[tuple[str, str, float]]:
    row = None
    for row in table:
        if not row[source]:
            raise table.error("the source is empty")
        try:
            strength = edge_weight(row[source], row[target], 1 if weight is None else row[weight] or 1)
        except InputError as error:
            raise table.error(str(error)) from None
        yield from_text(row[source]), from_text(row[target] or row[source]), strength
    if row is None:
        raise table.error("there is a header, but no edge")


def write_edge_list(graph: Graph, path: Path) -> None:
    """What `read_graph` reads."""
    names, edges = list(map(as_text, graph.vertices)), sparse.triu(graph.weights, format="coo")
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["source", "target", "weight"])
        writer.writerows(
            (names[a], names[b], f"{weight:.6g}") for a, b, weight in zip(*edges.coords, edges.data, strict=True)
        )
        writer.writerows(
            (name, "", "") for name, degree in zip(names, np.diff(graph.weights.indptr), strict=True) if not degree
        )


def read_coordinates(path: str | Path, neighbours: int = DEFAULT_NEIGHBOURS) -> Graph:
    """The nearest-neighbour graph of a CSV with ids, and either `lat,lon` in degrees or `x,y[,z]`."""
    table = Table(path)
    axes = [table.column("lat", "latitude"), table.column("lon", "lng", "long", "longitude")]
    geographic = None not in axes
    if not geographic:
        axes = [table.column("x"), table.column("y")]
        if None in axes:
            raise table.wrong_header("an id, then lat,lon or x,y")
        axes.append(table.column("z"))
    columns = [axis for axis in axes if axis is not None]
    id_column = table.column(*_ID_COLUMNS) or 0
    if id_column in columns:
        raise table.wrong_header(f"the ids first, or in a column named one of {', '.join(_ID_COLUMNS)}")
    limits = (90, 360) if geographic else (math.inf,) * 3
    points: dict[str, list[float]] = {}
    for row in table:
        if not row[id_column] or row[id_column] in points:
            raise table.error(f"vertex {row[id_column]!r} is empty or listed twice")
        points[row[id_column]] = [_coordinate(table, row, *axis) for axis in zip(columns, limits, strict=False)]
    if not points:
        raise table.error("there is a header, but no vertex")
    return Graph.from_coordinates(points, list(points.values()), neighbours=neighbours, geographic=geographic)


def _coordinate(table: Table, row: list[str], column: int, limit: float) -> float:
    try:
        value = float(row[column])
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and abs(value) <= limit):
        bounds = f" within ±{limit}" if limit < math.inf else ""
        raise table.error(f"{table.header[column]} is {row[column]!r}, which is not a decimal number{bounds}")
    return value
