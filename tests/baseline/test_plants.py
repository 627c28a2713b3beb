"""Drivers, curves and operating points, against the truth of a simulated plant and on real ones."""

from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from bytewax.testing import TestingSource

import bytewax_graphcpd as gcpd
from benchmarks import plants
from benchmarks.plants import HISTORY, farm, fitted, opened, winds
from tests.conftest import require
from tests.support.running import detect, recovery, validate


@cache
def calm_farm():
    frame = farm(0, winds(0, HISTORY + 1000))
    return frame, fitted(frame)


def forecast(model, frame, column):
    table = gcpd.run(model, frame[HISTORY:]).expected_frame()
    return table.pivot(index="time", columns="vertex", values=column)


@pytest.mark.parametrize("seed", range(2))
def test_a_lone_turbine_is_predicted_to_within_half_as_much_again_as_its_noise(seed):
    assert plants.lone_turbine_error(seed) < 1.5


@pytest.mark.parametrize("seed", range(2))
def test_a_whole_farm_that_stops_is_found_within_three_ticks(seed):
    assert plants.stop_delay(seed) <= 3


@pytest.mark.parametrize("top", [24, 32], ids=["gale", "cut-out"])
def test_a_storm_raises_nothing(top):
    frame = plants.storm(0, top)
    assert opened(fitted(frame), frame) == []


def test_a_stop_is_one_incident_of_the_turbines_and_never_of_the_wind():
    frame, model = calm_farm()
    frame, start = frame.copy(), HISTORY + int(np.argmax(frame["mast.wind"][HISTORY:] > 11))
    frame.loc[frame.index[start : start + 30], frame.filter(like="power").columns] *= 0.001
    events = gcpd.run(model, frame[HISTORY : start + 30]).events
    assert len({event["incident"] for event in events if "merged_into" not in event}) == 1
    assert events[-1]["devices"] == ["T1", "T2", "T3", "T4"] and events[0]["direction"] == "down"
    assert not any("mast.wind" in event["vertices"] for event in events)
    validate("event", events)


def test_trouble_in_two_quantities_of_a_device_is_one_incident():
    frame, model = calm_farm()
    frame = frame.copy()
    frame.loc[frame.index[HISTORY + 300 : HISTORY + 340], ["T2.power", "T2.gearbox"]] += [500, 8]
    events = gcpd.run(model, frame[HISTORY:]).events
    assert len({event["incident"] for event in events}) == 1
    assert {tuple(event["devices"]) for event in events} == {("T2",)}
    assert {vertex for event in events for vertex in event["vertices"]} == {"T2.power", "T2.gearbox"}


def test_the_band_follows_the_operating_point_and_stays_above_zero():
    frame = farm(0, wind := winds(0, 2 * HISTORY), 1)[["mast.wind", "T1.power"]]
    table, truth = gcpd.run(fitted(frame), frame[HISTORY:]).expected_frame(), plants.power_curve(wind[HISTORY:])
    reach, inside = table.upper - table.expected, table.observed.between(table.lower, table.upper)
    points = truth == 0, (truth > 1200) & (truth < 1900), wind[HISTORY:] > 14
    at_rest, partial, rated = (reach[rows].median() for rows in points)
    # The true noises are 1, about 55, and 10. Rated power shares its eighth of the range with the top of partial load.
    assert at_rest < partial / 3 and rated < 2 * partial / 3
    assert all(inside[rows].mean() > 0.85 for rows in points)
    assert table.lower.min() == 0 == min(table.expected.min(), 0)


def test_a_quantity_that_lags_is_predicted_from_earlier_values():
    frame, model = calm_farm()
    errors = forecast(model, frame, "expected")["T1.gearbox"] - frame["T1.gearbox"][HISTORY:]
    assert errors[5:].std() < 1.2 * 0.5


def test_a_plain_sensor_follows_a_peer_three_ticks_late():
    random = np.random.default_rng(0)
    values = random.normal(size=(2500, 2))
    values[3:, 1] = values[:-3, 0] + 0.1 * values[3:, 1]
    table = gcpd.run(gcpd.fit(values[:2000], nx.path_graph(2)), values[2000:]).expected_frame("pandas")
    assert (table.observed - table.expected)[(table.vertex == "1") & (table.time >= 3)].std() < 0.12


def test_a_missing_driver_widens_the_band_and_is_only_silent():
    frame = farm(0, winds(0, HISTORY + 600), 1)[["mast.wind", "T1.power"]]
    model, holed = fitted(frame), frame.copy()
    holed.iloc[HISTORY + 200 : HISTORY + 400, 0] = np.nan
    assert [(event["type"], event["peak"]) for event in opened(model, holed)] == [("silent", "mast.wind")]
    usual, wide = (
        (forecast(model, each, "upper") - forecast(model, each, "expected"))[220:400] for each in (frame, holed)
    )
    assert (wide > 3 * usual).all(axis=None)


def test_a_stuck_driver_is_reported_and_raises_no_alarm():
    frame, model = calm_farm()
    frame = frame.copy()
    frame.iloc[HISTORY + 200 : HISTORY + 300, 0] = frame.iloc[HISTORY + 200, 0]
    assert [(event["type"], event["peak"]) for event in opened(model, frame)] == [("stuck", "mast.wind")]


def test_a_curve_that_changes_slowly_is_learned_unless_the_model_is_fixed():
    frame = farm(0, wind := winds(0, 4 * HISTORY), 1)[["mast.wind", "T1.power"]]
    frame["T1.power"] *= np.interp(np.arange(len(frame)), [HISTORY, 3 * HISTORY], [1, 0.94])
    model, rated = fitted(frame), wind[-2000:] > 14
    learning, fixed = (gcpd.run(model, frame[HISTORY:], adapt=each).expected_frame()[-2000:] for each in (None, False))
    # At rated power the loss is 120 kW, and the noise 10.
    assert abs((learning.observed - learning.expected)[rated].mean()) < 10
    assert (fixed.observed - fixed.expected)[rated].mean() < -50


def rooms(ticks=1500):
    """Two rooms, each of which follows its own set point, and whose fans follow a mode and a switch."""
    random, columns = np.random.default_rng(0), {}
    for room in ("north", "south"):
        target, mode = random.uniform(16, 24, ticks // 25).repeat(25), random.integers(3, size=ticks // 10).repeat(10)
        is_open = (random.random(ticks // 5) < 0.3).repeat(5)
        columns |= {f"{room}.set_point": target, f"{room}.mode": np.array(["off", "high", "low"])[mode]}
        columns |= {f"{room}.door": is_open, f"{room}.air": target - 2 * is_open + 0.1 * random.normal(size=ticks)}
        columns[f"{room}.fan"] = np.array([5, 90, 40])[mode] + random.normal(size=ticks)
    return pd.DataFrame(columns)


ROOM_DRIVERS = ["*.set_point", "*.mode", "*.door"]


@cache
def room_model():
    return gcpd.fit(rooms()[:1000], drivers=ROOM_DRIVERS)


def test_numbers_switches_and_modes_drive_their_own_device():
    result = gcpd.run(room_model(), rooms()[1000:])
    table = result.expected_frame()
    errors = (table.observed - table.expected).groupby(table.vertex).std().to_dict()
    assert errors == pytest.approx({"north.air": 0.1, "north.fan": 1, "south.air": 0.1, "south.fan": 1}, rel=0.25)
    assert result.events == []


def test_a_mode_that_the_history_did_not_have_raises_no_alarm():
    later = rooms()[1000:].copy()
    later.loc[1200:1230, ["north.mode", "north.fan"]] = "boost", 120.0
    later.loc[1200:1230, "north.fan"] += np.random.default_rng(1).normal(size=31)
    assert [event for event in gcpd.run(room_model(), later).events if event["type"] == "alarm"] == []


def faulty_rooms():
    later = rooms()[1000:].copy()
    later.loc[1200:1240, "south.fan"] += 12
    return later


def room_items():
    return [(name, (time - 1000, value)) for time, row in faulty_rooms().iterrows() for name, value in row.items()]


@cache
def room_events():
    events = gcpd.run(room_model(), faulty_rooms()).events
    assert {event["peak"] for event in events} == {"south.fan"}
    return events


@pytest.mark.parametrize("shards", [1, 3, "vertex"])
def test_events_are_the_same_on_any_shards(shards):
    found = detect(room_model(), room_items(), shards=shards)
    assert (found.events, found.rejected) == (room_events(), [])


def test_events_are_the_same_across_restarts(tmp_path):
    items, state = room_items(), recovery(tmp_path)
    stopping = [*items[:1100], TestingSource.ABORT(), *items[1100:2200], TestingSource.ABORT(), *items[2200:]]
    events = [event for _ in range(3) for event in detect(room_model(), stopping, 400, recovery=state, shards=3).events]
    assert list({event["id"]: event for event in events}.values()) == room_events()


def test_a_live_graph_keeps_the_drivers():
    changes = [{"time": 50, "action": "add_vertex", "vertex": "new"}]
    events = detect(room_model(), room_items(), changes=changes, shards=2).events
    assert [(each["time"], each["devices"]) for each in events if each["type"] == "alarm"] == [
        (each["time"], ["south"]) for each in room_events()
    ]


def test_a_word_at_any_other_sensor_is_rejected():
    found = detect(room_model(), [*room_items()[:100], ("north.set_point", (10, "fault"))])
    assert [letter["reason"] for letter in found.rejected] == ["malformed"]


def test_a_long_frame_may_have_words_too():
    long = faulty_rooms().reset_index(drop=True).rename_axis("time").reset_index().melt("time", var_name="sensor")
    assert gcpd.run(room_model(), long).events == room_events()


@pytest.mark.parametrize("name", ["dagfss", "cusum"])
def test_the_papers_detectors_take_drivers(name):
    events = gcpd.run(gcpd.fit(rooms()[:1000], None, name, drivers=ROOM_DRIVERS), faulty_rooms()).events
    assert 200 <= events[0]["time"] < 205 and events[0]["peak"].endswith("fan")


@pytest.mark.slow
@pytest.mark.parametrize("plant", [plants.wind_farm, plants.district_heating])
def test_the_band_holds_its_share_of_a_real_plants_readings(plant):
    require(plants.FIELD.is_dir(), f"the recordings in {plants.FIELD} (set GRAPHCPD_FIELD)")
    inside, in_worst_quarter, error_of_power = plants.band(plant)
    assert 0.92 <= inside <= 0.98 and in_worst_quarter >= 0.88
    assert plant is plants.district_heating or error_of_power <= 0.08
