"""A monitor gives what one run does, however its input is cut, and wherever it is saved and loaded."""

import json
import zipfile
from functools import cache
from itertools import pairwise

import msgspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.detectors.registry import BUILT_IN
from tests.detectors.test_contract import fitted, scene
from tests.interactive.test_frames_in import EXPECTED, FLAT, FRAME, GRAPH, HOURS, LONG, MODEL, VALUES, assert_same
from tests.support.running import ROOT

HOURLY = gcpd.configure(GRAPH, "cusum", sigma=1.2, mean=0, tick="1h")


def joined(results):
    return gcpd.Result(np.vstack([each.scores for each in results]), [e for each in results for e in each.events])


def fed(monitor, pieces, path=None):
    """Pass (rows, times) pairs. With a `path`, the monitor is saved and loaded before each."""
    results = []
    for rows, times in pieces:
        if path:
            monitor.save(path)
            monitor = gcpd.Monitor.load(path)
        results.append(monitor.update(rows, times=times))
    return joined([*results, monitor.flush()])


def cut(rows, shares, times=None):
    bounds = pairwise([0, *sorted(int(share * len(rows)) for share in shares), len(rows)])
    return [(rows[a:b], None if times is None else times[a:b]) for a, b in bounds]


@pytest.mark.parametrize("kind", BUILT_IN, ids=lambda kind: kind.name)
def test_every_detector_goes_on_across_updates_and_files(kind, tmp_path):
    (model, expected), later = fitted(kind), scene(kind.reads)
    rows = sorted(later.later, key=lambda record: record["time"]) if kind.reads == "messages" else later.later
    pieces = cut(rows, [0, 0.004, 0.23, 0.33, 0.334, 0.65, 0.9], later.times)
    assert_same(fed(gcpd.Monitor(model), pieces, tmp_path / "saved"), expected)


@cache
def learning():
    return gcpd.fit(FRAME[:80], GRAPH, false_alarm_every=1000)


FEEDS = {
    "array": (VALUES, {}),
    "frame": (FRAME, {}),
    "gappy": (FRAME[np.arange(120) % 7 != 3], {}),
    "repeats": (FRAME.iloc[np.arange(120).repeat(2)], {}),
    "long": (LONG.sort_values("when"), {}),
    "dense": (
        pd.concat([FRAME / 3, FRAME.shift(freq="7min"), FRAME.shift(freq="9min")]).sort_index(),
        {"once_per_tick": False},
    ),
}


@settings(max_examples=40)
@given(st.sampled_from(list(FEEDS)), st.lists(st.floats(0, 1), max_size=12), st.booleans())
def test_any_cutting_gives_the_events_of_one_run(feed, shares, learns):
    (rows, options), model = FEEDS[feed], learning() if learns else HOURLY
    assert_same(fed(gcpd.Monitor(model, **options), cut(rows, shares)), gcpd.run(model, rows))


ROWS = {
    "Series": lambda: ((row[::-1], None) for _, row in FRAME.iterrows()),
    "Series with its time": lambda: ((row, None) for _, row in FLAT.iterrows()),
    "dicts": lambda: ((row, None) for row in FLAT.to_dict("records")),
    "dicts with holes": lambda: ((row.dropna().to_dict(), str(time)) for time, row in FRAME.iterrows()),
    "records": lambda: (({"time": str(time), "values": dict(row)}, None) for time, row in FRAME.iterrows()),
    "named tuples": lambda: ((row, None) for row in FRAME.iloc[:, ::-1].itertuples()),
    "arrays": lambda: zip(VALUES, HOURS, strict=True),
    "readings as Series": lambda: ((row, None) for _, row in LONG.sort_values("when").iterrows()),
    "readings": lambda: ((row, None) for row in LONG.sort_values("when").to_dict("records")),
}


@pytest.mark.parametrize("name", ROWS)
def test_one_row_at_a_time(name, caplog):
    assert_same(fed(gcpd.Monitor(MODEL), ROWS[name]()))
    assert not caplog.messages


def test_a_row_of_numbered_sensors_goes_by_name_and_raises_its_event_at_once():
    model = gcpd.configure(gcpd.Graph.from_edges(pairwise(range(6))), "cusum", sigma=1.2, mean=0)
    monitor, frame = gcpd.Monitor(model), pd.DataFrame(VALUES).iloc[:, ::-1]
    events = [(number, event) for number, row in frame.iterrows() for event in monitor.update(row).events]
    assert events == [(event["time"], event) for event in gcpd.run(model, VALUES).events] != []


def test_a_buffer_that_the_caller_fills_again_changes_nothing():
    monitor, buffer, results = gcpd.Monitor(learning()), np.empty((1, 6)), []
    for buffer[0], time in zip(VALUES, HOURS, strict=True):
        results.append(monitor.update(buffer, times=[time]))
    assert_same(joined(results), gcpd.run(learning(), FRAME))


def test_run_on_one_row_points_to_the_monitor(caplog):
    gcpd.run(HOURLY, FRAME[:1])
    gcpd.run(gcpd.configure(GRAPH, "dagfss", sigma=1), VALUES[:5])
    assert len(caplog.messages) == 2 and all("Monitor(model)" in message for message in caplog.messages)


def test_a_refused_update_says_why_and_changes_nothing():
    monitor = gcpd.Monitor(HOURLY)
    assert monitor.flush().scores.shape == (0, 6)
    first = monitor.update(FRAME[:60])
    for message, rows in {
        "only rows that are later": FRAME[50:70],
        "once_per_tick=False": FRAME[59:70] + 1,
        "earlier ones had dates": VALUES[60:],
        "reads both": pd.concat([FRAME[60:], FRAME[-1:] + 1]),
    }.items():
        with pytest.raises(gcpd.InputError, match=message):
            monitor.update(rows)
    assert_same(joined([first, monitor.update(FRAME[59:])]))


def test_a_tick_that_was_inferred_too_long_is_refused():
    monitor = gcpd.Monitor(MODEL)
    monitor.update(FRAME[:4:2])
    with pytest.raises(gcpd.InputError, match=r"2h apart.*tick="):
        monitor.update(FRAME[4:])
    rows = FRAME.drop(HOURS[[1, 3]])
    assert_same(fed(gcpd.Monitor(MODEL, tick="1h"), cut(rows, [0.02])), gcpd.run(MODEL, rows))


def test_a_waiting_tick_and_the_settings_are_saved(tmp_path):
    options = {"job": "plant", "exclude": [(HOURS[90], HOURS[95], ["e"])], "adapt": False}
    expected = gcpd.run(learning(), FRAME, **options)
    pieces = cut(LONG.sort_values("when"), [0.001, 0.502, 0.76])
    assert_same(fed(gcpd.Monitor(learning(), **options), pieces, tmp_path / "saved"), expected)
    assert expected.events != EXPECTED.events and gcpd.load_model(tmp_path / "saved").graph.vertices == tuple(GRAPH)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "saved"
    for message, member in [
        ("holds a model and no monitor", None),
        ("format 4: upgrade", {"format": 4}),
        ("damaged", {"format": 2}),
    ]:
        gcpd.save_model(MODEL, path)
        if member:
            with zipfile.ZipFile(path, "a") as archive:
                archive.writestr("monitor.msgpack", msgspec.msgpack.encode(member))
        with pytest.raises(gcpd.InputError, match=message):
            gcpd.Monitor.load(path)
    with pytest.raises(gcpd.InputError, match="cannot write"):
        gcpd.Monitor(MODEL).save(tmp_path / "absent/saved")


@pytest.mark.parametrize("name", ["scan", "dagfss"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_released_monitor_goes_on_in_the_middle_of_an_incident(version, name):
    """Each was saved after the folder's readings up to tick 1100, which was still waiting."""
    sample = ROOT / f"tests/formats/{version}/monitors"
    readings = pd.read_csv(sample.parent / "readings.csv")
    events = gcpd.Monitor.load(sample / f"{name}.monitor").update(readings[readings.time > 1100]).events
    opened = json.loads((sample / f"{name}.open.json").read_text())
    closed = next(event for event in events if event["state"] == "close")
    assert (closed["incident"], closed["onset"]) == (opened["incident"], opened["onset"]) and closed["time"] >= 1130
    assert any(event["state"] == "open" and 1250 <= event["time"] < 1260 for event in events)
