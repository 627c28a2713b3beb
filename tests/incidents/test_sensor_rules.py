"""Rules are tested by their effect, in a town whose sensors read about 50 with a noise of 1."""

import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from benchmarks import hearing
from tests.model.supervision.test_controls import BAD, add, later, model
from tests.support.running import validate


def events_of(frame, *rules, detector="scan"):
    return hearing.hours_of(gcpd.run(model(detector), frame, rules=rules).events, frame)


def opens(frame, *rules, **options):
    return [event["row"] for event in events_of(frame, *rules, **options) if event["state"] == "open"]


def changes():
    """A small rise, a small fall, a great rise, and a long small rise."""
    frame = later()
    for start, lasts, size in [(50, 10, 8), (200, 10, -8), (350, 10, 20), (500, 60, 8)]:
        add(frame, slice(start, start + lasts), size)
    return frame


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ({}, [50, 200, 350, 500]),
        ({"direction": "up"}, [50, 350, 500]),
        ({"direction": "down"}, [200]),
        ({"min_change": 13}, [350]),
        ({"min_change": "27%"}, [350]),
        ({"min_duration": "1d"}, [523]),
        ({"direction": "down", "match": "2*"}, [50, 200, 350, 500]),
    ],
)
def test_a_rule_drops_what_does_not_matter(rule, rows):
    np.testing.assert_allclose(opens(changes(), {"match": "1?"} | rule), rows, atol=2, rtol=0)


def test_a_later_rule_overrides_only_the_keys_that_it_has():
    assert opens(
        changes(), {"match": "*", "direction": "down", "min_change": 13}, {"match": BAD, "direction": "both"}
    ) == [350]


def test_a_change_that_is_dropped_hides_none_that_matters():
    frame = add(add(later(), slice(100, 200), -6), slice(150, 160), 26)
    first = events_of(frame, {"match": BAD, "direction": "up"})[0]
    assert (first["row"], first["direction"], first["peak"]) == (150, "up", BAD)
    assert first["evidence"][0]["observed"] > first["evidence"][0]["expected"] + 10


def test_a_plain_fault_passes_any_direction_and_size():
    frame = later(300)
    frame.loc[frame.index[100:], BAD] = 0.01 * np.random.default_rng(0).random(200)
    assert [event["kind"] for event in events_of(frame, {"match": BAD, "direction": "up", "min_change": 1000})] == [
        "dead"
    ]


@pytest.mark.parametrize("detector", ["scan", "dagfss"])
def test_a_limit_opens_at_the_first_reading_past_it_however_well_that_was_expected(detector):
    frame = later(300)
    limit = np.sort(frame[BAD])[-2:].mean()
    opened, closed = events_of(frame, {"match": BAD, "upper_limit": limit, "lower_limit": -5}, detector=detector)
    assert (opened["row"], opened["kind"], opened["direction"]) == (frame[BAD].argmax(), "limit", "up")
    assert f"past the limit of {limit:.10g}" in opened["summary"] and closed["reason"] == "recovered"
    assert not opens(frame, detector=detector)


def test_rules_give_severity_labels_and_receivers():
    rules = [{"match": "*", "labels": {"site": "town", "team": "all"}}]
    rules += [{"match": BAD, "severity": "critical", "labels": {"team": "pumps"}, "notify": "pager"}]
    rules += [{"match": "30", "severity": "warning", "notify": []}]
    frame = add(add(add(later(), slice(50, 60), 7), slice(200, 210), 30, "30"), slice(350, 360), 30, "03")
    events = gcpd.run(model(), frame, rules=rules).events
    assert {(each["peak"], each["severity"], each["labels"]["team"], str(each.get("notify"))) for each in events} == {
        (BAD, "critical", "pumps", "['pager']"),
        ("30", "warning", "all", "[]"),
        ("03", "critical", "all", "None"),
    }
    assert [each["severity"] for each in events_of(frame) if each["state"] == "close"] == [
        "warning",
        "critical",
        "critical",
    ]
    validate("event", events)


def test_what_is_dropped_is_counted_and_not_charged():
    frame, gauges = later(1500), []
    for number, start in enumerate(range(20, 1480, 50)):
        frame.iloc[start : start + 12, 5 * number % 36] += 2.6
    for rules in ([], [{"match": "*", "min_change": 10}]):
        (monitor := gcpd.Monitor(model(), rules=rules)).update(frame)
        gauges.append(monitor._runner._scorer.gauges)
    assert gauges[1]["threshold_factor"] <= 1 < 1.05 < gauges[0]["threshold_factor"]
    assert gauges[1]["incidents_dropped"] >= gauges[0]["incidents_raised"] > 10 and gauges[1]["incidents_raised"] == 0


def test_rules_may_change_between_runs(tmp_path):
    frame, path = add(later(200), slice(100, None), -8), tmp_path / "saved"
    monitor = gcpd.Monitor(model(), rules=[{"match": BAD, "direction": "up"}])
    assert not monitor.update(frame[:120]).events
    monitor.save(path)
    assert not gcpd.Monitor.load(path).update(frame[120:]).events
    opened = hearing.hours_of(gcpd.Monitor.load(path, rules=[]).update(frame[120:]).events, frame)[0]
    assert (opened["state"], opened["row"], opened["peak"]) == ("open", 120, BAD)


@pytest.mark.parametrize(
    ("rule", "says"),
    [
        ({"direction": "up"}, "rule 1: it needs `match`"),
        ({"match": "144"}, "rule 1: unknown sensor '144': did you mean '14'"),
        ({"match": "*", "direction": "upp"}, "did you mean 'up'"),
        ({"match": "*", "min_chnage": 1}, "did you mean 'min_change'"),
        ({"match": "*", "min_change": "big"}, "min_change cannot be 'big'"),
        ({"match": "*", "min_duration": "long"}, "min_duration cannot be 'long'"),
        ({"match": "*", "lower_limit": 3, "upper_limit": 2}, "lower_limit must be below upper_limit"),
        ("*", "is not a table"),
    ],
)
def test_a_bad_rule_is_refused_before_any_reading(rule, says):
    with pytest.raises(gcpd.InputError, match=says):
        gcpd.Monitor(model(), rules=[rule])
