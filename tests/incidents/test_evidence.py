"""Evidence against the readings and the changes that were planted. The contract test compares it across runners."""

import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from benchmarks import evidence
from bytewax_graphcpd.cli.simulation.radio import RadioNetwork
from bytewax_graphcpd.incidents import recent
from bytewax_graphcpd.incidents.wording import in_words, times_in_words
from bytewax_graphcpd.model.sharded.freezing import freeze, thaw
from bytewax_graphcpd.steps.chain import Block, LocalChain, Tap
from bytewax_graphcpd.steps.ewma import Ewma

RING = nx.cycle_graph(8)
STATED = gcpd.configure(RING, sigma=2, mean=50)
SAMPLES = Path(__file__).parents[1] / "formats/2"


def calm(ticks, seed=0):
    return 50 + 2 * np.random.default_rng(seed).normal(size=(ticks, 8))


def gap(event):
    return event["evidence"][0]["observed"] - event["evidence"][0]["expected"]


def life_at(events, vertex, kind="alarm"):
    first = next(event for event in events if vertex in event["vertices"] and event["type"] == kind)
    return [event for event in events if event["incident"] == first["incident"]]


@pytest.mark.parametrize("length", [30, 95, 97, 250])
def test_observed_is_the_mean_of_the_readings_while_the_change_lasted(length):
    values = calm(550)
    values[200 : 200 + length, 3] += 14
    values[210, 3] = np.nan
    opened, *_, closed = life_at(gcpd.run(STATED, values).events, "3")
    for event, stop in ((opened, opened["time"] + 1), (closed, 200 + length)):
        observed = pytest.approx(np.nanmean(values[200:stop, 3]), abs=1e-3)
        # The level is a mean of 256 readings, and this is three of its standard errors.
        assert event["evidence"] == [{"vertex": "3", "observed": observed, "expected": pytest.approx(50, abs=0.38)}]
    assert closed["summary"].startswith(f"3 was high from time 200 to time {199 + length}: it read 6")


def test_the_strongest_come_first_and_there_are_five_at_most():
    values = calm(300)
    values[200:260] += [12, 14, 16, 18, 20, 22, 24, 0]
    last = life_at(gcpd.run(STATED, values).events, "6")[-1]
    assert [each["vertex"] for each in last["evidence"]] == list("65432")


def test_a_shift_that_stays_is_said_to_stay():
    values = calm(700)
    values[200:, 3] -= 14
    closed = life_at(gcpd.run(STATED, values).events, "3")[-1]
    assert closed["summary"] == "3 is still low since time 200, which now counts as normal: it read 36, expected 50"


def test_a_neighbours_later_change_is_its_own_incident_with_its_own_means():
    values = calm(480)
    values[200:450, 3] += 14
    values[400:450, 4] += 30
    events = gcpd.run(STATED, values).events
    assert [(round(gap(last)), last["vertices"]) for last in (life_at(events, each)[-1] for each in "34")] == [
        (14, ["3"]),
        (30, ["4"]),
    ]


@pytest.mark.parametrize("pauses", [[], [(230, 240)], [(225, 232), (300, 309)]])
def test_the_means_are_those_of_the_span_that_the_summary_gives(pauses):
    values = calm(500)
    values[200:340, 3] += 14
    for first, stop in pauses:
        values[first:stop, 3] -= 14
    closed = life_at(gcpd.run(STATED, values).events, "3")[-1]
    first, last = map(int, re.search(r"from time (\d+) to time (\d+)", closed["summary"]).groups())
    assert closed["evidence"][0]["observed"] == pytest.approx(values[first : last + 1, 3].mean(), abs=1e-3)
    assert (first, last) == (200, 339)


@pytest.mark.parametrize("count", [1, 12, 40])
@pytest.mark.parametrize("noise", evidence.WITH_PEERS)
def test_peers_that_shift_together_do_not_explain_the_shift_away(noise, count):
    """With all 40 shifted nothing tells the weather, whose own swing of 1 σ is then the error, so the shift is 8 σ."""
    setting = evidence.scene(noise, sensors=40)
    done = [evidence.trial(setting, seed, "shift", count, size=8 if count == 40 else 3) for seed in range(3)]
    assert all(abs(evidence.error_of(ends[1], shifts)) <= 0.2 for ends, shifts in done)


@pytest.mark.parametrize("kind", evidence.KINDS)
def test_kinds_are_told_apart(kind):
    setting = evidence.scene("weather", sensors=40)
    found = [evidence.trial(setting, seed, kind, 1 + 3 * (seed % 2))[0][1]["kind"] for seed in range(10)]
    # Over 60 ticks, a slow field from another time may differ from the present one by little more than a shift.
    # Where several peers are noisy, each also looks out of step with the others.
    assert found.count(kind) >= (8 if kind in ("relation", "noise") else 9)


def test_what_is_expected_follows_a_days_shape_that_no_sinusoid_has():
    times = np.arange(24 * 40)
    shape = np.random.default_rng(1).uniform(-20, 20, 24)[times % 24, None]
    values = calm(len(times)) + shape * np.arange(1, 9) % 7
    usual = values[900:905, 3].mean()
    values[900:905, 3] += 40
    model = gcpd.fit(values[:800], RING, times=3600 * times[:800] + 1.7e9)
    closed = life_at(gcpd.run(model, values[800:], times=3600 * times[800:] + 1.7e9).events, "3")[-1]
    assert closed["evidence"][0]["expected"] == pytest.approx(usual, abs=2.7)  # Three standard errors.


def test_meters_angles_and_slow_sensors_are_in_their_own_terms():
    values = calm(1700)
    values[1300:1350, 0] += 20
    values[1400:1450, 3] += 25
    values[1500:1650, 6] += 20
    values[:, 0], values[:, 3] = values[:, 0].cumsum(), (values[:, 3] + 300) % 360
    values[np.arange(1700) % 10 > 0, 6] = np.nan
    model = gcpd.fit(values[:1000], RING, kinds={"0": "meter", "3": "angle", "6": "slow"})
    events = gcpd.run(model, values[1000:]).events
    for vertex, observed, expected in (("0", 70, 50), ("3", 15, -10), ("6", 70, 50)):
        top = life_at(events, vertex)[-1]["evidence"][0]
        assert [top["observed"], top["expected"]] == pytest.approx([observed, expected], abs=2)
    assert "a tick" in life_at(events, "0")[0]["summary"]


def test_faults_say_what_should_have_been_read():
    values = calm(1400)
    values[1100:1350, 1], values[1100:1350, 5] = np.nan, 57.25
    events = gcpd.run(gcpd.fit(values[:1000], RING), values[1000:]).events
    for vertex, kind, observed in (("1", "silent", None), ("5", "stuck", 57.25)):
        told = [{"vertex": vertex, "observed": observed, "expected": pytest.approx(50, abs=0.6)}]
        assert [(event["kind"], event["evidence"]) for event in life_at(events, vertex, kind)] == [(kind, told)] * 2


def test_a_stations_evidence_is_its_count_of_messages():
    network = RadioNetwork(0, stations=12)
    model = gcpd.fit(list(network.messages(range(10))), detector="reception")
    failing = list(network.messages(range(10, 11), {"bs0": 0.7}))
    events = life_at(gcpd.run(model, [*failing, *network.messages(range(11, 13))]).events, "bs0")
    heard = sum("bs0" in message["heard_by"] for message in failing)
    for top in (event["evidence"][0] for event in events):
        # Messages that no peer heard are no trials.
        assert 0.8 * heard <= top["observed"] <= heard and top["observed"] / top["expected"] == pytest.approx(
            0.3, abs=0.12
        )
    assert len(events) == 2


@pytest.mark.parametrize("glitch", [1e30, -1e150])
@pytest.mark.parametrize("name", ["scan", "dagfss"])
def test_a_huge_reading_leaves_valid_json(name, glitch):
    model, later, level, unit = evidence.scene("weather", name, 40)
    values = level + unit * later[:300]
    values[200, 3] = glitch
    events = gcpd.run(model, values, times=evidence.HISTORY + np.arange(300)).events
    json.dumps(events, allow_nan=False)
    assert {event["evidence"][0]["observed"] for event in life_at(events, "3")} == {glitch}


@settings(max_examples=8, deadline=None, derandomize=True)
@given(cuts=st.lists(st.integers(1, 479), min_size=1, max_size=4, unique=True))
def test_evidence_does_not_depend_on_cuts_or_restarts(tmp_path_factory, cuts):
    values, path = calm(480), tmp_path_factory.mktemp("monitor") / "saved"
    values[100:400, 2:4] += 12
    values[300:400, 4] += 20
    monitor, events = gcpd.Monitor(STATED), []
    for piece in np.split(values, sorted(cuts)):
        events += monitor.update(piece).events
        monitor.save(path)
        monitor = gcpd.Monitor.load(path)
    assert events == gcpd.run(STATED, values).events != []


def test_a_huge_network_remembers_fewer_ticks_and_still_has_evidence(monkeypatch):
    monkeypatch.setattr(recent, "_MOST_CELLS", 8 * 8)
    values = calm(300)
    values[200:260, 3] += 14
    assert gap(life_at(gcpd.run(STATED, values).events, "3")[-1]) == pytest.approx(14, rel=0.2)
    kept = recent.Recent(8, None)
    kept.push(Block(np.arange(300), {"observed": values}, STATED.clock))
    np.testing.assert_array_equal(thaw(freeze(kept.state()))["fields"]["observed"], values[-8:])


@pytest.mark.parametrize("name", ["scan", "dagfss"])
def test_an_incident_that_was_saved_without_evidence_gets_that_of_the_later_ticks(name):
    readings = pd.read_csv(SAMPLES / "readings.csv").set_index("time")
    events = gcpd.Monitor.load(SAMPLES / f"monitors/{name}.monitor").update(readings.loc[1101:].reset_index()).events
    closed = next(event for event in events if event["state"] == "close")
    shift = readings.loc[1100:1129, "2"].mean() - readings.loc[1130:1240, "2"].mean()
    assert closed["kind"] == "shift" and gap(closed) == pytest.approx(shift, rel=0.2)


def test_a_tap_has_no_state_and_passes_later_stages_by():
    chain = LocalChain([Tap("observed"), Ewma(0.5)], np.arange(1))
    out = chain.push(Block(np.arange(2), {"value": np.array([[0.0], [4.0]])}, STATED.clock))
    assert len(chain.states) == 1 and (out.values[1], out.fields["observed"][1]) == (2, 4)


def test_an_event_has_the_peaks_position_only_where_there_are_coordinates():
    values = calm(100)
    values[50, 3] += 40
    placed = gcpd.Graph.from_coordinates(range(8), [(10 * number, 7) for number in range(8)], neighbours=2)
    assert gcpd.run(gcpd.configure(placed, sigma=2, mean=50), values).events[0]["position"] == {"x": 30, "y": 7}
    assert "position" not in gcpd.run(STATED, values).events[0]


def test_a_position_on_the_earth_is_the_latitude_and_longitude_that_were_given(tmp_path):
    values = calm(100)
    values[50, 3] += 40
    placed = gcpd.Graph.from_coordinates(range(8), [(48.5, n / 4 - 4) for n in range(8)], neighbours=2, geographic=True)
    gcpd.save_model(gcpd.configure(placed, sigma=2, mean=50), tmp_path / "model")
    assert gcpd.run(gcpd.load_model(tmp_path / "model"), values).events[0]["position"] == {"lat": 48.5, "lon": -3.25}


def test_the_summary_has_the_models_wall_clock():
    frame = pd.DataFrame(calm(700), pd.date_range("2025-07-01 03:05", periods=700, freq="min", tz="Europe/Paris"))
    frame.iloc[660:, 3] += 13
    result = gcpd.run(gcpd.fit(frame[:600], RING), frame[600:])
    assert " 14:05 CEST: it read" in result.events[0]["summary"]


@pytest.mark.parametrize(
    ("onset", "now", "words"),
    [
        ("2025-01-01T22:55:00Z", "2025-01-01T23:05:00Z", "2025-01-01 23:55 CET"),
        ("2025-01-01T12:00:30Z", "2025-01-01T12:01:00Z", "13:00:30 CET"),
        ("2025-01-01T23:00:00Z", "2025-01-03T23:00:00Z", "2025-01-02"),
        (1735732800000, 1735732860000, "13:00 CET"),
        (17, 20.5, "time 17"),
    ],
)
def test_times_have_as_much_as_tells_them_apart(onset, now, words):
    assert times_in_words(onset, now, "Europe/Paris")[0] == words


def test_numbers_have_the_digits_that_show_their_difference():
    assert in_words([391.2345, 384.0], 7.2) == ["391.2", "384.0"]
    assert in_words([1e9 + 0.25, -0.001], 0.25) == ["1000000000.25", "0.00"]
    assert in_words([3e-12, 1e30], 1e-12) == ["3e-12", "1e+30"]
