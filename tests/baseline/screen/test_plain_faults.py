"""Each plain fault is one incident that names its sensor and says what is wrong."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from benchmarks import hearing, plants
from benchmarks.hearing import BAD
from tests.support.running import validate

NAME = str(BAD)


@cache
def model():
    return gcpd.fit(hearing.town(0)[0], hearing.GRID, false_alarm_every="1000d")


def lives(events):
    """The events of each incident."""
    found = {}
    for event in events:
        found.setdefault(event["incident"], []).append(event)
    return list(found.values())


def watch(change, ticks=700):
    later = hearing.town(0)[1][:ticks]
    change(column := later[NAME].to_numpy(copy=True))
    events = gcpd.run(model(), later.assign(**{NAME: column})).events
    validate("event", events)
    return lives(hearing.hours_of(events, later))


def assign(rows, value):
    def change(column):
        column[rows] = value(column[rows]) if callable(value) else value

    return change


def jitter(size):
    return lambda column: column[0] + np.random.default_rng(0).normal(0, size, len(column))


def every(ticks):
    return lambda column: np.where(np.arange(len(column)) % ticks, np.nan, column)


LASTING = {
    "zeros": (0, "alarm", "dead"),
    "next to nothing": (lambda column: np.random.default_rng(0).normal(0, 0.2, len(column)), "alarm", "dead"),
    "W for kW": (lambda column: column * 1000, "alarm", "unit"),
    "kW for W": (lambda column: column / 1000, "alarm", "unit"),
    "absurd": (lambda column: column - 700, "alarm", "shift"),
    "frozen": (jitter(0), "stuck", "stuck"),
    "frozen with jitter": (jitter(0.01), "stuck", "stuck"),
    "-9999": (-9999, "silent", "error-code"),
    "-127": (-127, "silent", "error-code"),
    "3276.7": (3276.7, "silent", "error-code"),
    "every 3": (every(3), "silent", "cadence"),
    "every 15": (every(15), "silent", "cadence"),
    "every 60": (every(60), "silent", "cadence"),
}


@pytest.mark.parametrize("name", LASTING)
def test_a_lasting_fault_is_one_incident_that_time_does_not_accept(name):
    value, kind, said = LASTING[name]
    life, *others = watch(assign(slice(100, None), value), ticks=1500)
    if others and kind == "stuck":
        # Until it is known to be frozen, it has only left its forecast.
        assert (life[-1]["reason"], life[-1]["merged_into"]) == ("merged", others[0][0]["incident"])
        life, *others = others
    assert not others and {tuple(event["vertices"]) for event in life} == {(NAME,)}
    assert (life[-1]["type"], life[-1]["kind"]) == (kind, said) and life[-1]["state"] != "close"
    assert life[0]["row"] <= 132 and life[-1]["severity"] == ("critical" if kind == "alarm" else "warning")


@pytest.mark.parametrize("name", ["zeros", "W for kW", "-9999"])
def test_a_mended_sensor_recovers_and_is_watched_as_before(name):
    def change(column):
        assign(slice(100, 600), LASTING[name][0])(column)
        column[700:712] += 7

    fault, later = watch(change, ticks=800)
    assert fault[-1]["reason"] == "recovered" and 600 <= fault[-1]["row"] <= 632
    assert 700 <= later[0]["row"] <= 706 and later[0]["kind"] in ("shift", "spike")


@pytest.mark.parametrize("value", [np.nan, 0, -9999, jitter(0)], ids=["silent", "dead", "code", "stuck"])
def test_a_fault_that_comes_and_goes_is_one_incident(value):
    def change(column):
        for start in range(100, 600, 35):
            assign(slice(start, start + 18), value)(column)

    (life,) = [life for life in watch(change, ticks=1000) if "merged_into" not in life[-1]]
    assert life[0]["row"] < 118 and life[-1]["reason"] == "recovered"


def test_the_summary_names_the_code():
    (life,) = watch(assign(slice(100, 105), -9999))
    assert "is giving the error code -9999" in life[0]["summary"] and life[0]["evidence"][0]["observed"] is None


@pytest.mark.parametrize("value", [np.nan, 0], ids=["silent", "dead"])
def test_each_of_seven_neighbours_that_die_one_a_week_gets_an_open(value):
    later, dying = hearing.town(0)[1], ["13", "14", "15", "20", "21", "19", "08"]
    for week, name in enumerate(dying):
        later.loc[later.index[100 + 168 * week] :, name] = value
    opened = [event["vertices"] for event in gcpd.run(model(), later).events if event["state"] == "open"]
    assert opened == [[name] for name in dying]


def test_a_power_cut_is_one_critical_incident():
    later = hearing.town(0)[1][:300]
    later.iloc[100:, :12] = np.nan
    (event,) = gcpd.run(model(), later).events
    assert (event["type"], len(event["vertices"]), event["severity"]) == ("silent", 12, "critical")


def test_a_turbine_that_is_dead_for_good_is_one_incident_after_60_days():
    frame = plants.farm(0, plants.winds(0, plants.HISTORY + 62 * 144), 4)
    frame.loc[frame.index[plants.HISTORY + 144] :, "T2.power"] = 0
    fitted = gcpd.fit(frame[: plants.HISTORY], drivers="mast.*", false_alarm_every="1000d")
    (life,) = lives(gcpd.run(fitted, frame[plants.HISTORY :]).events)
    assert (life[-1]["kind"], life[-1]["vertices"]) == ("dead", ["T2.power"]) and life[-1]["state"] != "close"


def test_a_load_that_stays_on_or_off_is_stuck():
    random = np.random.default_rng(1)
    runs = [np.repeat(np.tile([1, 0], 200), random.integers([8, 14], [14, 24], (200, 2)).ravel()) for _ in range(5)]
    is_on = np.column_stack([each[:3600] for each in runs])
    is_on[2400:2700, 0], is_on[3000:3300, 3] = 1, 0
    times = pd.date_range("2025-01-06", periods=3600, freq="5min")
    frame = pd.DataFrame(3 + 80 * is_on + random.normal(size=is_on.shape), times)
    events = gcpd.run(gcpd.fit(frame[:2000], false_alarm_every=10**5), frame[2000:]).events
    ends = [life[-1] for life in lives(events) if "merged_into" not in life[-1]]
    assert [(event["type"], event["vertices"], event["reason"]) for event in ends] == [
        ("stuck", [name], "recovered") for name in "03"
    ]


@settings(max_examples=6)
@given(cuts=st.lists(st.integers(1, 399), min_size=1, max_size=5, unique=True))
def test_cuts_and_restarts_change_no_event(tmp_path_factory, cuts):
    later, path = hearing.town(0)[1][:400], tmp_path_factory.mktemp("monitor") / "saved"
    for column, name in zip(
        range(0, 36, 7), ["zeros", "W for kW", "frozen with jitter", "-9999", "every 3"], strict=False
    ):
        values = later.iloc[:, column].to_numpy(copy=True)
        assign(slice(30 + 5 * column, 300), LASTING[name][0])(values)
        later.iloc[:, column] = values
    monitor, events = gcpd.Monitor(model()), []
    for rows in np.split(np.arange(400), sorted(cuts)):
        events += monitor.update(later.iloc[rows]).events
        monitor.save(path)
        monitor = gcpd.Monitor.load(path)
    assert events == gcpd.run(model(), later).events
    assert {event["kind"] for event in events} >= {"dead", "unit", "stuck", "error-code", "cadence"}
