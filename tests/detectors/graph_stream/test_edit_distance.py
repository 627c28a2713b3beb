"""The edit distance and the other embeddings, against networkx and dense formulas."""

import math
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.graph_streams import dataset, paper_distance, plain_costs, stars
from bytewax_graphcpd import InputError
from bytewax_graphcpd.detectors.graph_stream.costs import Costs
from bytewax_graphcpd.detectors.graph_stream.edit_distance import EditDistance
from bytewax_graphcpd.detectors.graph_stream.embeddings import ByEditDistance, ByFeature, frobenius, k_centres
from bytewax_graphcpd.records.attributed import Attributed, from_networkx


def parsed(graph):
    return Attributed.parse(from_networkx(graph))


@st.composite
def small_graphs(draw, directed):
    graph = nx.DiGraph() if directed else nx.Graph()
    labels = st.fixed_dictionaries({}, optional={"kind": st.sampled_from("ab"), "x": st.sampled_from([0, 0.4, 3])})
    for node in range(draw(st.integers(0, 4))):
        graph.add_node(node, **draw(labels))
    for a, b in nx.complete_graph(len(graph), type(graph)).edges:
        if draw(st.booleans()):
            graph.add_edge(a, b, **draw(labels))
    return graph


def substitution(a, b):
    apart = abs(a["x"] - b["x"]) if "x" in a and "x" in b else ("x" in a) != ("x" in b)
    return apart + (a.get("kind") != b.get("kind"))


def distance(first, second):
    costs = Costs(1.0, {"x": 1.0}, ["kind"])
    return ByEditDistance(EditDistance(first.is_directed(), costs, costs), [parsed(second)])([parsed(first)])[0, 0]


def exact_distance(first, second):
    """By trying every matching."""

    def saved(image):
        nodes = [(first.nodes[a], second.nodes[b]) for a, b in enumerate(image) if b is not None]
        edges = [(own, second.get_edge_data(image[a], image[b])) for a, b, own in first.edges(data=True)]
        return sum(max(2 - substitution(a, b), 0) for a, b in nodes + edges if b is not None)

    images = set(permutations([*second, *[None] * len(first)], len(first)))
    return sum(len(graph) + graph.size() for graph in (first, second)) - max(map(saved, images))


@pytest.mark.parametrize("directed", [False, True])
@given(st.data())
@settings(max_examples=100)
def test_it_is_never_below_the_exact_distance_and_zero_from_itself(directed, data):
    first, second = (data.draw(small_graphs(directed)) for _ in range(2))
    ours = distance(first, second) + 1e-8
    assert ours >= exact_distance(first, second) and distance(first, first) == 0
    # networkx misses a matching in which a substitution costs as much as a deletion and an insertion.
    costs = dict.fromkeys(["node_subst_cost", "edge_subst_cost"], lambda a, b: min(substitution(a, b), 2 - 1e-9))
    assert ours >= nx.graph_edit_distance(first, second, **costs)


def test_it_is_exact_where_labels_tell_the_nodes_apart():
    first = nx.path_graph(4)
    nx.set_node_attributes(first, {0: 0, 1: 10, 2: 20, 3: 30}, "x")
    second = first.copy()
    second.nodes[1]["x"] += 0.25
    second.add_edge(3, "new")
    assert distance(first, second) == distance(second, first) == 2.25


def test_molecules_are_zero_from_themselves_and_cost_what_plain_python_says(data):
    graphs, measure = dataset("aids")[1][::40], paper_distance("aids")
    among = ByEditDistance(measure, graphs)(graphs)
    assert not among.diagonal().any() and np.median(among) > 10
    np.testing.assert_array_equal(among[7:8], ByEditDistance(measure, graphs)(graphs[7:8]))
    for graph in graphs[:10]:
        ours = measure.matching_costs(measure.bundle([graph]), measure.bundle(graphs[-1:]))
        np.testing.assert_allclose(np.sort(ours, None), np.sort(plain_costs(stars(graph), stars(graphs[-1])), None))


def test_the_order_of_the_nodes_does_not_matter():
    random = np.random.default_rng(0)
    for seed in range(20):
        graph, other, shuffled = nx.gnp_random_graph(8, 0.4, seed), nx.gnp_random_graph(7, 0.4, 99), nx.Graph()
        nx.set_node_attributes(graph, dict(enumerate(random.random(8).tolist())), "x")
        shuffled.add_nodes_from((node, graph.nodes[node]) for node in random.permutation(8).tolist())
        shuffled.add_edges_from(graph.edges)
        assert distance(graph, other) == distance(shuffled, other) and distance(graph, shuffled) == 0


def test_costs_are_inferred_or_stated():
    items = [{"kind": "a", "ms": 100, "code": 1}, {"ms": 300, "code": 2}]
    assert Costs.inferred(items, 1, None, "node") == Costs(1, {"code": 1, "ms": 100}, ["kind"])
    assert Costs.inferred(items, 2, "ms:5, code:category", "node") == Costs(2, {"ms": 5}, ["code"])
    with pytest.raises(InputError, match="did you mean 'kind'"):
        Costs.inferred(items, 1, "kinds", "node")


def test_features_and_the_distance_between_identified_graphs_match_networkx():
    graphs = [nx.gnp_random_graph(9, 0.4, seed) for seed in range(5)]
    ours, matrices = list(map(parsed, graphs)), list(map(nx.to_numpy_array, graphs))
    np.testing.assert_allclose(ByFeature("density")(ours)[:, 0], list(map(nx.density, graphs)))
    gaps = [np.diff(nx.laplacian_spectrum(graph))[-1] for graph in graphs]
    np.testing.assert_allclose(ByFeature("spectral-gap")(ours)[:, 0], gaps, atol=1e-8)
    np.testing.assert_allclose(frobenius(ours, ours), [[np.linalg.norm(a - b) for b in matrices] for a in matrices])


def test_prototypes_cover_each_cluster_and_skip_copies():
    points = np.array([0, 1, 2, 50, 51, 52, 100, 101, 102, 102, 102.0])
    distances, random = np.abs(np.subtract.outer(points, points)), np.random.default_rng(0)
    assert sorted(points[k_centres(distances, 3, random)]) == [1, 51, 101]
    assert len(k_centres(distances, 11, random)) == 9


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([], "lists of 'nodes' and 'edges'"),
        ({"nodes": [1]}, "an object with an 'id'"),
        ({"nodes": [{"id": 1}, {"id": "1"}]}, "the same id"),
        ({"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}, "are ids of nodes"),
        ({"nodes": [{"id": 1, "x": math.inf}]}, "not a finite number"),
    ],
)
def test_a_broken_graph_says_what_is_wrong(graph, message):
    with pytest.raises(InputError, match=message):
        Attributed.parse(graph)
