"""Each control is tested by its effect, beside the same run without it. The town's sensors have a noise of 1."""

from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from benchmarks import hearing, verdicts

BAD = "14"


@cache
def model(detector="scan"):
    return gcpd.fit(hearing.town(0)[0], hearing.GRID, detector, false_alarm_every="2000d")


def later(rows=700):
    return hearing.town(0)[1].iloc[:rows].copy()


def add(frame, rows, size, sensors=BAD):
    frame.loc[frame.index[rows], sensors] += size
    return frame


def at(row, action, **fields):
    return {"action": action, "time": later(1500).index[row].isoformat()} | (fields or {"vertices": [BAD]})


def story(frame, *controls, detector="scan"):
    """Each open and close, as (row, "open" or the reason, peak)."""
    events = hearing.hours_of(gcpd.run(model(detector), frame, controls=controls).events, frame)
    return [(each["row"], each.get("reason", "open"), each["peak"]) for each in events if each["state"] != "update"]


def opens(told):
    return [(row, peak) for row, what, peak in told if what == "open"]


def test_a_silence_is_an_excluded_span_whose_vertices_may_be_patterns():
    frame = add(add(later(), slice(100, 150), 9, ["13", "14"]), slice(300, 320), 9)
    start, end = frame.index[[90, 160]]
    silenced = gcpd.run(
        model(), frame, controls=[{"action": "silence", "vertices": ["1[34]"], "start": start, "end": end}]
    )
    excluded = gcpd.run(model(), frame, exclude=[(start, end, ["13", "14"])])
    np.testing.assert_array_equal(silenced.scores, excluded.scores)
    assert silenced.events == excluded.events
    assert opens(story(frame, at(90, "silence", vertices=["1[34]"], duration="71h"))) == [(300, BAD)]
    assert [row for row, _ in opens(story(frame))] == [100, 300]


def test_a_silence_closes_an_open_incident_which_comes_back_if_the_fault_does():
    frame = add(later(400), slice(100, 240), 9)
    told = story(frame, at(120, "silence"), at(200, "unsilence"))
    assert [what for _, what, _ in told] == ["open", "silenced", "open", "recovered"]
    assert told[1][0] == 120 and 200 <= told[2][0] <= 203


CHANGES = {
    "a great shift": lambda own: own + 15,
    "a faint shift": lambda own: own + 3,
    "another unit": lambda own: own * 1000,
    "a gain": lambda own: own * 0.6,
    "more noise": lambda own: own + np.random.default_rng(1).normal(0, 8, len(own)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("row", [112, 260])
def test_an_accepted_change_is_normal_at_once_and_the_sensor_is_still_heard(change, row):
    frame = add(later(450), slice(row + 60, row + 70), 60 if change == "more noise" else 9)
    frame.loc[frame.index[100:], BAD] = CHANGES[change](frame[BAD].iloc[100:])
    assert not [each for each in story(frame) if each[0] == row]
    (_, first), *told = ((each[0], each[1:]) for each in story(frame, at(row, "accept")))
    assert [what for _, what in told] == [("accepted", BAD), ("open", BAD), ("recovered", BAD)]
    assert first == ("open", BAD) and told[0][0] == row and 0 <= told[1][0] - (row + 60) <= 3


@pytest.mark.parametrize(("gain", "shift", "kind"), [(1, 12, "shift"), (0, 0, "dead")])
def test_a_peer_is_heard_while_a_change_is_being_accepted(gain, shift, kind):
    frame = add(later(200), slice(100, None), 15)
    frame.loc[frame.index[125:], "15"] = gain * frame["15"].iloc[125:] + shift + np.linspace(0, 0.01, 75)
    events = hearing.hours_of(gcpd.run(model(), frame, controls=[at(120, "accept")]).events, frame)
    assert any("15" in each["vertices"] and each["kind"] == kind and each["row"] <= 133 for each in events)


@pytest.mark.parametrize(
    ("action", "reasons"), [("accept", ["accepted"]), ("false", ["false"]), ("confirm", ["recovered"])]
)
def test_verdicts_on_a_drift(action, reasons):
    frame = later(1500)
    frame[BAD] += np.interp(np.arange(1500), [100, 600, 1200, 1201], [0, 2, 2, 2 * (action != "confirm")])
    opened = hearing.hours_of(gcpd.run(model(), frame[:900]).events, frame)[0]
    assert (opened["kind"], opened["peak"]) == ("drift", BAD)
    _, *closes = story(frame, at(opened["row"] + 5, action))[:2]
    assert [what for _, what, _ in closes] == reasons and (closes[0][0] > 1200) == (action == "confirm")


def test_a_shift_of_a_region_is_accepted_by_its_incident():
    frame = add(later(), slice(100, None), 6, ["00", "01", "02", "06", "07", "08", "12", "13"])
    name = gcpd.run(model(), frame).events[0]["incident"]
    assert [what for _, what, _ in story(frame, at(130, "accept", incident=name))] == ["open", "accepted"]


@pytest.mark.parametrize("detector", ["dagfss", "gfss", "cusum"])
def test_the_papers_detectors_accept_too(detector):
    frame = add(later(400), slice(100, None), 15)
    told = story(frame, at(110, "accept", vertices=["*"]), detector=detector)
    assert {what for row, what, _ in told if row >= 110} == {"accepted"}
    assert story(frame[:120], detector=detector)[-1][1] == "open"


def test_a_planned_change_or_a_new_sensor_raises_nothing():
    frame = add(add(later(), slice(100, None), -12), slice(200, 210), 9)
    for action in ("accept", "replace"):
        ((row, peak),) = opens(story(frame, at(100, action)))
        assert 200 <= row <= 203 and peak == BAD


def test_a_sensor_that_is_retired_and_then_replaced():
    frame = add(add(later(), slice(300, None), 20), slice(400, 410), 9)
    frame.loc[frame.index[100:305], BAD] = np.nan
    told = story(frame, at(150, "retire"), at(300, "replace"))
    assert [what for _, what, _ in told] == ["open", "retired", "open", "recovered"] and 400 <= told[2][0] <= 403


@pytest.mark.parametrize(("size", "lasts", "verdict_after"), [(6, 20, 12), (6, 20, 80), (9, 6, 60)])
def test_the_like_of_a_false_alarm_does_not_page_and_twice_its_size_does(size, lasts, verdict_after):
    frame, starts = later(1500), 50 + np.cumsum(np.random.default_rng(0).integers(95, 130, 12))
    for start in starts:
        add(frame, slice(start, start + lasts), size * (2 if start == starts[-1] else 1))
    name = gcpd.run(model(), frame[: starts[0] + 12]).events[0]["incident"]
    _, *rest, last = opens(story(frame, at(starts[0] + verdict_after, "false", incident=name)))
    assert len(rest) <= 1 and 0 <= last[0] - starts[-1] < lasts and last[1] == BAD
    assert len(opens(story(frame))) >= 8


@pytest.mark.parametrize(("seed", "size", "lasts"), [(0, 4, 20), (1, 6, 60)])
def test_a_harmless_pattern_is_not_learned_and_not_blamed_on_its_peers(seed, size, lasts):
    """Learned, the first would leave a rebound that pages, and the second would hide twice its size."""
    assert verdicts.recurrences(seed, size, lasts, judges=True) == (0, True)


def test_a_shift_of_some_days_leaves_nothing_in_the_week_after():
    assert [what for _, what, _ in story(add(later(), slice(100, 260), -20))] == ["open", "recovered"]


def test_a_false_rise_says_nothing_of_a_fall_or_of_a_far_longer_rise():
    frame = add(add(add(later(), slice(100, 110), 8), slice(250, 260), -8), slice(400, 600), 8)
    first, fall, long = opens(story(frame, at(200, "false")))
    assert first[0] <= 103 and 250 <= fall[0] <= 253 and 430 < long[0] < 480


def test_a_confirmed_fault_is_never_learned():
    frame = add(later(1500), slice(100, 1200), 6)
    assert story(frame)[1][1] == "accepted"
    opened, closed = story(frame, at(120, "confirm"))
    assert closed[1] == "recovered" and 1200 <= closed[0] <= 1260 and opened[1] == "open"


def test_confirmed_incidents_do_not_raise_the_threshold():
    frame, factors = later(1500), []
    for number, start in enumerate(range(20, 1480, 50)):
        frame.iloc[start : start + 12, 5 * number % 36] += 2.6
    for confirms in (False, True):
        monitor = gcpd.Monitor(model())
        for start in range(0, 1500, 50):
            for event in monitor.update(frame[start : start + 50]).events:
                if confirms and event["state"] == "open":
                    monitor.control(action="confirm", incident=event["incident"])
        factors.append(monitor._runner._scorer.gauges["threshold_factor"])
    assert factors[1] <= 1 < 1.05 < factors[0]


def test_a_new_budget_changes_the_rate_of_false_incidents():
    graph, noise = nx.grid_2d_graph(4, 4), np.random.default_rng(0).normal(size=(10_000, 16))
    loose = gcpd.fit(noise[:2000], graph, false_alarm_every=300)
    strict = {"action": "budget", "false_alarm_every": 100_000, "time": 4000}
    counts = [
        np.histogram([each["time"] for each in events if each["state"] == "open"], [0, 4000, 8000])[0]
        for events in (gcpd.run(loose, noise[2000:], controls=controls).events for controls in ([], [strict]))
    ]
    # 13 are asked for in each half, and then 0.04.
    assert counts[0][0] == counts[1][0] and counts[0][1] >= 5 and counts[1][1] <= 1


@pytest.mark.parametrize(
    ("record", "says"),
    [
        ("silence", "not a JSON object"),
        ({"action": "silense", "vertices": [BAD]}, "did you mean 'silence'"),
        ({"action": "silence", "vertex": BAD}, "did you mean 'vertices'"),
        ({"action": "silence"}, "needs vertices or an incident"),
        ({"action": "silence", "vertices": ["x*"]}, "unknown sensor 'x\\*'"),
        ({"action": "silence", "vertices": [BAD], "end": 5}, "the readings' times are dates"),
        ({"action": "silence", "vertices": [BAD], "start": 9, "end": 5}, "the end is before the start"),
        ({"action": "accept", "vertices": [BAD], "end": 5}, "unknown field of accept 'end'"),
        ({"action": "false", "incident": "abc"}, "neither open nor a recent one"),
        ({"action": "confirm", "vertices": [BAD]}, "had no incident"),
        ({"action": "budget", "false_alarm_every": "soon"}, "false_alarm_every cannot be"),
        ({"action": "budget", "false_alarm_every": 100, "format": 2}, "format"),
    ],
)
def test_a_bad_control_is_refused_with_its_cause_and_changes_nothing(record, says):
    frame, monitor = add(later(200), slice(150, 160), 9), gcpd.Monitor(model())
    monitor.update(frame[:100])
    with pytest.raises(gcpd.InputError, match=says):
        monitor.control(record)
    assert monitor.update(frame[100:]).events == gcpd.run(model(), frame).events != []


@cache
def eventful():
    frame = add(add(add(later(420), slice(30, None), 9), slice(100, 300), 7, "30"), slice(200, 210), 8, "03")
    add(add(frame, slice(330, 340), 8, "03"), slice(380, 390), 9, "22")
    controls = [at(50, "accept"), at(110, "confirm", vertices=["30"]), at(240, "false", vertices=["03"])]
    controls += [at(260, "budget", false_alarm_every="400d"), at(370, "silence", vertices=["2*"], duration=30)]
    return frame, controls, gcpd.run(model(), frame, controls=controls)


@settings(max_examples=4, phases=[Phase.generate])
@given(cuts=st.lists(st.integers(2, 419), min_size=1, max_size=4, unique=True))
def test_cuts_and_restarts_change_nothing(tmp_path_factory, cuts):
    (frame, controls, whole), path = eventful(), tmp_path_factory.mktemp("monitor") / "saved"
    monitor, results = gcpd.Monitor(model(), controls=controls), []
    for first, stop in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
        results.append(monitor.update(frame[first:stop]))
        monitor.save(path)
        monitor = gcpd.Monitor.load(path)
    assert [event for each in results for event in each.events] == whole.events
    np.testing.assert_allclose(np.vstack([each.scores for each in results]), whole.scores, rtol=1e-4, atol=1e-5)
    assert pd.Series([event.get("reason") for event in whole.events]).count() == 3
