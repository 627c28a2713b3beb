"""Drift and a wrong gain, over days and weeks."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bytewax_graphcpd as gcpd
from benchmarks import hearing, plants
from bytewax_graphcpd.core.quantiles import quantile_of
from bytewax_graphcpd.incidents.slow.statistics import trends
from tests.support.running import validate

MONTH = 30 * 24


@cache
def model():
    return gcpd.fit(hearing.town(0)[0], hearing.GRID, false_alarm_every="200d")


def drifting(rise, sensors=("14",)):
    later = hearing.town(0)[1][: 100 + MONTH]
    later.loc[later.index[100] :, list(sensors)] += np.linspace(0, rise, MONTH)[:, None]
    return later


@pytest.mark.parametrize("rise", [2.5, -2.5])
def test_a_drift_too_slow_for_the_scan_is_found_with_its_size(rise):
    later = drifting(rise)
    result = gcpd.run(model(), later)
    validate("event", result.events)
    first = result.events[0]
    assert np.nanmax(result.scores[: later.index.searchsorted(pd.Timestamp(first["time"]))]) < 1
    assert (first["kind"], first["direction"]) == ("drift", "up" if rise > 0 else "down")
    assert {tuple(event["vertices"]) for event in result.events} == {("14",)}
    since, until = (pd.Timestamp(each) for each in re.search(r"from (.+ UTC) to (.+ UTC):", first["summary"]).groups())
    top, planted = first["evidence"][0], (later - hearing.town(0)[1])["14"]
    assert top["observed"] == pytest.approx(later["14"][since:until].mean(), abs=1e-3)
    # Each of the two levels is a mean of 36 readings, and this is over two standard errors of their difference.
    assert top["observed"] - top["expected"] == pytest.approx(planted[since:until].mean(), abs=0.6)
    assert re.search(rf"so \d% {'above' if rise > 0 else 'below'} expected$", first["summary"])


def test_a_trend_that_all_share_is_the_season():
    random, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=2000, freq="h")
    frame = pd.DataFrame(50 + random.normal(size=(2000, 12)), times)
    fitted, ramp = gcpd.fit(frame[:1000], false_alarm_every="200d"), np.linspace(0, 3, 1000)[:, None]

    def drifts(gains):
        return {
            event["peak"] for event in gcpd.run(fitted, frame[1000:] + ramp * gains).events if event["kind"] == "drift"
        }

    assert drifts(random.uniform(0.8, 1.2, 12)) == set() and drifts(np.arange(12) == 4) == {"4"}


@pytest.mark.parametrize("tick", ["5min", "1h"])
def test_the_windows_follow_the_wall_clock(tick):
    times = pd.date_range("2025-01-01", "2025-03-01", freq=tick)
    frame = pd.DataFrame(50 + np.random.default_rng(0).normal(size=(len(times), 4)), times)
    frame[1] += np.maximum((times - pd.Timestamp("2025-02-01")) / pd.Timedelta("10D"), 0)
    events = gcpd.run(gcpd.fit(frame[:"2025-01-31"], false_alarm_every="500d"), frame["2025-02-01":]).events
    assert "2025-02-07" < next(event["time"] for event in events if event["kind"] == "drift") < "2025-02-28"


def test_a_wrong_gain_is_called_one_and_blamed_on_the_right_sensor():
    frame = plants.farm(0, plants.winds(0, plants.HISTORY + 6 * 144), 4)
    frame.loc[frame.index[plants.HISTORY + 144] : frame.index[plants.HISTORY + 3 * 144], "T3.power"] *= 0.82
    fitted = gcpd.fit(frame[: plants.HISTORY], drivers="mast.*", false_alarm_every="200d")
    events = [event for event in gcpd.run(fitted, frame[plants.HISTORY :]).events if event["type"] == "alarm"]
    assert len({event["incident"] for event in events}) == 1
    assert {event["peak"] for event in events} == {"T3.power"} and events[-1]["kind"] == "gain"
    assert re.search(r"so 1[6-9]% below expected$", events[-1]["summary"])


def test_a_shift_that_the_forecast_has_accepted_is_not_found_again_slowly():
    times = pd.date_range("2025-01-01", "2025-01-20", freq="5min")
    frame = pd.DataFrame(50 + np.random.default_rng(0).normal(size=(len(times), 4)), times)
    frame.loc["2025-01-13":, 1] += 5
    fitted = gcpd.fit(frame[:"2025-01-11"], false_alarm_every="500d", settle=100)
    assert [event.get("reason") for event in gcpd.run(fitted, frame["2025-01-12":]).events] == [None, "accepted"]


@settings(max_examples=5)
@given(cuts=st.lists(st.integers(1, 99 + MONTH), min_size=1, max_size=4, unique=True))
def test_cuts_and_restarts_change_no_event(tmp_path_factory, cuts):
    later, path = drifting(2.5), tmp_path_factory.mktemp("monitor") / "saved"
    monitor, events = gcpd.Monitor(model()), []
    for rows in np.split(np.arange(len(later)), sorted(cuts)):
        events += monitor.update(later.iloc[rows]).events
        monitor.save(path)
        monitor = gcpd.Monitor.load(path)
    assert events == gcpd.run(model(), later).events != []


def test_a_trend_is_scipys_line_and_a_step_is_none():
    days = np.random.default_rng(0).normal(size=(28, 2)) + np.column_stack(
        [np.arange(28) / 3, 9 * (np.arange(28) > 13)]
    )
    days[5, 0] = np.nan
    found, known = trends(days.repeat(4, axis=0), np.zeros(2)), np.flatnonzero(~np.isnan(days[:, 0]))
    line = stats.linregress(known / 27, days[known, 0])
    scatter = np.std(days[known, 0] - line.slope * known / 27)
    assert (found.rises[0], found.sizes[0]) == pytest.approx((line.slope, line.slope / scatter))
    assert found.is_straight.tolist() == [True, False]


@given(st.floats(0, 1), st.integers(0, 99))
def test_quantiles_are_numpys(share, seed):
    values = np.random.default_rng(seed).normal(size=(9, 5))
    values[1:][np.random.default_rng(seed).random((8, 5)) < 0.3] = np.nan
    np.testing.assert_allclose(quantile_of(values, share), np.nanquantile(values, share, axis=0), atol=1e-12)
