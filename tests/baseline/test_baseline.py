import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from benchmarks import noises
from benchmarks.common import ON_BASELINE
from bytewax_graphcpd import Graph, InputError, fit, run
from bytewax_graphcpd.baseline.periods import find_frequencies
from bytewax_graphcpd.baseline.tails import to_gaussian

RING = Graph.from_networkx(nx.cycle_graph(16))


def periods_in(values, favoured=()):
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return find_frequencies(np.arange(len(values)), values, list(favoured))[1]


@pytest.mark.parametrize("period", [7, 24, 101, 288, 12.42])
def test_a_period_is_found_exactly(period):
    random = np.random.default_rng(0)
    wave = np.sin(2 * np.pi * np.arange(3000)[:, None] / period + random.uniform(0, 6, 16))
    assert periods_in(wave + noises.autoregressive(random, RING, 3000) / 2)[0] == pytest.approx(period, rel=2e-5)


@pytest.mark.parametrize("noise", [noises.white, noises.autoregressive, noises.correlated, noises.heavy_tailed])
def test_noise_has_no_season(noise):
    # The search is made at a level of about 1%.
    assert sum(bool(periods_in(noise(np.random.default_rng(seed), RING, 1000))) for seed in range(30)) <= 1


def test_a_sharp_season_stays_in_phase_long_after_its_history():
    def readings(ticks, seed):
        return 6.0 * (ticks % 48 < 10)[:, None] + np.random.default_rng(seed).normal(size=(len(ticks), 16))

    model, later = fit(readings(np.arange(3000), 0), RING, false_alarm_every=100_000), np.arange(10**7, 10**7 + 2000)
    assert run(model, readings(later, 1), times=later).events == []
    with pytest.raises(InputError, match="has a season, so pass times"):
        run(model, readings(later, 1))


def test_regressions_recover_a_known_precision_matrix():
    precision = np.eye(16) - 0.45 * nx.to_numpy_array(nx.cycle_graph(16))
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(16), np.linalg.inv(precision), 20_000)
    baseline = fit(signal.lfilter([1], [1, -0.6], shocks, axis=0), RING).baseline
    # A coefficient's standard error is about 0.01.
    np.testing.assert_allclose(baseline.peers.influence().toarray(), np.eye(16) - precision, atol=0.05)
    np.testing.assert_allclose(baseline.innovation.persistence, 0.6, atol=0.05)


def test_with_no_graph_peers_come_from_the_data():
    values = np.random.default_rng(0).normal(size=(2000, 6))
    values[:, 1] += 3 * values[:, 0]
    values[1:, 4] = 1000 * (values[1:, 4] + 2 * values[:-1, 3])
    values[0, 4] = 0
    graph = fit(values, vertices="abcdef").graph
    assert {"".join(graph.vertices[v] for v in edge) for edge in zip(*graph.weights.nonzero(), strict=True)} == {
        "ab",
        "ba",
        "de",
        "ed",
    }


@pytest.mark.parametrize("freedom", [3, 6, 40])
def test_students_t_is_mapped_close_to_the_normal(freedom):
    tails = np.array([0.3, 0.01, 1e-4])
    np.testing.assert_allclose(to_gaussian(stats.t.isf(tails, freedom), freedom), stats.norm.isf(tails), rtol=0.05)


def messy(seed, ticks):
    """Mixed units, and channels that are constant, on/off, coarsely rounded and heavy-tailed, with gaps."""
    random = np.random.default_rng(seed)
    values = noises.correlated(random, RING, ticks)
    values[:, 0], values[:, 1] = 7.1, (noises.autoregressive(random, RING, ticks)[:, 0] > 0.5)
    values[:, 2], values[:, 3] = (0.6 * values[:, 2]).round(), random.standard_t(3, ticks)
    values[:, 4], values[:, 5] = 101_325 + 40 * values[:, 4], 1e-9 * values[:, 5]
    values[random.random(values.shape) < 0.05] = np.nan
    return values


@pytest.mark.parametrize("graph", [RING, None])
def test_a_messy_history_gives_a_quiet_and_sensitive_model(graph):
    history, later = messy(0, 3000), messy(1, 5000)
    history[1000:1200, 9], history[[50, 700, 2500], [8, 10, 12]] = np.nan, [-9999, 1e9, 500]
    model = fit(history, graph, false_alarm_every=5000)
    assert any("Constant" in note and "(0)" in note for note in model.notes)
    later[4900:, 10] += 2.5
    opened = [event for event in run(model, later).events if event["state"] == "open"]
    # One false alarm is expected, and five or more have a chance of 0.4%.
    assert sum(event["time"] < 4900 for event in opened) <= 4
    assert any(4900 <= event["time"] < 4910 and "10" in event["vertices"] for event in opened)


def test_units_make_no_difference():
    history, later, units = messy(0, 1000)[:, 6:], messy(1, 400)[:, 6:], 10.0 ** np.arange(-5, 5)
    graph = nx.path_graph(10)
    scores = run(fit(history, graph), later).scores
    np.testing.assert_allclose(run(fit(history * units, graph), later * units).scores, scores, atol=1e-6)


def test_readings_rounded_more_coarsely_than_the_history_raise_nothing():
    def readings(seed):
        random = np.random.default_rng(seed)
        return 5 + 0.05 * noises.autoregressive(random, RING, 3000)[:, :1] + 0.002 * random.normal(size=(3000, 16))

    assert run(fit(readings(0), RING, false_alarm_every=100_000), readings(1).round(1)).events == []


def test_a_sensor_absent_from_the_history_learns_when_it_arrives():
    values = 20 + 3 * np.random.default_rng(0).normal(size=(1800, 16))
    values[:1000, 5] = np.nan
    values[1700:, 5] += 15
    model = fit(values[:1000], RING, false_alarm_every=100_000)
    assert any("(5) hardly reported" in warning for warning in model.warnings)
    (event,) = [event for event in run(model, values[1000:]).events if event["state"] == "open"]
    assert event["peak"] == "5" and 700 <= event["time"] < 705


def test_a_short_history_says_what_it_cannot_support():
    times = np.datetime64("2024-01-01T00") + np.arange(100)
    warnings = " ".join(
        fit(np.random.default_rng(0).normal(size=(100, 16)), RING, times=times, false_alarm_every="30d").warnings
    )
    assert "cannot confirm a false alarm every 720" in warnings and "a weekly cycle" in warnings
    with pytest.raises(InputError, match="needs at least 10"):
        fit(np.zeros((5, 16)), RING)


@settings(max_examples=100)
@given(
    st.integers(0, 10**6), st.integers(10, 130), st.integers(1, 7), st.sampled_from(sorted(ON_BASELINE)), st.booleans()
)
def test_any_small_history_fits_and_runs_or_is_refused(seed, ticks, size, detector, with_graph):
    random = np.random.default_rng(seed)
    values = messy(seed, 2 * ticks)[:, random.permutation(9)[:size]]
    values[random.random(values.shape) < random.choice([0, 0.3, 0.9], size)] = np.nan
    graph, times = nx.gnp_random_graph(size, 0.4, seed=seed), random.choice([1, 1, 1, 2, 50], 2 * ticks).cumsum()
    with np.errstate(divide="raise", invalid="raise"):
        try:
            model = fit(values[:ticks], graph if with_graph else None, detector, times=times[:ticks], tick=1)
        except InputError as error:
            assert "readings in the history" in str(error) or "for 2 to" in str(error)
            return
        scores = run(model, values[ticks:], times=times[ticks:]).scores
    assert (
        np.isfinite(scores[:, np.isfinite(values[:ticks]).sum(axis=0) >= 10 + ticks // 10]).all()
        or detector != "dagfss"
    )
    assert not np.isinf(scores).any()


def test_a_level_too_slow_for_its_history_is_watched_by_its_jumps():
    values = signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=(6000, 16)), axis=0)[500:]
    values[5400:, 3] += 12
    events = run(fit(values[:500], RING, false_alarm_every=2000), values[500:]).events
    opened = [event["time"] for event in events if event["state"] == "open"]
    # Two or three false ones are expected. Taking the history's spread for the truth gives dozens.
    assert 4900 in opened and len(opened) <= 10
