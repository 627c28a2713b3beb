"""The baseline goes on learning, and each learning step agrees with a plain computation of the same thing."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import faults, noises
from bytewax_graphcpd import Graph, fit, run
from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.profile import Profile
from bytewax_graphcpd.baseline.systems import solve_each
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.model.sharded.freezing import freeze
from bytewax_graphcpd.steps.chain import Block, LocalChain

RING = Graph.from_networkx(nx.cycle_graph(12))
ON_BASELINE = ["scan", "dagfss", "agfss", "gfss", "cusum", "consensus-cusum"]


def learned_from(model, values, first_tick=0):
    chain = LocalChain(model.stages(), np.arange(values.shape[1]))
    for piece in Block(first_tick + np.arange(len(values)), {"value": values}, Clock()).pieces():
        chain.push(piece)
    return chain


def share_flagged(model, values, last):
    return (run(model, values).scores[-last:].max(axis=1) >= 1).mean()


@pytest.mark.parametrize("detector", ON_BASELINE)
def test_noise_that_has_tripled_for_good_is_learned_unless_the_model_is_fixed(detector):
    values = noises.white(np.random.default_rng(0), RING, 5000)
    values[2200:, 3:7] *= 3
    adapting, fixed = (fit(values[:2000], RING, detector, false_alarm_every=2000, adapt=each) for each in (True, False))
    # One false incident is within the budget, and a CUSUM's may last for most of a hundred ticks.
    assert share_flagged(adapting, values[2000:], 1000) < 0.1 < share_flagged(fixed, values[2000:], 1000)


def test_the_noise_scale_finds_each_sensors_new_deviation():
    values, factors = noises.white(np.random.default_rng(0), RING, 6000), np.geomspace(0.5, 4, 12)
    model = fit(values[:2000], RING)
    known = learned_from(model, values[2000:] * factors).knowledge()
    # Its memory of 400 ticks measures a size to 3%, and the floor under small sizes adds a few more.
    np.testing.assert_allclose(known["Noise.size"] / model.baseline.noise.usual, factors, rtol=0.15)


def test_a_relation_that_drifts_is_followed_to_its_least_squares_weight():
    random = np.random.default_rng(0)
    values = random.normal(size=(12_000, 2))
    values[:, 1] = np.interp(np.arange(12_000), [2000, 6000], [1, 2]) * values[:, 0] + 0.3 * values[:, 1]
    model = fit(values[:2000], nx.path_graph(2))
    weight = learned_from(model, values[2000:]).knowledge()["PeerCurves.weights"][1, 0]
    first, second = model.baseline.units.deviation
    assert weight * second / first == pytest.approx(np.polyfit(*values[-3000:].T, 1)[0], abs=0.04)


@pytest.mark.parametrize("noise", [noises.white, noises.correlated])
def test_an_incident_teaches_nothing(noise):
    values = noise(np.random.default_rng(0), RING, 2600)
    model, faulty = fit(values[:2000], RING), values[2000:].copy()
    faulty[256:512, 4] = 8 + 3 * np.random.default_rng(1).normal(size=256)
    clean, after = (learned_from(model, each).knowledge() for each in (values[2000:], faulty))
    for name in clean.keys() & {"Noise.size", "PeerCurves.weights"}:
        # The two differ only by the 256 ordinary ticks that one of them learned from.
        np.testing.assert_allclose(after[name][4], clean[name][4], atol=0.06)


def test_a_profile_is_the_mean_of_each_hour_where_that_is_clear_and_nothing_where_there_is_no_shape():
    random = np.random.default_rng(0)
    values, shape = random.normal(size=(24 * 28, 2)), 20 * random.normal(size=24)
    values[:, 0] += np.tile(shape - shape.mean(), 28)
    _, shapes = Profile.fitted(Block(np.arange(len(values)), {"value": values}, Clock()), Calendar(24), True)
    others = values[24:, 0].reshape(27, 24).mean(axis=0)
    assert np.abs(shapes[:24, 0] - others).mean() < 0.3
    # Plain means of each hour of the week would add a third to the variance.
    assert shapes[:, 1].var() < 0.03


def test_a_weekly_shape_that_the_history_did_not_show_is_learned_later():
    times, values = faults.load(0, faults.HOUR, days=100, weekend=0.3)
    # The history is Monday to Friday.
    adapting, fixed = (fit(values[:120], times=times[:120], adapt=each) for each in (True, False))
    flagged = [
        (run(each, values[120:], times=times[120:]).scores[-672:] >= 1).any(axis=1).mean() for each in (adapting, fixed)
    ]
    assert flagged[0] < 0.02 < 0.15 < flagged[1]


def test_noise_is_learned_by_the_time_of_day():
    times = np.datetime64("2025-01-06T00") + np.arange(24 * 40)
    values = noises.white(np.random.default_rng(0), RING, len(times)) * np.tile([0.2] * 6 + [1.0] * 18, 40)[:, None]
    values[24 * 35 + 2, 5] += 2
    values[24 * 37 + 14, 5] += 2
    scores = run(fit(values[:672], RING, times=times[:672]), values[672:], times=times[672:]).scores
    assert scores[24 * 7 + 2, 5] > 1 > scores[24 * 9 + 14, 5]


@pytest.mark.parametrize("settings", [{"alpha": 0.001, "baseline": "full"}, {"detector": "cusum", "threshold": 30}])
def test_a_stated_threshold_keeps_a_model_fixed(settings):
    values = noises.correlated(np.random.default_rng(0), RING, 1500)
    model = fit(values[:1000], RING, **settings)
    assert not model.rules.adapts
    known, fitted = learned_from(model, values[1000:]).knowledge(), model.baseline.stored()
    assert "PeerCurves.weights" in known
    assert all(np.array_equal(known[name], fitted[name]) for name in known.keys() - {"Level.levels"})


@pytest.fixture(scope="module")
def seasonal():
    random = np.random.default_rng(0)
    values = noises.correlated(random, RING, 3000) + 3 * np.sin(np.arange(3000) * np.pi / 12)[:, None]
    values[1100:1180, 2:5] += 6
    values[random.random(values.shape) < 0.01] = np.nan
    return fit(values[:1000], RING), values[1000:]


@settings(max_examples=10)
@given(st.lists(st.integers(1, 399), max_size=20))
def test_where_blocks_are_cut_changes_nothing_that_is_learned(seasonal, cuts):
    model, values = seasonal
    chain, block = (
        LocalChain(model.stages(), np.arange(12)),
        Block(np.arange(1000, 1400), {"value": values[:400]}, Clock()),
    )
    for start, stop in itertools.pairwise(sorted({0, *cuts, 400})):
        chain.push(block.rows(slice(start, stop)))
    whole = learned_from(model, values[:400], 1000).knowledge()
    assert {"Profile.means", "PeerCurves.weights", "Noise.hourly", "mean_tail_0"} <= whole.keys()
    for name, array in chain.knowledge().items():
        np.testing.assert_allclose(array, whole[name], atol=1e-7, err_msg=name)


def test_state_does_not_grow(seasonal):
    model, values = seasonal
    short, long = (freeze(learned_from(model, values[:ticks], 1000).states) for ticks in (200, 2000))

    def size(value):
        if isinstance(value, dict | list | tuple):
            return sum(map(size, value.values() if isinstance(value, dict) else value))
        return len(value) if isinstance(value, bytes) else 1

    assert size(short) == size(long)


@given(st.integers(0, 999), st.integers(1, 9))
def test_solving_all_vertices_at_once_agrees_with_lapack(seed, size):
    random = np.random.default_rng(seed)
    factors, sides = random.normal(size=(5, size, size + 3)), random.normal(size=(5, size))
    matrices = factors @ factors.transpose(0, 2, 1)
    expected = np.linalg.solve(matrices, sides[..., None])[..., 0]
    np.testing.assert_allclose(solve_each(matrices.transpose(1, 2, 0), sides.T).T, expected, rtol=1e-8, atol=1e-10)
