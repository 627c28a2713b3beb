import networkx as nx
import numpy as np
import pytest
from scipy import sparse, stats

from bytewax_graphcpd import Graph, InputError, configure, fit, run
from bytewax_graphcpd.detectors.gfss import filtered_noise
from bytewax_graphcpd.detectors.gfss.chisquare import weighted_chisquare_limits
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.steps.arma import ArmaFilter
from bytewax_graphcpd.steps.ewma import DualEwma
from tests.support import dense, scenes

DESIGN = ArmaFilter.design()


def noise(ticks, size, seed=0):
    return np.random.default_rng(seed).normal(size=(ticks, size))


@pytest.mark.parametrize("statistic", ["coherent", "independent"])
def test_scores_match_the_dense_formulas(statistic):
    graph, sigma = scenes.awkward(), np.linspace(0.1, 30, 23)
    white = scenes.shifted() - 50
    model = configure(graph, "dagfss", sigma=sigma, mean=7, alpha=0.01, statistic=statistic, tolerance=1e-10)
    regions = dense.neighbourhoods(graph) if statistic == "coherent" else np.eye(23)
    expected = dense.dagfss_scores(graph, DESIGN, white, 0.01, regions)
    np.testing.assert_allclose(run(model, 7 + sigma * white).scores, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["norm", "central", "gfss", "agfss"])
def test_quadratic_statistics_match_the_dense_formulas_and_a_sampled_threshold(name):
    graph, values = nx.barbell_graph(6, 3), noise(200, 15)
    shift = dense.laplacian(graph) - np.eye(15)
    if name in ("norm", "central"):
        model = configure(graph, "dagfss", sigma=1, mean=0, alpha=0.03, statistic=name, tolerance=1e-10)
        signal = dense.fast_less_slow(dense.arma(shift, DESIGN.numerator, DESIGN.denominator, values))
        covariance = dense.covariance(shift, DESIGN.numerator, DESIGN.denominator)
    else:
        fixed_level = {"settle": "never"} if name == "gfss" else {}
        model, g = configure(graph, name, sigma=1, mean=0, alpha=0.03, **fixed_level), dense.gfss_filter(graph)
        signal, covariance = values @ g, g @ g
        if name == "agfss":
            signal = dense.fast_less_slow(signal)
            covariance *= (dense.fast_less_slow(np.eye(3000, 1)) ** 2).sum()
    sample = np.random.default_rng(1).multivariate_normal(np.zeros(15), covariance, 1_000_000)
    scores, regions = run(model, values).scores, dense.neighbourhoods(graph)
    if name == "norm":
        expected = signal**2 @ regions / np.quantile(sample**2 @ regions, 1 - 0.03 / 15, axis=0)
    else:
        scores = scores.max(axis=1)
        expected = np.linalg.norm(signal, axis=1) / np.quantile(np.linalg.norm(sample, axis=1), 0.97)
    # The sampled quantile is good to about 0.5%, and the saddlepoint to about 1.5%.
    np.testing.assert_allclose(scores, expected, rtol=0.025)
    np.testing.assert_allclose(scores / scores[-1], expected / expected[-1], rtol=1e-6)


@pytest.mark.parametrize("freedom", [1, 3, 50])
def test_saddlepoint_limits_match_the_chi_square(freedom):
    levels = [0.7, 0.05, 1e-4, 1e-10]
    limits = weighted_chisquare_limits(np.full((1, freedom), 2.0), levels)[0]
    np.testing.assert_allclose(stats.chi2.sf(limits / 2, freedom), levels, rtol=0.1)


@pytest.mark.parametrize("graph", [scenes.geometric(900, 0.06), nx.barabasi_albert_graph(900, 3, seed=0)])
@pytest.mark.parametrize("walks", [3e9, 3e5])
def test_the_sparse_path_for_large_graphs_is_close_to_exact(graph, walks, monkeypatch):
    graph = Graph.from_networkx(graph)

    def measures():
        null = filtered_noise.FilteredNoise(matrices.shift(graph), DESIGN.taps(), DualEwma(0.01, 0.1))
        around, alone = matrices.neighbourhoods(graph), sparse.eye_array(900, format="csr")
        return (
            null.deviations(around),
            null.deviations(alone),
            null.norm_limits([1e-4]),
            null.energy_limits(around, [1e-6]),
        )

    exact = measures()
    monkeypatch.setattr(filtered_noise, "_EXACT_SIZE", 0)
    monkeypatch.setattr(filtered_noise, "_MOST_WALKS", walks)
    monkeypatch.setattr(filtered_noise, "_MOST_WALKS_PER_LINK", 0)
    # Energy is a square, and its limit leans on correlations that the sparse root only approximates.
    tolerances = (0.02, 0.02, 0.01, 0.1) if walks == 3e9 else (0.03, 0.03, 0.01)
    for estimate, truth, tolerance in zip(measures(), exact, tolerances, strict=False):
        np.testing.assert_allclose(estimate, truth, rtol=tolerance)


def share_flagged(graph, values):
    scores = run(configure(graph, "dagfss", sigma=1, alpha=0.01), values).scores
    assert np.isfinite(scores[200:]).any(axis=1).all()
    return (scores[200:] >= 1).any(axis=1).mean()


@pytest.mark.parametrize("name", ["community", "grid", "geometric"])
@pytest.mark.slow
def test_false_flags_come_at_about_alpha(name, request):
    if name == "community":
        graph = nx.read_graphml(request.getfixturevalue("data") / "community250/graph.graphml")
    else:
        graph = nx.grid_2d_graph(12, 12) if name == "grid" else scenes.geometric(150, 0.13)
    # Bonferroni makes alpha an upper bound, and correlated neighbours pull the share below it.
    # Flags come in runs, so about 1,000 independent ones put the sampling error near 4%.
    assert 0.004 <= share_flagged(graph, noise(200_200, len(graph))) <= 0.012


@pytest.mark.parametrize("fault", ["missing", "silent", "never"])
def test_missing_readings_raise_no_flags(fault):
    values = 101_325 + noise(60_000, 64)
    if fault == "missing":
        values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    else:
        values[5000 if fault == "silent" else 0 :, 27] = np.nan
    assert share_flagged(nx.grid_2d_graph(8, 8), values) <= 0.012


def test_a_hole_after_an_old_shift_is_not_a_return_to_the_old_level():
    values = noise(3000, 12)
    values[300:, 4] += 100
    values[2000::7, 4] = np.nan
    assert run(configure(nx.cycle_graph(12), "dagfss", sigma=1, alpha=1e-6), values).scores[1900:].max() < 1


def test_start_up_at_a_high_level_is_no_worse_than_any_later_time():
    model = configure(nx.grid_2d_graph(6, 6), "dagfss", sigma=1, alpha=0.01)
    scores = np.array([run(model, 101_325 + 50 * np.arange(36) + noise(300, 36, seed)).scores for seed in range(300)])
    assert np.isnan(scores[:, :100]).all()
    # 60,000 ticks hold about 300 runs of flags, for a sampling error near 8%.
    assert (scores[:, 100:] >= 1).any(axis=2).mean() <= 0.012


def test_a_sensor_that_starts_late_warms_up_alone():
    values = 101_325 + noise(900, 12)
    values[:500, 3] = np.nan
    result = run(configure(nx.cycle_graph(12), "dagfss", sigma=1, alpha=1e-6), values)
    assert np.isnan(result.scores).sum(axis=0).tolist() == [100] * 3 + [600] + [100] * 8
    assert [(event["type"], event["time"]) for event in result.events] == [("silent", 29), ("silent", 500)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detector": "dagfs"}, "did you mean 'dagfss'"),
        ({"slow_rat": 0.1}, "did you mean 'slow_rate'"),
        ({"statistic": "sum"}, "choose from central"),
        ({"slow_rate": 0.5}, "slow_rate < fast_rate"),
        ({"alpha": 2}, "alpha cannot be 2"),
        ({"sigma": 0}, "above zero"),
        ({"sigma": [1, 2]}, "each of the 3 vertices"),
        ({"sigma": {0: 1}}, "no value for vertex '1'"),
        ({"false_alarm_every": "30d"}, "tick length"),
        ({"false_alarm_every": 1}, "more than one tick"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        configure(nx.path_graph(3), **{"detector": "dagfss", "sigma": 1, **options})


def test_a_dense_detector_refuses_a_large_graph():
    with pytest.raises(InputError, match="use dagfss"):
        configure(nx.path_graph(5000), "agfss", sigma=1)
    with pytest.raises(InputError, match="use dagfss"):
        fit(np.empty((0, 5000)), nx.path_graph(5000), "gfss")
