"""Graphs as networkx itself writes them, and formats that are refused by name."""

import json

import networkx as nx
import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import read_graph

GRAPH = nx.Graph([("pump é", "tank 1", {"weight": 2.5}), ("tank 1", "7", {"weight": 1.0})])
GRAPH.add_node("alone")
WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "net": nx.write_pajek,
    "json": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph))),
    "indented": lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph), indent=2)),
}


def edges_of(graph):
    entries = graph.weights.todok().items()
    return {frozenset([graph.vertices[a], graph.vertices[b]]): weight for (a, b), weight in entries}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_graph_whatever_the_files_name(name, kind, tmp_path):
    WRITERS[name](kind(GRAPH), path := tmp_path / "graph")
    graph = read_graph(path)
    assert graph.vertices == tuple(GRAPH)
    assert edges_of(graph) == {frozenset(ends): weight for *ends, weight in GRAPH.edges(data="weight")}


@pytest.mark.parametrize(
    "text",
    [
        '# A comment\nCreator "x"\ngraph\n[ node [ id 1 label "a" ] node [ id 2 label "b" ] '
        "edge [ source 1 target 2 ] edge [ source 2 target 1 ] ]",
        '% A comment\r\n*Vertices 2\r\n1 "a"\r\n2 "b"\r\n\r\n*Arcs\r\n1 2\r\n',
        '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 0, "target": 1}]}',
        '<gexf xmlns="http://www.gexf.net/1.2draft"><graph><nodes><node id="0" label="a"/><node id="1" label="b"/>'
        '</nodes><edges><edge source="0" target="1"/></edges></graph></gexf>',
    ],
)
def test_other_programs_name_a_node_by_its_label(text, tmp_path):
    (path := tmp_path / "graph").write_bytes(text.encode())
    assert edges_of(read_graph(path)) == {frozenset("ab"): 1}


@pytest.mark.parametrize(
    ("name", "text", "says"),
    [
        ("g", "// Pipes\nstrict digraph G {\na -> b;\n}", "is DOT, which is not read"),
        ("g.sif", "a pipe b\nb pipe c", "is SIF"),
        ("g", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1", "is Matrix Market"),
        ("g", "graph [ node [ id 1 ", "not a usable GML graph"),
        ("g", '{"nodes": [{"id": "a"}], "edges": [{"source": "a", "target": "b"}]}', "'b', which is no node"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(name, text, says, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=says):
        read_graph(tmp_path / name)
