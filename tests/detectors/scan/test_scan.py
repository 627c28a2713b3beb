"""What `scan` says during and after a change."""

import itertools
import pickle
from functools import cache

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import noises
from bytewax_graphcpd import Graph, configure, fit, run
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.detectors.scan import scan
from bytewax_graphcpd.detectors.scan.search import Search
from bytewax_graphcpd.detectors.scan.windows import MEAN_WINDOWS, MeanShift
from bytewax_graphcpd.model.sharded.freezing import freeze
from bytewax_graphcpd.steps import pipeline, trial
from bytewax_graphcpd.steps.chain import Block, LocalChain
from tests.support.running import validate

GRID = Graph.from_networkx(nx.convert_node_labels_to_integers(nx.grid_2d_graph(10, 10)))
PATCH, CORNER = [33, 34, 43, 44, 45, 54], [88, 89, 98, 99]
each_noise = pytest.mark.parametrize(
    "noise", [noises.white, noises.autoregressive, noises.correlated, noises.heavy_tailed]
)


@cache
def model_of(noise, detector="scan", **options):
    return fit(noise(np.random.default_rng(0), GRID, 3000), GRID, detector, false_alarm_every=10**6, **options)


def readings(noise, ticks=700):
    return noise(np.random.default_rng(1), GRID, ticks)


def incidents(model, values):
    """The last event of each, with the time at which it "opened"."""
    events = run(model, values).events
    opened = {event["incident"]: event["time"] for event in events if event["state"] == "open"}
    return list({event["incident"]: event | {"opened": opened[event["incident"]]} for event in events}.values())


def named(incident):
    return set(map(int, incident["vertices"]))


@each_noise
@pytest.mark.parametrize("shift", [4, -4])
def test_a_shift_is_one_located_incident_that_closes_when_it_ends(noise, shift):
    values = readings(noise)
    values[200:300, PATCH] += shift
    (incident,) = incidents(model_of(noise), values)
    # Under heavy tails, one tick counts for less.
    assert 200 <= incident["opened"] <= 202 + (noise is noises.heavy_tailed)
    assert 198 <= incident["onset"] <= 201 and 300 < incident["time"] <= 335
    assert (incident["direction"], incident["reason"]) == ("up" if shift > 0 else "down", "recovered")
    # Slow noise can hold one sensor two deviations the other way throughout, as it does in about a third of seeds.
    assert len(named(incident) ^ set(PATCH)) <= (noise is noises.autoregressive)


def test_a_weak_shift_is_dated_back_to_its_start():
    errors = []
    for seed in range(20):
        values = noises.white(np.random.default_rng(seed), GRID, 300)
        values[200:, PATCH] += 0.7
        incident = incidents(model_of(noises.white), values)[0]
        errors.append((incident["opened"] - 200, abs(incident["onset"] - 200)))
    delay, error = np.median(errors, axis=0)
    assert error <= 3 < 8 <= delay


@each_noise
@pytest.mark.parametrize("shift", [5, 30])
def test_a_lasting_shift_becomes_normal_and_the_next_is_caught(noise, shift):
    values = readings(noise, 1000)
    values[200:, PATCH] += shift
    values[900:, PATCH] += 5
    first, second = incidents(model_of(noise), values)
    assert (first["reason"], second["peak"] in map(str, PATCH)) == ("accepted", True)
    assert 450 <= first["time"] <= 600 and 900 <= second["opened"] <= 905


def test_settle_is_a_setting():
    values = readings(noises.white, 1500)
    values[200:, PATCH] += 4
    assert 800 <= incidents(model_of(noises.white, settle=800), values)[0]["time"] <= 1100
    assert incidents(model_of(noises.white, settle="never"), values)[0]["state"] != "close"


@pytest.mark.parametrize("noise", [noises.white, noises.autoregressive])
def test_changes_in_two_places_are_two_incidents(noise):
    values = readings(noise)
    values[200:300, PATCH] += 5
    values[230:330, CORNER] -= 6
    patch, corner = map(named, incidents(model_of(noise), values))
    # Slow noise can hold one more sensor high throughout.
    assert len(patch ^ set(PATCH)) + len(corner ^ set(CORNER)) <= (noise is noises.autoregressive)


@each_noise
def test_a_change_of_the_whole_network_is_caught(noise):
    values = readings(noise)
    values[200:300] += 2
    (incident,) = incidents(model_of(noise), values)
    assert incident["opened"] <= 210 and incident["direction"] == "up" and len(named(incident)) >= 95


def test_a_broken_relation_is_caught_though_the_sensor_looks_the_same():
    values, elsewhere = readings(noises.correlated), 0
    for seed in range(4):
        values[200:400, 44] = np.random.default_rng(seed).normal(size=200)
        first, *_ = found = incidents(model_of(noises.correlated), values)
        assert first["opened"] <= 230 and 44 in named(first)
        elsewhere += sum(44 not in named(incident) for incident in found)
    # In one seed of 16, what it leaks opens a faint incident at its peers.
    assert elsewhere <= 1


@each_noise
def test_a_glitch_names_one_sensor_and_leaves_no_trace(noise):
    values = readings(noise)
    values[200, 44] = -1e9
    (incident,) = incidents(model_of(noise), values)
    assert (incident["vertices"], incident["direction"]) == (["44"], "down") and incident["time"] <= 215


@each_noise
@pytest.mark.slow
def test_slow_drift_is_followed(noise):
    values = readings(noise, 6000) + 3e-4 * np.arange(6000)[:, None]
    assert incidents(model_of(noise), values) == []
    assert incidents(model_of(noise, settle="never"), values) != []


@pytest.mark.parametrize("detector", ["scan", "dagfss", "cusum"])
@pytest.mark.parametrize("noise", [noises.autoregressive, noises.correlated])
@pytest.mark.parametrize(("kind", "sensors"), [("silent", [44]), ("silent", PATCH), ("stuck", [44])])
def test_a_faulty_sensor_has_its_own_event_and_alarms_nobody(detector, noise, kind, sensors):
    values = readings(noise)
    values[200:500, sensors] = np.nan if kind == "silent" else values[199, sensors]
    (incident,) = incidents(model_of(noise, detector), values)
    assert (incident["type"], named(incident), incident["onset"], incident["time"]) == (kind, set(sensors), 200, 500)
    validate("event", [incident])


@each_noise
def test_more_holes_than_the_history_had_raise_nothing(noise):
    values = readings(noise, 3000)
    values[np.random.default_rng(2).random(values.shape) < 0.1] = np.nan
    assert incidents(model_of(noise), values) == []


def test_with_a_stated_noise_start_up_is_quiet():
    model = configure(GRID, sigma=2, false_alarm_every=10_000)
    runs = [run(model, 101_325 + 2 * noises.white(np.random.default_rng(seed), GRID, 500)) for seed in range(60)]
    # 24,000 watched ticks should have 2.4, and eight or more have a chance of 0.3%.
    assert sum(event["state"] == "open" for result in runs for event in result.events) <= 7


def test_window_scores_are_sums_over_their_bounds():
    values = np.random.default_rng(0).normal(size=(150, 3))
    deviations = np.tile(np.sqrt(MEAN_WINDOWS), (3, 1))
    search = Search((MeanShift(0, np.full(deviations.shape, 9.0), deviations, 0 * deviations, 1),))
    fields = {"value": values, "level_0": values, "apart_0": 0 * values, "lost_0": 0 * values, "fault": 0 * values}
    scores = (
        LocalChain([search], np.arange(3)).push(Block(np.arange(150), fields | {"ready": values < 9}, Clock())).values
    )
    sums = [
        [np.abs(values[max(0, t + 1 - w) : t + 1].sum(axis=0)) / np.sqrt(w) for w in MEAN_WINDOWS] for t in range(150)
    ]
    # The sums are in single precision.
    np.testing.assert_allclose(scores, np.max(sums, axis=1) / 9, atol=1e-6)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 399), max_size=25), st.sampled_from([noises.autoregressive, noises.correlated]))
def test_where_blocks_are_cut_changes_nothing(cuts, noise):
    values = readings(noise, 400)
    values[100:160, PATCH] += 4
    values[200:230, 7], values[250, 70], values[300:320, 20] = 60, 1e6, values[299, 20]
    values[np.random.default_rng(0).random(values.shape) < 0.001] = np.nan
    chain, block = (
        LocalChain(model_of(noise).stages(), np.arange(100)),
        Block(np.arange(400), {"value": values}, Clock()),
    )
    edges = sorted({0, *cuts, 400})
    scores = np.vstack([chain.push(block.rows(slice(a, b))).values for a, b in itertools.pairwise(edges)])
    np.testing.assert_allclose(scores, run(model_of(noise), values).scores, atol=1e-9)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("glitch", [1e9, -3.4028235e38, 1e100])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_an_absurd_reading_leaves_its_sensor_watched(glitch, is_fitted):
    model = model_of(noises.white) if is_fitted else configure(GRID, sigma=1, mean=0, false_alarm_every=10**6)
    values = readings(noises.white)
    values[50, 44] = glitch
    values[600:, 44] += 4
    spike, shift = incidents(model, values)
    assert spike["opened"] == 50 and spike["state"] == "close"
    assert 600 <= shift["opened"] <= 604 and named(shift) == {44}


@pytest.mark.parametrize("count", [12, 40])
def test_a_wide_shift_is_named_on_its_own_side_of_the_border(count):
    """Its surroundings score as high, the other way. By the flags alone, up to half of these name the wrong side."""
    points = np.random.default_rng(0).uniform(size=(100, 2))
    graph = Graph.from_coordinates(range(100), points)
    values = noises.correlated(np.random.default_rng(0), graph, 3200)
    model, rightly_named = fit(values[:2000], graph), []
    for number, later in enumerate(np.split(values[2000:], 6)):
        region, sign = np.argsort(np.linalg.norm(points - points[number], axis=1))[:count], (-1) ** number
        later[100:160, region] += 3 * sign
        strongest = max(incidents(model, later), key=lambda incident: incident["score"])
        assert int(strongest["peak"]) in region and strongest["direction"] == ("up" if sign > 0 else "down")
        rightly_named += [vertex in region for vertex in named(strongest)]
    # Regions fit a shift only roughly, so some sensors on its border are named too.
    assert np.mean(rightly_named) >= 0.75


def test_a_shift_of_the_whole_network_is_not_blamed_on_a_few():
    values = readings(noises.correlated)
    values[200:260] += 4
    assert len(named(max(incidents(model_of(noises.correlated), values), key=lambda each: each["score"]))) > 50


@pytest.mark.parametrize("mean", [0, None])
def test_limits_worked_out_for_stated_noise_are_those_of_a_long_simulation(mean, monkeypatch):
    simulated = configure(GRID, sigma=1, mean=mean).learned
    monkeypatch.setattr(scan, "_MOST_SIMULATED", 0)
    model = configure(GRID, sigma=1, mean=mean)
    for name, array in model.learned.items():
        if "_limits_" in name or "_deviations_" in name or "_usual_" in name:
            # Over 30,000 ticks, a variance and a correlation each err by under 1%.
            np.testing.assert_allclose(array, simulated[name], rtol=0.04, err_msg=name)
    values = noises.white(np.random.default_rng(1), GRID, 700)
    values[500:, PATCH] += 2
    (opened,) = (event for event in run(model, values).events if event["state"] == "open")
    assert 500 <= opened["time"] < 510


def test_a_fit_is_the_same_in_threads(monkeypatch):
    history = noises.correlated(np.random.default_rng(0), GRID, 700)
    history[np.random.default_rng(1).random(history.shape) < 0.02] = np.nan
    alone = fit(history, GRID).learned
    for name, value in {"_FEWEST_VERTICES": 0, "_FEWEST_VALUES": 0, "threads": lambda: 2}.items():
        monkeypatch.setattr(pipeline, name, value)
    for name, array in fit(history, GRID).learned.items():
        if isinstance(array, np.ndarray):
            np.testing.assert_array_equal(array, alone[name], name)


def test_the_size_of_a_snapshot_is_foretold_from_some_vertices(monkeypatch):
    stages = model_of(noises.correlated).stages()
    chain = LocalChain(stages, np.arange(len(GRID)))
    chain.push(Block(np.arange(200), {"value": readings(noises.correlated, 200)}, Clock()))
    monkeypatch.setattr(trial, "_MOST_VERTICES", 50)
    # Names, and the few regions of groups, are not in proportion to the vertices.
    assert trial.try_out(stages, len(GRID)) == pytest.approx(len(pickle.dumps(freeze(chain.states))), rel=0.1)
