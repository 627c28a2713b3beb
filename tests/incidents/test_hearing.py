"""One bad sensor costs nothing elsewhere, the budget is for false alarms, and incidents say how bad they are."""

from functools import cache

import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from benchmarks import hearing
from bytewax_graphcpd.incidents.budget import Budget


@cache
def model():
    return hearing.fitted(hearing.town(0)[0])


def events_of(later):
    return hearing.hours_of(gcpd.run(model(), later).events, later)


@pytest.mark.parametrize("trouble", list(hearing.TROUBLES)[1:])
def test_a_fault_opens_its_own_incident_beside_any_trouble(trouble):
    # At a true share of 0.95, fewer than 17 of 20 have a chance of 1.6%.
    assert sum(hearing.heard_beside(trouble, 0) + hearing.heard_beside(trouble, 1)) >= 17


def test_plain_and_clear_faults_do_not_raise_the_threshold():
    later, factors = hearing.town(0)[1], []
    for size in (20, 2.2):
        monitor, faulty = gcpd.Monitor(model()), later.copy()
        for number, start in enumerate(range(20, 1480, 50)):
            faulty.iloc[start : start + 12, 5 * number % 36] += size
        assert sum(event["state"] == "open" for event in monitor.update(faulty).events) >= 10
        budget = Budget(**monitor._runner.state()["blocks"]["incidents"]["budget"])
        factors.append(budget.factor(model().rules.share, budget.last))
    assert factors[0] <= 1 and factors[1] >= 1.1


def test_a_fault_beyond_doubt_is_found_however_often_it_comes():
    (history, later), starts = (
        hearing.town(0),
        np.arange(50, 1400, 140) + np.random.default_rng(0).integers(80, size=10),
    )
    for frame in (history, later):
        for start in starts:
            frame.iloc[start : start + 10, 14] += 20
    events = hearing.hours_of(gcpd.run(hearing.fitted(history), later).events, later)
    own, is_open = [event for event in events if event["peak"] == "14"], np.zeros(len(later), bool)
    for event in own:
        is_open[event["row"] :] = event["state"] != "close"
    assert is_open[starts + 2].all()


def test_a_sensor_that_keeps_glitching_raises_only_its_own_bound():
    later = hearing.town(0)[1]
    later.iloc[50:1200:60, 14] += 25
    later.iloc[1300, 21] += 25
    later.iloc[1400:1410, 14] += 7
    opened = [(event["row"], event["peak"]) for event in events_of(later) if event["state"] == "open"]
    assert (50, "14") in opened and sum(row < 1200 and peak == "14" for row, peak in opened) <= 3
    assert (1300, "21") in opened and any(1400 <= row <= 1406 and peak == "14" for row, peak in opened)


def test_a_faint_incident_that_grows_great_says_so_at_once():
    later = hearing.town(0)[1][:300]
    later.iloc[100:200, 14] += 3
    later.iloc[160:200, 14] += 17
    told = [(event["state"], event["severity"], event["row"]) for event in events_of(later) if event["peak"] == "14"]
    assert [each[:2] for each in told] == [("open", "warning"), ("update", "critical"), ("close", "critical")]
    assert told[1][2] == 160


@pytest.mark.parametrize("size", [2, 4, 9])
def test_an_incident_is_open_for_as_long_as_its_sensor_is_away(size):
    later = hearing.town(0)[1][:300]
    later.iloc[100:230, 14] += size
    *_, closed = events = [event for event in events_of(later) if "14" in event["vertices"]]
    assert len({event["incident"] for event in events}) == 1
    assert 230 <= closed["row"] <= 270 and closed["reason"] == "recovered"


@pytest.mark.parametrize("size", [4, 6, 9])
def test_one_of_a_few_close_peers_is_blamed_and_not_all_the_others(size):
    random = np.random.default_rng(size)
    values = 10 * random.normal(size=(1400, 1)) + random.normal(size=(1400, size))
    for sensor, (start, shift) in enumerate([(600, 12), (800, -7), (1000, 20), (1200, 7)]):
        values[start : start + 20, sensor] += shift
    events = gcpd.run(gcpd.fit(values[:500]), values[500:]).events
    opens = [event for event in events if event["state"] == "open" and event["time"] % 200 - 100 in range(20)]
    assert [event["vertices"] for event in opens] == [["0"], ["1"], ["2"], ["3"]]
