import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from bytewax_graphcpd import Graph, InputError, Sharding
from bytewax_graphcpd.connectors import read_coordinates, read_graph
from bytewax_graphcpd.graph import matrices
from tests.support import dense, scenes


def test_every_way_in_gives_the_same_graph(tmp_path):
    original = scenes.awkward()
    nx.write_graphml(original.to_directed(), tmp_path / "g.graphml")
    for graph in [
        Graph.from_networkx(original),
        Graph.from_networkx(nx.MultiDiGraph(original)),
        Graph.from_matrix(sparse.triu(nx.to_scipy_sparse_array(original))),
        read_graph(tmp_path / "g.graphml"),
        read_graph(scenes.write_edges(tmp_path / "g.csv", original)),
    ]:
        assert graph.vertices == tuple(map(str, original))
        np.testing.assert_array_equal(graph.weights.toarray(), nx.to_numpy_array(original))


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7), st.floats(0.01, 100)), max_size=30))
def test_shift_is_the_normalised_laplacian_less_the_identity(edges):
    simple = nx.empty_graph(8)
    simple.add_weighted_edges_from(edge for edge in sorted(edges, key=lambda edge: edge[2]) if edge[0] != edge[1])
    graph = Graph.from_edges(edges, range(8))
    np.testing.assert_allclose(matrices.shift(graph).toarray(), dense.laplacian(simple) - np.eye(8), atol=1e-12)
    np.testing.assert_array_equal(matrices.neighbourhoods(graph).toarray(), dense.neighbourhoods(simple))


def test_the_papers_graph_counts_each_edge_once(data):
    graph = read_graph(data / "community250/graph.graphml")
    assert (len(graph), graph.weights.sum() / 2) == (250, 1254)


def haversine(a, b):
    (lat_a, lon_a), (lat_b, lon_b) = np.radians(a), np.radians(b)
    return math.sin((lat_a - lat_b) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_a - lon_b) / 2) ** 2


def test_geographic_neighbours_follow_great_circles_over_the_date_line():
    random = np.random.default_rng(0)
    points = np.column_stack([random.uniform(60, 89, 60), random.uniform(-180, 180, 60)])
    expected = nx.empty_graph(60)
    for a in range(60):
        nearest = sorted(range(60), key=lambda b, a=a: haversine(points[a], points[b]))[1:4]
        expected.add_edges_from(itertools.product([a], nearest))
    graph = Graph.from_coordinates(range(60), points, neighbours=3, geographic=True)
    np.testing.assert_array_equal(graph.weights.toarray() > 0, nx.to_numpy_array(expected) > 0)


@pytest.mark.parametrize("points", [[[0, 0]] * 9, [[0, 0]] * 8 + [[1e6, 0]], [[0, 0], [1, 1]]])
def test_shared_and_remote_places_stay_connected(points):
    assert Graph.from_coordinates(range(len(points)), points).weights.sum(axis=1).min() > 0


def test_one_point_is_a_graph():
    assert Graph.from_coordinates(["a"], [[1, 2]]).weights.nnz == 0


def test_shards_are_even_and_cut_few_edges():
    grid = nx.grid_2d_graph(40, 40)
    sharding = Sharding(grid, 4)
    edges = sharding.graph.weights.tocoo()
    # Quartering the square cuts 80 edges, and a random division about 2,340.
    assert (sharding.owner[edges.row] != sharding.owner[edges.col]).sum() / 2 <= 120
    assert all(380 <= len(members) <= 420 for members in sharding.members.values())
    assert Sharding(grid, "4").fingerprint == sharding.fingerprint


@pytest.mark.parametrize("shards", [1, 2, 7, 22, 100, "vertex", "auto"])
@pytest.mark.parametrize("graph", [scenes.awkward(), nx.empty_graph(23)])
def test_each_vertex_is_in_one_shard(graph, shards):
    assert sorted(np.concatenate(list(Sharding(graph, shards).members.values()))) == list(range(23))


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_graph, b"a,b\nb,c\n", "line 1: expected a header with source,target"),
        (read_graph, b"source,target,weight\na,b,1\n\nb,c,-2\n", "line 4: edge 'b' to 'c' has weight '-2'"),
        (read_graph, b"source,target\na,b,1\n", "line 2: 3 cells"),
        (read_graph, b"source,target\n", "no edge"),
        (read_graph, b"source,target\na,\xe9\n", "line 2: this is not UTF-8"),
        (read_graph, b"<graphml><graph>", "not a usable GraphML"),
        (read_coordinates, b"id,lat,lon\na,91,0\n", "line 2: lat is '91'"),
        (read_coordinates, b"id,x,y\na,1,2\na,2,3\n", "line 3: vertex 'a'"),
        (read_coordinates, b"id,east,north\na,1,2\n", "lat,lon or x,y"),
        (read_coordinates, b"x,y\n1,2\n", "the ids first"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, reader, content, message):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.*{message}"):
        reader(tmp_path / "bad")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_matrix(np.ones((2, 3))), "does not fit"),
        (lambda: Graph.from_matrix(-np.ones((2, 2))), "not negative"),
        (lambda: Graph.from_matrix(np.ones((2, 2)), ["a", "a"]), "more than once"),
        (lambda: Graph.from_networkx(nx.Graph([(1, "1")])), "same id"),
        (lambda: Graph.from_edges([]), "no vertices"),
        (lambda: Sharding(nx.path_graph(3), 0), "shards cannot be 0"),
    ],
)
def test_a_bad_graph_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


@given(st.integers(0, 2**32), st.integers(0, 9))
def test_the_strongest_entries_of_each_row_are_kept_and_the_first_of_equals(seed, count):
    dense = np.random.default_rng(seed).integers(4, size=(9, 9)).astype(float)
    kept = matrices.strongest(sparse.csr_array(dense), count).toarray()
    for row in dense:
        row[sorted(range(9), key=lambda column: -row[column])[count:]] = 0
    np.testing.assert_array_equal(kept, dense)
