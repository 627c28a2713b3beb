from datetime import datetime, timedelta

import numpy as np
import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.core.clock import Clock, parse_time


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-01T10:00:00Z",
        "2024-03-01 10:00:00",
        "2024-03-01T11:30:00+01:30",
        datetime(2024, 3, 1, 10),
        np.datetime64("2024-03-01T10:00:00.000000000"),
    ],
)
def test_dates(stamp):
    assert parse_time(stamp) == (1709287200, True)


@pytest.mark.parametrize("stamp", ["yesterday", "", "nan", float("inf"), None, True, 10**400])
def test_bad_times(stamp):
    with pytest.raises(InputError, match="neither"):
        parse_time(stamp)


@pytest.mark.parametrize("start", [0, 17_000_000_000])
def test_decimal_times_fall_in_their_own_tick(start):
    times = np.array([float(f"{(start + n) // 10}.{n % 10}") for n in range(5000)])
    clock = Clock.every("100ms")
    assert clock.ticks_of(times).tolist() == list(range(start, start + 5000))
    assert [clock.time_of(start + n) for n in range(5000)] == times.tolist()


@pytest.mark.parametrize(("period", "jitter"), [(3600, 0), (3600, 40), (1, 0.02), (0.25, 0), (900, 3), (7, 0), (61, 0)])
def test_the_tick_is_inferred_through_jitter_and_holes(period, jitter):
    random = np.random.default_rng(0)
    vertices, ticks = np.nonzero(random.random((30, 14)) < 0.7)
    times = 1_700_000_000 + ticks * period + random.uniform(0, jitter, len(ticks))
    assert Clock.inferred(vertices, times, False).length == period


def test_readings_at_half_past_keep_their_times():
    times = 1709289000 + 3600 * np.arange(5.0)
    clock = Clock.inferred(np.zeros(5, int), times, True)
    assert clock.time_of(int(clock.ticks_of(times)[0])) == "2024-03-01T10:30:00Z"


def test_spans_are_ticks_or_durations():
    clock = Clock.every("15m")
    assert [clock.count(span, "x") for span in (3, "3", "1d", timedelta(hours=1))] == [3, 3, 96, 4]
    with pytest.raises(InputError, match="lateness cannot be '3 fortnights'"):
        clock.count("3 fortnights", "lateness")


def test_a_stamp_may_be_a_little_early_only_where_readings_come_as_ticks_start():
    starts, sensor = 1_700_001_000 + 1800 * np.arange(50.0), np.zeros(50, int)
    on_time = Clock.inferred(sensor, starts, True)
    assert on_time.ticks_of(starts - 2).tolist() == on_time.ticks_of(starts).tolist()
    anywhere = Clock.every("30m").bearing_jitter(starts + np.random.default_rng(0).uniform(0, 1800, 50))
    assert anywhere.ticks_of(starts - 2).tolist() == (anywhere.ticks_of(starts) - 1).tolist()


@pytest.mark.parametrize("per_day", [12, 24, 96, 1440])
def test_a_spreadsheets_days_as_plain_numbers_have_a_tick_for_each_reading(per_day):
    times = (45_000 + np.arange(3000) / per_day).round(6)
    clock = Clock.inferred(np.zeros(3000, int), times, dates=False)
    assert clock.length == 1 / per_day and (np.diff(clock.ticks_of(times)) == 1).all()
