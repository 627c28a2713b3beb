"""Graphs from EPANET water networks, which WNTR reads."""

import logging
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.graph.nearest import weights_along_paths
from bytewax_graphcpd.graph.topology import Graph

log = logging.getLogger(__name__)

# In metres, for pumps and valves, which have no length.
_SHORTEST = 1.0
_PLACES = ("node", "junction", "link", "at")


def is_network(path: str | Path) -> bool:
    """Say whether a path names an EPANET network."""
    return str(path).lower().removesuffix(".gz").endswith(".inp")


def read_places(path: str | Path, given: InputFormat) -> dict[str, str]:
    """Read each sensor's node or link, from a CSV of `sensor,node`."""
    table = Table(path, ("sensor", "vertex", "id", *_PLACES), given)
    sensor, place = table.column("sensor", "vertex", "id"), table.column(*_PLACES)
    if sensor is None or place is None:
        raise table.wrong_header("sensor,node")
    return {row[sensor]: row[place] for row in table}


def _load(path: str | Path, encoding: str | None) -> Any:
    wntr, text = require("wntr", "epanet", f"reading {path}"), read_text(path, encoding)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        (copy := Path(scratch) / "network.inp").write_bytes(text.encode(errors="replace"))
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:  # WNTR raises many kinds for a damaged file.
            raise InputError(f"{path}: not a usable EPANET network: {error.__cause__ or error}") from None


def read_network(
    path: str | Path, encoding: str | None, sensors: Iterable[str] | Mapping[str, str] | None, neighbours: int
) -> Graph:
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


def _placed(
    path: str | Path, sensors: Iterable[str] | Mapping[str, str], nodes: dict[str, int], links: dict[str, int]
) -> dict[str, int]:
    """Place each sensor at the element that is stated, or that its id names whole or in a part, such as P_J280."""
    placed, lost = {}, []
    for sensor in map(str, sensors):
        if isinstance(sensors, Mapping):
            names = [str(sensors[sensor])]
        else:
            cuts = [found.start() for found in re.finditer(r"[_.:/ -]", sensor)]
            names = [sensor, *(sensor[cut + 1 :] for cut in cuts), *(sensor[:cut] for cut in reversed(cuts))]
        if found := [table[name] for name in names for table in (nodes, links) if name in table]:
            placed[sensor] = found[0]
        elif isinstance(sensors, Mapping):
            raise InputError(f"sensor {sensor!r} is at {names[0]!r}, which is no node or link of {path}")
        else:
            lost.append(sensor)
    if not placed:
        raise InputError(
            f"no sensor is named after a node or link of {path}: give --set sensors=FILE, with sensor,node"
        )
    if lost:
        log.warning(f"{len(lost):,} sensors have no place in {path} and are left out, such as {lost[0]!r}")
    return placed
