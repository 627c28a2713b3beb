"""Graphs from EPANET water networks, which WNTR reads."""

import logging
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.graph.nearest import weights_along_paths
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.tables.input_format import InputFormat

log = logging.getLogger(__name__)

# In metres, for pumps and valves, which have no length.
_SHORTEST = 1.0
_KINDS = dict.fromkeys(["node", "junction", "tank", "reservoir"], "node") | dict.fromkeys(
    ["link", "pipe", "pump", "valve"], "link"
)
_EITHER = "at"

Place: TypeAlias = str | tuple[str, str]
"""The id of a node or a link, or "node" or "link" and then the id."""
Sensors: TypeAlias = Iterable[str] | Mapping[str, Place]


def is_network(path: str | Path) -> bool:
    """Say whether a path names an EPANET network."""
    return str(path).lower().removesuffix(".gz").endswith(".inp")


def read_places(path: str | Path, given: InputFormat) -> dict[str, Place]:
    """Read each sensor's place, from a CSV of `sensor,node`, `sensor,link` or `sensor,node,link`."""
    table = Table(path, ("sensor", "vertex", "id", *_KINDS, _EITHER), given)
    sensor = table.column("sensor", "vertex", "id")
    columns = {name: column for name in (*_KINDS, _EITHER) if (column := table.column(name)) is not None}
    if sensor is None or not columns:
        raise table.wrong_header("sensor,node or sensor,link")
    places: dict[str, Place] = {}
    for row in table:
        # A row that names both a node and a link lies at the node.
        if not (name := next((name for name, column in columns.items() if row[column]), None)):
            raise table.error(f"sensor {row[sensor]!r} has no node or link")
        place = (_KINDS[name], row[columns[name]]) if name in _KINDS else row[columns[name]]
        if places.setdefault(row[sensor], place) != place:
            raise table.error(f"sensor {row[sensor]!r} has two places")
    return places


def _load(path: str | Path, encoding: str | None) -> Any:
    wntr, text = require("wntr", "epanet", f"reading {path}"), read_text(path, encoding)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        (copy := Path(scratch) / "network.inp").write_bytes(text.encode(errors="replace"))
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:  # WNTR raises many kinds for a damaged file.
            raise InputError(f"{path}: not a usable EPANET network: {error.__cause__ or error}") from None


def read_network(path: str | Path, encoding: str | None, sensors: Sensors | None, neighbours: int) -> Graph:
    """Read a network as a graph. Without `sensors`, every node is a vertex and every link an edge."""
    network = _load(path, encoding)
    nodes = {name: number for number, name in enumerate(network.node_name_list)}
    links = [link for _, link in network.links()]
    ends = np.array([[nodes[link.start_node_name], nodes[link.end_node_name]] for link in links], int).reshape(-1, 2)
    points = np.array([node.coordinates for _, node in network.nodes()], float).reshape(-1, 2)
    if sensors is None:
        graph = Graph.from_edges(((link.start_node_name, link.end_node_name) for link in links), nodes)
        return replace(graph, points=points)
    # Each link gets a node at its middle, where a meter on it lies.
    middles = {link.name: number for number, link in enumerate(links, len(nodes))}
    halves = np.repeat([max(getattr(link, "length", 0), _SHORTEST) / 2 for link in links], 2)
    cells = np.arange(len(nodes), size := len(nodes) + len(links)).repeat(2), ends.ravel()
    placed = _placed(path, sensors, nodes, middles)
    where = np.array(list(placed.values()))
    weights = weights_along_paths(sparse.csr_array((halves, cells), shape=(size, size)), where, neighbours)
    return replace(Graph.from_matrix(weights, placed), points=np.vstack([points, points[ends].mean(axis=1)])[where])


def _placed(path: str | Path, sensors: Sensors, nodes: dict[str, int], links: dict[str, int]) -> dict[str, int]:
    """Place each sensor at the element that is stated, or that its id names whole or in a part, such as P_J280."""
    if isinstance(sensors, Mapping) and sensors:
        return {str(sensor): _stated(path, str(sensor), place, nodes, links) for sensor, place in sensors.items()}
    placed, lost = {}, []
    for sensor in map(str, sensors):
        cuts = [found.start() for found in re.finditer(r"[_.:/ -]", sensor)]
        names = [sensor, *(sensor[cut + 1 :] for cut in cuts), *(sensor[:cut] for cut in reversed(cuts))]
        if name := next((name for name in names if name in nodes or name in links), None):
            placed[sensor] = _stated(path, sensor, name, nodes, links)
        else:
            lost.append(sensor)
    if not placed:
        raise InputError(
            f"no sensor is named after a node or link of {path}: give --set sensors=FILE, with sensor,node"
        )
    if lost:
        log.warning(f"{len(lost):,} sensors have no place in {path} and are left out, such as {lost[0]!r}")
    return placed


def _stated(path: str | Path, sensor: str, place: Place, nodes: dict[str, int], links: dict[str, int]) -> int:
    """Return the number of an element. Nodes and links have separate ids, so one id may name two of them."""
    kind, name = (place[0], str(place[1])) if isinstance(place, tuple | list) else (None, str(place))
    if kind not in (None, "node", "link"):
        raise InputError(f"sensor {sensor!r} is at a {kind!r}: give 'node' or 'link'")
    if kind is None and name in nodes and name in links:
        raise InputError(
            f"sensor {sensor!r} is at {name!r}, which is both a node and a link of {path}: "
            "give --set sensors=FILE, with the columns sensor,node,link and one of the last two filled in each row"
        )
    if name in nodes and kind != "link":
        return nodes[name]
    if name not in links:
        raise InputError(
            f"sensor {sensor!r} is at {name!r}, which is no {'link' if kind == 'link' else 'node or link'} of {path}"
        )
    if kind == "node":
        warn_once(f"some sensors' nodes are no nodes of {path}, and are taken as the links of those ids")
    return links[name]
