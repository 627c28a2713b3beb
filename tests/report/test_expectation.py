"""The band around each reading, against the truth that made the readings."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.detectors.on_baseline import BaselineDetector
from bytewax_graphcpd.detectors.registry import BUILT_IN
from bytewax_graphcpd.model.band import COVERAGE
from bytewax_graphcpd.report.replaying import recording_from
from tests.detectors.test_contract import fitted, scene


def noted(result):
    """Ticks × vertices of the readings, what was expected of them, and the band's reach."""
    frame, shape = result.expected_frame("pandas"), result.scores.shape
    return [each.to_numpy().reshape(shape) for each in (frame.observed, frame.expected, frame.upper - frame.expected)]


@pytest.mark.parametrize(
    "kind", [each for each in BUILT_IN if issubclass(each, BaselineDetector)], ids=lambda k: k.name
)
def test_the_band_holds_its_share_of_normal_readings(kind):
    readings, expected, reaches = noted(fitted(kind)[1])
    np.testing.assert_array_equal(readings, scene("readings").later)
    inside = (np.abs(readings - expected) <= reaches)[:100][np.isfinite(expected[:100])]
    # These 100 ticks come before any change, but the noise doubles and halves in spells that no model knows of.
    assert len(inside) > 2200 and COVERAGE - 0.06 < inside.mean() < 0.995


def test_it_follows_a_daily_shape_that_was_learned_after_the_fit():
    random, hours = np.random.default_rng(0), pd.date_range("2025-01-06", periods=24 * 90, freq="h")
    truth = np.repeat(10 * np.sin(hours.hour.to_numpy() * np.pi / 12)[:, None], 4, axis=1)
    truth[24 * 30 :, 0] += 4 * (hours.hour[24 * 30 :] == 7)
    frame = pd.DataFrame(truth + random.normal(size=truth.shape), hours, list("abcd"))
    model, at_seven = gcpd.fit(frame[: 24 * 30], nx.path_graph("abcd")), slice(-24 * 10 + 7, None, 24)
    errors = [
        (noted(gcpd.run(model, frame[24 * 30 :], adapt=adapt))[1] - truth[24 * 30 :])[at_seven, 0]
        for adapt in (None, False)
    ]
    assert abs(errors[0].mean()) < 1 and errors[1].mean() < -3


@pytest.mark.parametrize("shift", [4, 80], ids=["moderate", "wild"])
def test_a_study_takes_off_what_sensors_that_shift_together_gave_each_others_forecasts(shift):
    random, ticks = np.random.default_rng(0), np.arange(2700)
    # The weather's hold on the first three changes after the fit, so their weights must be the learned ones.
    hold = np.where((ticks[:, None] >= 600) & (np.arange(10) < 3), 1.2, 1)
    truth = 5 * np.sin(ticks * np.pi / 12)[:, None] + 2 * random.normal(size=(2700, 1)) * hold + np.arange(10)
    values = truth + 0.2 * random.normal(size=truth.shape)
    values[2650:, :3] += shift
    model = gcpd.fit(values[:600], nx.cycle_graph(10))
    recording = recording_from(gcpd.run(model, values[600:], times=ticks[600:])._scored)
    event = {"incident": "i", "type": "alarm", "state": "open", "time": 2650, "onset": 2650, "vertices": list("012")}
    study = recording.study(recording.lives.add(event))
    assert study["times"] == list(range(2650, 2700)) and len(study["means"]) == 3
    for name, observed, expected in study["means"]:
        (line,) = recording.traces([name], 2650, 2700, 100)[0]["lines"]
        unchanged = np.add(line["expected"], dict(study["takenUp"]).get(name, 0))
        # The peers' own noise is 0.2, against 2 for the weather that they share.
        assert np.abs(unchanged - truth[2650:, int(name)]).mean() < 0.35
        assert observed == pytest.approx(values[2650:, int(name)].mean())
        assert observed - expected == pytest.approx(shift, abs=0.3)


def test_a_meter_is_shown_as_its_rate_and_a_slow_sensor_has_a_band():
    random = np.random.default_rng(0)
    truth = np.array([20, 50, 70])
    values = truth + random.normal(size=(1500, 3)) * [1, 2, 1]
    values[:, 0], values[np.arange(1500) % 6 > 0, 1] = values[:, 0].cumsum(), np.nan
    model = gcpd.fit(values[:1000], nx.path_graph(3), kinds={"0": "meter"})
    readings, expected, reaches = noted(gcpd.run(model, values[1000:], times=np.arange(1000, 1500)))
    np.testing.assert_allclose(readings[1:, 0], np.diff(values[1000:, 0]))
    np.testing.assert_allclose(np.nanmedian(expected, axis=0), truth, atol=0.6)
    np.testing.assert_allclose(np.nanmedian(reaches, axis=0), [1.96, 3.92, 1.96], rtol=0.2)
