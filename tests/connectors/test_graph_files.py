"""Edge lists, adjacency matrices, water networks, GeoJSON and tables of coordinates."""

import json
import shlex

import networkx as nx
import numpy as np
import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import read_coordinates, read_graph
from bytewax_graphcpd.connectors.graphs.coordinates import _degrees
from bytewax_graphcpd.job.graphs import given_graph
from bytewax_graphcpd.job.spec import load_job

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
        ("id,from,to\nL1,1,2\nTotal,1,2\n", "line 3: 'Total' looks like a row of totals"),
        ("from,to,length\na,b,2 km\nb,c,900 m\n", "line 3: edge 'b' to 'c' has distance '900 m'"),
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


@pytest.fixture
def graph_of(tmp_path):
    """Reads a graph's text as a job does, with the flags of a command line."""

    def read(text, flags="", key="graph", name="graph", readings="time,c,a,b\n1,1,,3\n2,1,2,3\n"):
        (tmp_path / name).write_text(text)
        (tmp_path / "readings.csv").write_text(readings)
        settings = dict(word.split("=", 1) for word in shlex.split(flags) if word != "--set")
        return given_graph(load_job(None, {"input": tmp_path / "readings.csv", key: tmp_path / name, "set": settings}))

    return read


def offered(read, *arguments, **keys):
    with pytest.raises(InputError) as caught:
        read(*arguments, **keys)
    return str(caught.value).rpartition(": give ")[2].split(" or ")


def weight(graph, a, b):
    return graph.weights[graph.index[a], graph.index[b]]


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n2,3\n",
        "A title\n\n1;2\n2;3\n",
        "1  2\n 2 3\n",
        "# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n",
        "% a remark\n1 2\n2 3\n",
        "source target\n1 2\n2 3\n",
        "Line,To Bus,From Bus,R\nL0,1,2,0.5\nL1,2,3,0.25\n",
        "origin_id,destination_id\n1,2\n2,3\n",
    ],
)
def test_edges_that_need_no_setting(text, graph_of):
    graph = graph_of(text)
    assert edges(graph) == {"1-2", "2-3"} and set(graph.weights.data) == {1}


def test_the_flags_for_unknown_columns_work(graph_of, caplog):
    text = "line,it's here,there,r\nL0,a,b,0.5\nL1,b,c,2\nL2,c,a,1\n"
    [flags] = offered(graph_of, text)
    assert edges(graph_of(text, flags)) == {"a-b", "b-c", "a-c"} and "--set weight_column=r" in caplog.text
    assert weight(graph_of(text, f"{flags} --set weight_column=R"), "a", "b") == 0.5
    with pytest.raises(InputError, match="weight_column cannot be 'x': give one of 'line'"):
        graph_of(text, f"{flags} --set weight_column=x")
    assert [edges(graph_of("a,b\nb,c\n", each)) for each in offered(graph_of, "a,b\nb,c\n")] == [
        {"a-b", "b-c"},
        {"b-c"},
    ]


@pytest.mark.parametrize("rows", [2, 4, 5, 6])
@pytest.mark.parametrize("separator", ", ")
def test_a_third_column_with_no_header_is_asked_about(rows, separator, graph_of):
    text = "".join(f"{n + 10},{n + 11},{n + 0.5}\n" for n in range(rows)).replace(",", separator)
    distances, weights, neither = (graph_of(text, flags) for flags in offered(graph_of, text))
    assert len(edges(distances)) == rows and weight(distances, "10", "11") > weight(distances, "11", "12")
    assert (weight(weights, "10", "11"), weight(neither, "10", "11")) == (0.5, 1)
    with pytest.raises(InputError, match=f"line {rows + 1}: edge '1' to '2' has distance '-1'"):
        graph_of(text + separator.join(["1", "2", "-1"]), "--set distance_column=3")


@pytest.mark.parametrize("name", ["cost", "Distance (km)", "length_m"])
def test_the_nearer_pair_weighs_more(name, graph_of):
    graph = graph_of(f"from,to,{name}\na,a,0\na,b,10\nb,a,900\nb,c,20\na,c,5000\nc,d,inf\ne,,\nb,f,0\n")
    assert (
        1 == weight(graph, "b", "f") > weight(graph, "a", "b") > weight(graph, "b", "c") > weight(graph, "a", "c") > 0
    )
    assert len(graph) == 6 and len(edges(graph)) == 4


def test_distances_with_a_unit(graph_of):
    graph = graph_of("From Node,To Node,Length\n-,-,km\na,b,2 km\nb,c,1.5km\n")
    assert graph.vertices == ("a", "b", "c") and weight(graph, "a", "b") < weight(graph, "b", "c")
    assert (graph_of("from,to,cost\na,b,€2\nb,c,€1.5\n").weights != graph.weights).nnz == 0
    assert edges(graph_of("From Node,To Node\na,b\n")) == {"a-b"}


def test_a_table_of_all_distances_keeps_the_nearest(graph_of):
    points = np.random.default_rng(0).random((40, 2))
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    as_list = graph_of("from,to,distance\n" + "".join(f"{a},{b},{d}\n" for (a, b), d in np.ndenumerate(lengths)))
    as_matrix = graph_of("\n".join(" ".join(map(str, row)) for row in lengths), "--set matrix_holds=distances")
    nearest = {"-".join(sorted(map(str, (a, b)))) for a, row in enumerate(lengths) for b in row.argsort()[1:6]}
    assert edges(as_list) == nearest and (as_list.weights != as_matrix.weights).nnz == 0


def test_a_matrix_with_no_ids_takes_those_of_the_readings_on_request(graph_of):
    text = "1,2,0\n2,1,1\n0,1,1\n"
    [flags] = offered(graph_of, text)
    assert edges(graph_of(text, flags)) == edges(graph_of(text, "--set matrix_ids=c,a,b")) == {"a-c", "a-b"}
    assert edges(graph_of(text, readings="time,2,0,1\n1,1,2,3\n")) == {"0-1", "1-2"}
    assert len(offered(graph_of, text, readings="time,1,2,3\n1,1,2,3\n")) == 2
    with pytest.raises(InputError, match="a column for each"):
        graph_of(text, flags, readings="time,sensor,value\n1,a,1\n1,b,1\n1,c,1\n")


@pytest.mark.parametrize("text", ["7,50.5,4.0\n8,51.5,4.0\n", "a 50,5 4,0\nb 51,5 4,0\n", "a;50,5;4,0\nb;51,5;4,0\n"])
def test_coordinates_with_no_header_may_be_degrees_or_not(text, graph_of):
    found = [graph_of(text, flags, "coordinates").points[:, 1] for flags in offered(graph_of, text, key="coordinates")]
    np.testing.assert_array_equal(found, [[50.5, 51.5], [4, 4], [4, 4]])


def test_coordinates_under_other_names(graph_of):
    text = "mote x_location y_location\n1 200.5 100\n2 0 1\n"
    assert offered(graph_of, text, key="coordinates") == ["--set x_column=x_location --set y_column=y_location"]
    graph = graph_of("n,name,lon_deg,Latitude (N)\n1,a,4,50\n2,b,4,51\n", "--set id_column=name", "coordinates")
    assert graph.vertices == ("a", "b") and graph.points[:, 1].tolist() == [50, 51]


def points(*properties, at=(120, 50), **more):
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [at[0], at[1] + n, 9]}, "properties": each}
        for n, each in enumerate(properties)
    ]
    pipe = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}, "properties": None}
    return json.dumps({"type": "FeatureCollection", "features": [*features, pipe], **more}, indent=1)


@pytest.mark.parametrize("key", ["graph", "coordinates"])
def test_geojson_has_the_longitude_first(key, graph_of, caplog):
    graph = graph_of(points({"name": "x", "Sensor_ID": 7}, {"name": "y", "Sensor_ID": 8.0}), key=key)
    assert graph.vertices == ("7", "8") and graph.points[:, 1].tolist() == [50, 51]
    assert "1 features are no points" in caplog.text


def test_geojson_that_leaves_something_open(graph_of):
    text = points({"code": "a", "name": "x", "kind": 1}, {"code": "b", "name": "y", "kind": 1})
    assert [graph_of(text, flags).vertices for flags in offered(graph_of, text)] == [("a", "b"), ("x", "y")]
    with pytest.raises(InputError, match="'1' is empty or listed twice"):
        graph_of(text, "--set id_column=kind")
    with pytest.raises(InputError, match=r"not \[longitude, latitude\]"):
        graph_of(points({"id": 1}, at=(50, 120)))
    projected = points({"id": 1}, {"id": 2}, at=(5e5, 6e6), crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32631"}})
    assert graph_of(projected).points.tolist() == [[5e5, 6e6], [5e5, 6e6 + 1]]


def test_a_node_and_a_link_may_share_an_id(graph_of, tmp_path):
    network = NETWORK.replace("P4 J3", "J1 J3")

    def placed(table):
        (tmp_path / "places.csv").write_text(table)
        graph = graph_of(network, f"--set sensors={tmp_path / 'places.csv'}", name="town.inp")
        return graph.points[:, 0].tolist()

    assert placed("sensor,link\na,J1\nb,P1\n") == [90.5, 0.5]
    assert placed("sensor,node,pipe\na,J1,\nb,,J1\n") == [1, 90.5]
    with pytest.raises(InputError, match="'J2', which is no link"):
        placed("sensor,link\na,J2\n")
    for sensors in (["F_J1", "J2"], {"a": "J1"}):
        with pytest.raises(InputError, match="both a node and a link"):
            read_graph(tmp_path / "town.inp", sensors=sensors)
