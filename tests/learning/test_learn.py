"""Graphs learned from readings."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import squareform

from benchmarks.learning import f1, north_and_south
from benchmarks.molene import TRAINED, Month
from benchmarks.smooth_signals import random_weights, smooth_signals
from bytewax_graphcpd import InputError, learn
from bytewax_graphcpd.connectors import read_graph
from bytewax_graphcpd.learning import spectral
from bytewax_graphcpd.learning.selection import scatter_of
from tests.support.running import graphcpd


@cache
def scene():
    weights = random_weights(random := np.random.default_rng(11), 20, "geometric")
    return smooth_signals(random, weights), weights > 0


@pytest.mark.parametrize(
    ("method", "settings"),
    [(None, {}), *((name, {"penalty": penalty}) for name in ("fgl-3sr", "igl-3sr") for penalty in ("l21", "l20"))],
    ids=str,
)
def test_a_planted_graph_is_found(method, settings):
    signals, truth = scene()
    weights = learn(signals, method, **settings).weights.toarray()
    assert (weights >= 0).all() and (weights == weights.T).all() and not weights.diagonal().any()
    # The complete graph scores about 0.5, and one seed strays by 0.1 from the benchmark's 0.9.
    assert f1(weights > 0, truth) > 0.75
    assert method is None or weights.sum() == pytest.approx(20)


def test_the_linear_programme_with_few_constraints_has_the_optimum_of_the_whole():
    import cvxpy

    problem = spectral.Problem(scatter_of(scene()[0]), 0.1, 0, "l21")
    axes, spectrum = problem.start()[0], cvxpy.Variable(19, nonneg=True)
    costs, laplacian = problem.energies(axes), axes @ cvxpy.diag(spectrum) @ axes.T
    valid = [cvxpy.upper_tri(laplacian) <= 0, cvxpy.trace(laplacian) == 20]
    ours = spectral._cheapest_spectrum(costs, spectral._weights_per_eigenvalue(axes))
    assert costs @ ours == pytest.approx(cvxpy.Problem(cvxpy.Minimize(costs @ spectrum), valid).solve(), rel=1e-4)


def test_holes_a_spike_and_a_dead_sensor_do_little_harm():
    signals, truth = scene()
    spoiled = np.where(np.random.default_rng(0).random(signals.shape) < 0.05, np.nan, signals)
    spoiled[5, 3] = 1e6
    weights = learn(np.column_stack([spoiled, np.ones(len(signals))])).weights.toarray()
    assert not weights[20].any() and f1(weights[:20, :20] > 0, truth) > 0.7


def test_a_stated_number_of_edges_is_kept():
    assert np.count_nonzero(squareform(learn(scene()[0], "fgl-3sr", edges=30).weights.toarray())) == 30


def test_molene_splits_north_from_south(data):
    month = Month()
    share, smaller = north_and_south(learn(month.values[:TRAINED]), month.places[:, 0])
    # Halves at random put about 20 of the 32 on their side.
    assert share >= 28 / 32 and smaller >= 10


@pytest.mark.parametrize(
    ("shape", "method", "settings", "message"),
    [
        ((30, 151), "fgl-3sr", {}, "up to 150 sensors, not 151: use smoothness"),
        ((5, 4), None, {}, "at least 20"),
        ((30, 4), "igl3sr", {}, "did you mean 'igl-3sr'"),
        ((30, 4), None, {"degre": 3}, "did you mean 'degree'"),
        ((30, 4), None, {}, "two sensors whose readings vary"),
    ],
)
def test_refusals_name_the_cause(shape, method, settings, message):
    with pytest.raises(InputError, match=message):
        learn(np.zeros(shape), method, **settings)


def test_the_command_writes_the_same_graph_for_fit_to_read(tmp_path):
    signals, names = scene()[0], ["=1+1", *(f"s{number:02}" for number in range(1, 20))]
    header = ",".join(["time", *names])
    np.savetxt(tmp_path / "in.csv", np.c_[np.arange(len(signals)), signals], delimiter=",", header=header, comments="")
    graphcpd("learn", tmp_path / "in.csv", "--out", tmp_path / "edges.csv")
    written, expected = read_graph(tmp_path / "edges.csv"), learn(signals, vertices=names).weights.toarray()
    order = [written.index[name] for name in names]
    np.testing.assert_allclose(written.weights.toarray()[np.ix_(order, order)], expected, rtol=1e-4)
    assert "\n=1+1" not in (tmp_path / "edges.csv").read_text()
    graphcpd("fit", tmp_path / "in.csv", "--graph", tmp_path / "edges.csv", "--out", tmp_path / "model")
