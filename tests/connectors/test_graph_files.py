"""Adjacency matrices, water networks, and coordinates in degrees and minutes."""

import networkx as nx
import numpy as np
import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import read_coordinates, read_graph
from bytewax_graphcpd.connectors.graphs.coordinates import _degrees

NETWORK = """[JUNCTIONS]
J1 0
J2 0
J3 0
J4 0
[RESERVOIRS]
R 50
[PIPES]
P1 R J1 100 200 100
P2 J1 J2 5000 200 100
P3 J2 J3 100 200 100
P4 J3 J4 300 200 100
[COORDINATES]
R 0 0
J1 1 0
J2 2 0
J3 90 0
J4 91 0
[OPTIONS]
UNITS LPS
[END]
"""


def edges(graph):
    return {"-".join(sorted(graph.vertices[end] for end in pair)) for pair in np.argwhere(graph.weights.toarray())}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,2,0\n2,0,1\n0,1,0\n", {"0-1", "1-2"}),
        ("a,b,c\n0,2,0\n2,0,1\n0,1,0\n", {"a-b", "b-c"}),
        ("id,7,8,9\n9,,1,\n7,,2,\n8,2,,1\n", {"7-8", "8-9"}),
        ('"a","b"\n"a",0,1\n"b",1,0\n', {"a-b"}),
    ],
)
def test_an_adjacency_matrix_with_or_without_ids(text, expected, tmp_path):
    (tmp_path / "in").write_text(text)
    assert edges(read_graph(tmp_path / "in")) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,1\n2,3,1\n3,1,1\n", "expected a header"),
        ("1,2\n2,3\n3,1\n", "expected a header"),
        (",a,b\na,0,far\nb,1,0\n", "edge 'a' to 'b' has weight 'far'"),
        ("source,target,weight\na,b,1\nTotal,,1\n", "line 3: 'Total' looks like a row of totals"),
    ],
)
def test_what_is_no_graph_is_not_taken_for_one(text, message, tmp_path):
    (tmp_path / "in").write_text(text)
    with pytest.raises(InputError, match=message):
        read_graph(tmp_path / "in")


def test_sensors_are_near_along_the_pipes_and_not_on_the_map(tmp_path):
    (path := tmp_path / "town.inp").write_text(NETWORK)
    assert edges(read_graph(path)) == {"J1-R", "J1-J2", "J2-J3", "J3-J4"}
    named = read_graph(path, sensors=["F_P1", "P_J1", "J2.head", "J4", "FLAG"], neighbours=1)
    assert edges(named) == {"F_P1-P_J1", "J2.head-J4"} and len(named) == 4
    assert edges(read_graph(path, sensors={"a": "J1", "b": "J2", "c": "P4"}, neighbours=1)) == {"a-b", "b-c"}
    with pytest.raises(InputError, match="'J9', which is no node or link"):
        read_graph(path, sensors={"a": "J9"})
    path.write_text(NETWORK.replace("J3 J4", "J3 J5"))
    with pytest.raises(InputError, match="not a usable EPANET network"):
        read_graph(path)


def test_ctown_against_networkx(data):
    import wntr

    network, pipes = wntr.network.WaterNetworkModel(str(data / "batadal/CTOWN.INP")), nx.MultiGraph()
    for _, link in network.links():
        pipes.add_edge(link.start_node_name, link.end_node_name, weight=max(getattr(link, "length", 0), 1))
    sensors, expected = network.junction_name_list[::20], set()
    for sensor in sensors:
        lengths = nx.single_source_dijkstra_path_length(pipes, sensor)
        expected |= {"-".join(sorted([sensor, other])) for other in sorted(sensors, key=lengths.get)[1:4]}
    assert edges(read_graph(data / "batadal/CTOWN.INP", sensors=sensors, neighbours=3)) == expected


@pytest.mark.parametrize("cell", ["3°22'30W", "3° 22′ 30″ W", "W 3 22.5", "-3:22:30", "3,375 W", "-3,375", "3.375°W"])
def test_degrees_in_any_notation(cell):
    assert _degrees(cell, "EW") == -3.375 and _degrees("3°22'N", "EW") is None


def test_the_publishers_list_of_stations_has_the_same_places(data):
    theirs, ours = (read_coordinates(data / f"molene/{name}.csv") for name in ("weather_stations", "stations"))
    np.testing.assert_allclose(
        theirs.points[[theirs.index[name] for name in ours.vertices], 1], ours.points[:, 1], atol=1e-4
    )
    assert (
        np.corrcoef(theirs.points[[theirs.index[name] for name in ours.vertices], 0], ours.points[:, 0])[0, 1] > 0.99999
    )
