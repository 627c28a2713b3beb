"""Incidents at sensors of each kind, in memory and in dataflows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from bytewax.testing import TestingSource

import bytewax_graphcpd as gcpd
from benchmarks import sensor_kinds as scenes
from benchmarks.common import ON_BASELINE
from benchmarks.sensor_kinds import CHANGE, GRAPH, HISTORY, SENSOR
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.learned import learned_model
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.steps.chain import Block, LocalChain
from tests.support.running import detect, json_lines, recovery

FIRST, END, RARELY = HISTORY - 1200, CHANGE + 1100, 100_000


def watch(values, detector="scan", first=FIRST, graph=GRAPH, exclude=None, **settings):
    """The type, time and peak of each incident as it opens."""
    times = np.arange(len(values))
    history = values[first:HISTORY]
    model = gcpd.fit(history, graph, detector, times=times[first:HISTORY], false_alarm_every=RARELY, **settings)
    events = gcpd.run(model, values[HISTORY:], times=times[HISTORY:], exclude=exclude).events
    return [(event["type"], event["time"], int(event["peak"])) for event in events if event["state"] == "open"]


def assert_one_alarm(incidents, within):
    ((kind, time, peak),) = incidents
    assert (kind, peak) == ("alarm", SENSOR) and CHANGE <= time <= CHANGE + within


@pytest.mark.parametrize(
    ("name", "within"),
    [("Every 5", 5), ("Every 15", 15), ("Every 60", 60), ("Every 15 ± 3, at 10 of 12", 42), ("On a change of 1", 2)],
)
def test_one_lasting_shift_is_one_incident(name, within):
    """Peers that are slow too leave more noise, so there it may take more than one reading."""
    assert_one_alarm(watch(scenes.REPORTING[name](scenes.network(0, 3, 8, END))), within)


@pytest.mark.parametrize("detector", [name for name in ON_BASELINE if name != "scan"])
def test_every_detector_takes_a_slow_sensors_shift_as_one(detector):
    ((kind, time, _),) = watch(scenes.every(scenes.network(0, 0, 10, END), 15), detector)
    assert kind == "alarm" and CHANGE <= time <= CHANGE + 30


def test_a_plain_baseline_takes_the_kinds_that_are_stated():
    values = scenes.every(scenes.network(0, 0, 8, END), 60)
    values[:, 0] = values[:, 0].cumsum()
    assert_one_alarm(watch(values, baseline="plain", kinds="5:slow,0:meter"), 60)


def test_slow_sensors_need_no_graph_and_no_fast_one():
    assert_one_alarm(watch(scenes.every(scenes.network(0, 3, 10, END), 5, range(12)), graph=None), 5)


def test_a_shift_that_all_slow_sensors_share_is_found():
    values = scenes.network(0, 1, 0, END)
    values[CHANGE:] += 10
    (kind, time, _), *later = watch(scenes.every(values, 5, range(12)))
    # Once all have reported, peers explain it away, and the network's own level may show it again.
    assert kind == "alarm" and CHANGE <= time <= CHANGE + 5 and len(later) <= 1


def test_a_slow_sensor_that_returns_closes_its_incident_and_can_shift_again():
    values = scenes.network(0, 0, 0, END)
    values[CHANGE : CHANGE + 100, SENSOR] += 8
    values[CHANGE + 300 :, SENSOR] -= 8
    assert [(time - CHANGE) // 15 for _, time, _ in watch(scenes.every(values, 15))] == [0, 20]


def test_a_glitch_at_a_slow_sensor_leaves_it_as_keen_as_before():
    values = scenes.every(scenes.network(0, 0, 8, END), 15)
    values[3100:3115, SENSOR] *= 1e200
    assert [time // 100 for _, time, _ in watch(values)] == [31, CHANGE // 100]


@pytest.mark.parametrize("persistence", [0, 0.9])
def test_slow_sensors_keep_to_the_false_alarms_asked_for(persistence):
    values = scenes.every(scenes.wandering(np.random.default_rng(0), (24_000, 12), persistence), 6, range(12))
    model = gcpd.fit(values[:4000], GRAPH, false_alarm_every=2000)
    # Ten are asked for, and twenty would come with a chance of 0.3%.
    assert sum(event["state"] == "open" for event in gcpd.run(model, values[4000:]).events) < 20


def test_silence_is_a_fault_only_past_a_heartbeat():
    values = scenes.on_change(scenes.on_change(scenes.network(0, 0, 0, END), 3, [4], 20), 2, [SENSOR])
    values[CHANGE:, [4, SENSOR]] = np.nan
    ((kind, time, peak),) = watch(values)
    assert (kind, peak) == ("silent", 4) and CHANGE + 40 <= time <= CHANGE + 60


def test_a_meter_that_doubles_is_found_and_its_upsets_are_not():
    assert_one_alarm(watch(scenes.upset(scenes.meters(0, factor=2, ticks=CHANGE + 300))), 3)


@pytest.mark.parametrize("wind", ["South", "North", "North, in radians", "All round"])
def test_a_vane_is_found_at_once_in_any_wind(wind):
    assert_one_alarm(watch(scenes.WINDS[wind](0, error=30, ticks=CHANGE + 50)), 1)


def test_a_sensor_that_is_not_in_the_history_is_watched_once_it_reports():
    values = scenes.network(0, 0, 8, CHANGE + 50)
    values[:HISTORY, SENSOR] = np.nan
    assert_one_alarm(watch(values, graph=None), 2)


@pytest.mark.parametrize("kind", ["meter", "angle", "slow", "on-change", "meter+slow", "meter+on-change"])
def test_a_kind_may_be_stated_for_a_sensor_that_has_shown_nothing(kind):
    values = scenes.network(0, 0, ticks=400)
    values = values[:, :5].cumsum(axis=0) if "meter" in kind else values[:, :5]
    values[:100, 0], values[1:, 1], values[:, 2] = np.nan, np.nan, 7
    values[300:, 0] += 30 * (np.arange(1, 101) if "meter" in kind else 1)
    model = gcpd.fit(values[:100], kinds={"[0-3]": kind}, false_alarm_every=RARELY)
    alarms = [event for event in gcpd.run(model, values[100:]).events if event["type"] == "alarm"]
    assert (alarms[0]["time"], alarms[0]["peak"]) == (200, "0")


@cache
def mixed():
    """Readings of every kind, with a passing shift at one sensor of each, and a model of their history."""
    values = scenes.network(0, 2, ticks=1000)
    values[:, 8:11] = scenes.vanes(0, 0, None, ticks=1000)[:, :3]
    for number, sensor in enumerate([2, 4, 6, 8]):
        values[680 + 80 * number :, sensor][:25] += 15 + 25 * (sensor == 8)
    values[:, [6, 7, 11]], values[:, 8:11] = values[:, [6, 7, 11]].cumsum(axis=0), values[:, 8:11] % 360
    values = scenes.on_change(scenes.every(values, 7, [2, 3, 11], 1), 2, [4, 5]).round(3)
    return values[600:], gcpd.fit(values[:600], GRAPH, kinds=dict.fromkeys([8, 9, 10], "angle"))


TIMES = np.arange(600, 1000)


def items():
    rows = zip(TIMES.tolist(), mixed()[0].tolist(), strict=True)
    return [(str(n), (time, value)) for time, row in rows for n, value in enumerate(row) if not np.isnan(value)]


@cache
def in_memory():
    values, model = mixed()
    result = gcpd.run(model, values, times=TIMES)
    assert {"2", "4", "6", "8"} <= {vertex for event in result.events for vertex in event["vertices"]}
    return result


@pytest.mark.parametrize("shards", [1, 4, "vertex"])
def test_events_are_the_same_on_any_shards(shards):
    found = detect(mixed()[1], items(), shards=shards, batch_size=1500)
    np.testing.assert_allclose(found.scores, in_memory().scores, atol=1e-6)
    assert found.events == in_memory().events


def test_events_are_the_same_across_restarts(tmp_path):
    readings, state = items(), recovery(tmp_path)
    stopping = [*readings[:800], TestingSource.ABORT(), *readings[800:2000], TestingSource.ABORT(), *readings[2000:]]
    events = [event for _ in range(3) for event in detect(mixed()[1], stopping, 400, recovery=state, shards=2).events]
    assert list({event["id"]: event for event in events}.values()) == in_memory().events


def test_a_live_graph_keeps_the_kinds():
    changes = [
        {"time": 640, "action": "add_vertex", "vertex": "new"},
        {"time": 990, "action": "retire_vertex", "vertex": "3"},
    ]
    found = detect(mixed()[1], items(), 1500, changes=changes, shards=2)
    np.testing.assert_allclose(found.scores[:, :12][:390], in_memory().scores[:390], atol=1e-5)
    assert next(event["time"] for event in found.events if event["peak"] != "new") == in_memory().events[0]["time"]


def test_excluded_readings_raise_nothing():
    values, model = mixed()
    values = values[:80].copy()
    values[20:40, 2:] += 100
    assert gcpd.run(model, values, times=TIMES[:80]).events
    assert gcpd.run(model, values, times=TIMES[:80], exclude=[(620, 639, list(range(2, 12)))]).events == []


def test_a_job_runs_a_saved_model_and_gives_back_what_it_learned(tmp_path):
    values, model = mixed()
    gcpd.save_model(model, tmp_path / "model.npz")
    rows = (f"{time},{vertex},{value}\n" for vertex, (time, value) in items())
    (tmp_path / "in.csv").write_text("".join(["time,vertex,value\n", *rows]))
    paths = {"input": "in.csv", "model": "model.npz", "output": "out", "state": "state"}
    job = load_job(None, {key: tmp_path / name for key, name in paths.items()} | {"shards": 3, "tick": 1})
    run_job(job, Summary(), pytest.fail, lambda: None)
    assert json_lines((tmp_path / "out").read_text())[:4] == in_memory().events[:4]
    learned, chain = learned_model(tmp_path / "state"), LocalChain(model.stages(), np.arange(12))
    chain.push(Block(TIMES, {"value": values}, Clock()))
    for name in ("Noise.size", "Level.levels", "Angles.bearing"):
        assert not np.allclose(learned.baseline.stored()[name], model.baseline.stored()[name])
        np.testing.assert_allclose(learned.baseline.stored()[name], chain.knowledge()[name], atol=0.1, rtol=0.05)


@pytest.mark.parametrize("setting", ["set.kinds = '1*:slow, 2:meter'", "[set.kinds]\n'1*' = 'slow'\n2 = 'meter'"])
def test_a_job_file_states_kinds(setting, tmp_path):
    (tmp_path / "job.toml").write_text(f"input = 'in.csv'\n{setting}")
    notes = gcpd.fit(scenes.network(0, 0, ticks=100), GRAPH, "cusum", **load_job(tmp_path / "job.toml").set).notes
    assert [note.partition(": ")[2] for note in notes[1:3]] == ["1 of 12 sensors (2)", "3 of 12 sensors (1, 10, 11)"]


def test_the_forecast_is_of_rates_and_of_unbroken_angles():
    values, _ = mixed()
    watched = in_memory().expected_frame("pandas").pivot(index="time", columns="vertex", values="observed")
    np.testing.assert_allclose(watched["7"][1:], np.diff(values[:, 7]))
    assert watched["4"][30:].notna().all() and watched["9"].diff().abs().max() < 90


@pytest.mark.parametrize(("meters", "most"), [("With a cycle", 1), ("Pulses, idle at night", 4)])
def test_a_lasting_change_of_gain_does_not_alarm_at_every_peak(meters, most):
    """It shows at the next 6 peaks of the cycle, or 15 if it vanishes between them."""
    events = scenes.opened(scenes.METERS[meters](0, factor=2))
    assert 1 <= sum(event["peak"] == str(SENSOR) for event in events) <= most


def stamped_early(totals, times, random):
    return totals, times - 2 * (random.random(len(times)) < 0.5) * (np.arange(len(times)) > HISTORY)


def stale(totals, times, random):
    for start in range(100, len(totals), 90):
        totals[start : start + random.integers(1, 5), random.integers(12)] = np.nan
    return pd.DataFrame(totals).ffill().to_numpy(), times


def restarting(totals, times, random):
    for start in range(100, len(totals), 90):
        totals[start : start + random.integers(1, 8), random.integers(12)] = 0
    return totals, times


@pytest.mark.parametrize("upset", [stamped_early, stale, restarting])
def test_meters_bear_what_polling_does_to_them(upset):
    totals = scenes.meters(0, factor=2, ticks=CHANGE + 40)
    totals, times = upset(totals, 1_700_001_000 + 1800 * np.arange(len(totals)), np.random.default_rng(0))
    model = gcpd.fit(totals[FIRST:HISTORY], GRAPH, times=times[FIRST:HISTORY], false_alarm_every=RARELY)
    events = gcpd.run(model, totals[HISTORY:], times=times[HISTORY:]).events
    opened = [
        (each["type"], (each["time"] - times[0]) // 1800, int(each["peak"]))
        for each in events
        if each["state"] == "open"
    ]
    assert_one_alarm(opened, 3)
