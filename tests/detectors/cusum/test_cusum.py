import logging

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from benchmarks import chen
from bytewax_graphcpd import configure, fit, run
from tests.support import scenes

FIXED = {"mean": 0, "settle": "never", "threshold": 1e6}


def page(scores):
    sums = [np.zeros_like(scores[0])]
    for score in scores:
        sums.append(np.maximum(sums[-1] + score, 0))
    return np.array(sums[1:])


@pytest.mark.parametrize(("band", "sigma"), [(0, 0.2), (5, 0.2), (0, np.linspace(0.1, 0.3, 20))])
def test_cusum_matches_its_formula(band, sigma):
    graph, values = nx.gnp_random_graph(20, 0.3, seed=1), 0.21 * np.random.default_rng(0).normal(size=(300, 20))
    smooth, scaled = np.linalg.eigh(nx.laplacian_matrix(graph).toarray())[1][:, :band], values / sigma
    expected = page(((scaled**2).sum(axis=1) - ((scaled @ smooth) ** 2).sum(axis=1)) / 2 - (20 - band) / 2 - 0.7)
    scores = run(configure(graph, "cusum", sigma=sigma, band=band, drift=0.7, **FIXED), values).scores
    np.testing.assert_allclose(scores.max(axis=1) * 1e6, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("graph", "unrolled"), [(nx.gnp_random_graph(60, 0.7, seed=0), True), (scenes.awkward(), False)]
)
def test_consensus_matches_its_recursion(graph, unrolled, caplog):
    weights = np.zeros((len(graph),) * 2)
    for a, b in graph.edges:
        weights[a, b] = weights[b, a] = 1 / (1 + max(graph.degree[a], graph.degree[b]))
    weights += np.diag(1 - weights.sum(axis=1))
    values = np.random.default_rng(0).normal(size=(200, len(graph)))
    expected = [np.zeros(len(graph))]
    for step in np.diff(page(values**2 / 2 - 0.5 - 0.05), axis=0, prepend=0):
        expected.append(weights @ (expected[-1] + step))
    with caplog.at_level(logging.INFO):
        model = configure(graph, "consensus-cusum", sigma=1, drift=0.05, **FIXED)
    assert ("one key for each component" not in caplog.text) == unrolled
    np.testing.assert_allclose(run(model, values).scores * 1e6, np.maximum(expected[1:], 0), atol=1e-5)


def test_chens_experiment():
    thresholds = np.arange(40, 121, 20)
    lengths, delays, formula = chen.experiment("cusum", {"drift": chen.DRIFT}, thresholds, runs=60, ticks=4000)
    # Sixty runs give each log run length to about 0.13, over a range of 3.5.
    assert stats.linregress(thresholds, np.log(lengths)).rvalue ** 2 > 0.97
    assert stats.linregress(thresholds, delays).rvalue ** 2 > 0.99
    assert delays[-1] == pytest.approx(formula[-1], rel=0.2)


@pytest.mark.parametrize("detector", ["cusum", "consensus-cusum", "gfss"])
@pytest.mark.parametrize("ends", [300, 1500])
def test_an_incident_closes_when_its_change_ends_or_becomes_normal(detector, ends):
    values = np.random.default_rng(0).normal(size=(3500, 25))
    model = fit(values[:2000], nx.grid_2d_graph(5, 5), detector, false_alarm_every=100_000)
    values[2200 : 2000 + ends, [6, 7, 11, 12]] += 5
    values[3400:, [22, 23, 24]] -= 6
    first, closed, second = [event for event in run(model, values[2000:]).events if event["state"] != "update"][:3]
    assert 200 <= first["time"] <= 210 and closed["state"] == "close" and 1400 <= second["time"] <= 1410
    assert min(ends, 450) < closed["time"] < min(ends, 520) + 250
