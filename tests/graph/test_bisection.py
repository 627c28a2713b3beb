"""The partitioner for platforms without METIS."""

import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import Graph, Sharding
from bytewax_graphcpd.graph.bisection import bisect
from bytewax_graphcpd.graph.shards import partition
from tests.support import scenes


def cut(graph, labels):
    edges = graph.weights.tocoo()
    return (labels[edges.row] != labels[edges.col]).sum() // 2


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 0.4), st.integers(0, 99))
def test_pieces_of_any_graph_are_even(size, pieces, density, seed):
    graph, pieces = Graph.from_networkx(nx.gnp_random_graph(size, density, seed)), min(pieces, size)
    sizes = np.bincount(bisect(graph.weights, pieces))
    assert len(sizes) == pieces and sizes.sum() == size and np.ptp(sizes) <= 1


@pytest.mark.parametrize(
    ("graph", "pieces", "fewest"),
    [
        (nx.path_graph(70), 7, 6),
        (nx.ring_of_cliques(8, 6), 4, 4),
        (nx.disjoint_union_all([nx.cycle_graph(9)] * 6), 3, 0),
    ],
)
def test_it_finds_a_cut_that_is_plainly_the_best(graph, pieces, fewest):
    graph = Graph.from_networkx(graph)
    assert cut(graph, bisect(graph.weights, pieces)) == fewest


@pytest.mark.parametrize("pieces", [3, 50])
@pytest.mark.parametrize("graph", [scenes.geometric(800, 0.06), nx.grid_2d_graph(30, 30)], ids=["geometric", "grid"])
def test_it_cuts_about_as_few_edges_as_metis(graph, pieces):
    pytest.importorskip("pymetis")
    graph = Graph.from_networkx(graph)
    # Values cross between shards in proportion to the cut. A random division cuts from 4 to 50 times what METIS does.
    assert cut(graph, bisect(graph.weights, pieces)) <= 1.5 * cut(graph, partition(graph, pieces))


def test_a_graph_is_sharded_without_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert [len(members) for members in Sharding(nx.grid_2d_graph(10, 10), 4).members.values()] == [25] * 4


def test_very_many_pieces_are_cut_in_two_rounds(monkeypatch):
    pytest.importorskip("pymetis")
    graph = Graph.from_networkx(nx.grid_2d_graph(40, 40))
    at_once = partition(graph, 100)
    monkeypatch.setattr("bytewax_graphcpd.graph.shards._MOST_PIECES", 30)
    sizes = np.bincount(labels := partition(graph, 100))
    assert 96 <= len(sizes) <= 100 and 12 <= sizes.min() <= sizes.max() <= 20
    assert cut(graph, labels) < 1.1 * cut(graph, at_once)
