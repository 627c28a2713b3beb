"""A fit finds the error codes and the faults in its history, leaves them out, and says so."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from benchmarks import hearing
from bytewax_graphcpd.baseline.screen.error_codes import codes_in
from tests.support.running import graphcpd


@given(st.sampled_from([-9999, -127, 7999, 65535, -999.9, 85.0, 1234.5]), st.floats(0.01, 0.45), st.integers(0, 3))
def test_a_code_is_found_however_often_it_comes(code, share, decimals):
    readings = np.random.default_rng(0).normal(20, 4, 1000).round(decimals)
    readings[: int(1000 * share)] = code
    assert codes_in(readings).tolist() == [code]


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.normal(1000, 50, 3000).round(),
        lambda random: random.poisson(0.05, 3000),
        lambda random: random.lognormal(3, 1.5, 3000).round(),
        lambda random: random.choice([0, 1, 2, 100], 3000, p=[0.5, 0.3, 0.15, 0.05]),
        lambda random: random.normal(50, 1, 3000) * (random.random(3000) < 0.9),
    ],
    ids=["around 999", "rare counts", "heavy tail", "states", "often off"],
)
def test_ordinary_values_are_no_codes(draw):
    assert not len(codes_in(draw(np.random.default_rng(0)).astype(float)))


def test_a_history_with_codes_gives_the_model_of_one_with_holes():
    history, later = hearing.town(0, 200)
    spoilt = np.random.default_rng(0).random(len(history)) < 0.04
    with_holes, with_codes = (
        hearing.fitted(history.assign(**{"05": history["05"].mask(spoilt, x)})) for x in (np.nan, 85)
    )
    np.testing.assert_array_equal(gcpd.run(with_codes, later).scores, gcpd.run(with_holes, later).scores)
    assert f"85 is taken for an error code, and so as missing: {spoilt.sum()} readings of 1 of 36 sensors (05)" in (
        with_codes.warnings
    )
    later.iloc[50, 5] = 85
    assert gcpd.run(with_codes, later).events[0]["kind"] == "error-code"


def test_check_names_the_codes(tmp_path):
    history = hearing.town(0, 200)[0][:300]
    history.iloc[::20, 3] = -127
    history.add_prefix("s").to_csv(tmp_path / "in.csv", index_label="time")
    assert "Error code -127, which a fit takes as missing, from sensors: 1 ('s03')" in (
        graphcpd("check", "--input", tmp_path / "in.csv").stdout
    )
    assert json.loads(graphcpd("check", "--json", "--input", tmp_path / "in.csv").stdout)["error_codes"] == {
        "s03": [-127]
    }


@pytest.mark.parametrize("sensors", [[7] * 9, range(0, 36, 4)], ids=["one sensor", "nine sensors"])
def test_past_faults_are_listed_and_hide_no_later_one(sensors):
    history, later = hearing.town(1, 200)
    starts = 100 + 150 * np.arange(9) + np.random.default_rng(0).integers(90, size=9)
    for start, sensor in zip(starts, sensors, strict=True):
        history.iloc[start : start + 10, sensor] += 15
    later.iloc[100:110, sensors[0]] += 7
    model = hearing.fitted(history)
    (note,) = (note for note in model.notes if note.startswith("Past faults"))
    assert [span.split()[0] for span in note.partition("(")[2].split("; ")] == [f"{sensor:02}" for sensor in sensors]
    events = hearing.hours_of(gcpd.run(model, later).events, later)
    assert any(100 <= event["row"] <= 104 and int(event["peak"]) == sensors[0] for event in events)


def test_many_past_freezes_are_no_habit():
    history, later = hearing.town(0, 200)
    for start in range(100, 1400, 200):
        history.iloc[start : start + 30, 5] = history.iloc[start, 5]
    later.iloc[100:130, 5] = later.iloc[100, 5]
    assert ("stuck", "05") in [
        (event["type"], event["peak"]) for event in gcpd.run(hearing.fitted(history), later).events
    ]
