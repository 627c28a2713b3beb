"""Wall clocks, local days and calendar months, against zoneinfo."""

from datetime import UTC, datetime, timedelta, timezone
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import InputError
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.zones import name_of, utc_offsets, zone_of

ZONES = [
    "Europe/Berlin",
    "Europe/London",
    "America/Sao_Paulo",
    "Australia/Lord_Howe",
    "Pacific/Auckland",
    "Asia/Kolkata",
]
SECONDS = st.integers(-(10**9), 4 * 10**9)


def inferred(moments, zone, unit=1):
    times = np.array([moment.timestamp() * unit for moment in moments])
    return Clock.inferred(np.zeros(len(times), int), times, unit == 1, zone)


def assert_one_tick_each(clock, moments, unit=1):
    times = np.array([moment.timestamp() * unit for moment in moments])
    ticks = clock.ticks_of(times)
    assert (np.diff(ticks) == 1).all()
    assert [clock.start_of(tick) for tick in ticks.tolist()] == times.tolist()


@given(st.sampled_from(ZONES), st.lists(SECONDS, min_size=1, max_size=4))
def test_offsets_are_those_of_zoneinfo(zone, seconds):
    expected = [datetime.fromtimestamp(each, ZoneInfo(zone)).utcoffset().total_seconds() for each in seconds]
    assert utc_offsets(zone, np.array(seconds, float)).tolist() == expected


def test_an_offset_changes_at_the_very_second():
    change = datetime(2025, 3, 30, 1, tzinfo=UTC).timestamp()
    assert utc_offsets("Europe/Berlin", change + np.array([-1, -0.001, 0])).tolist() == [3600, 3600, 7200]


@given(st.sampled_from(ZONES), SECONDS)
def test_a_time_falls_in_its_local_day_and_month(zone, second):
    local = datetime.fromtimestamp(second, ZoneInfo(zone))
    midnight = datetime(local.year, local.month, local.day, tzinfo=local.tzinfo)
    for length, start in {"1d": midnight, "1mo": midnight.replace(day=1)}.items():
        clock = Clock.every(length, zone=zone)
        (tick,) = clock.ticks_of(np.array([float(second)])).tolist()
        assert clock.start_of(tick) == start.timestamp() <= second < clock.start_of(tick + 1)


@pytest.mark.parametrize("length", ["15m", "1d", "3mo"])
def test_absurd_ticks_and_times_raise_nothing(length):
    clock = Clock.every(length, zone="Europe/Berlin")
    ticks = np.array([-(2**62), -(2**52), 0, 2**52, 2**62])
    with np.errstate(all="raise"):
        assert np.isfinite(clock.wall_times(ticks, local=True)).all()
        assert (np.diff(clock.ticks_of(np.array([-1e300, 0, 1e300, np.inf]))) >= 0).all()
    assert not isinstance(clock.time_of(2**52), str)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("hour", [0, 6])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Pacific/Auckland"])
def test_local_days_are_inferred_before_the_clocks_change(zone, hour, unit):
    days = [datetime(2025, 1, 6, hour, tzinfo=ZoneInfo(zone)) + timedelta(days=n) for n in range(400)]
    assert_one_tick_each(inferred(days[:5], zone, unit), days, unit)


def test_days_at_the_midnight_of_utc_stay_there():
    days = [datetime(2025, 7, 1, tzinfo=UTC) + timedelta(days=n) for n in range(400)]
    assert_one_tick_each(inferred(days[:5], "Europe/Berlin"), days)


@pytest.mark.parametrize("zone", [None, "Europe/London"])
@pytest.mark.parametrize(("step", "days"), [(1, 0), (1, -1), (1, 14), (3, 0), (12, 0)])
def test_months_are_inferred(step, days, zone):
    firsts = [datetime(1955 + n // 12, n % 12 + 1, 1, tzinfo=ZoneInfo(zone or "UTC")) for n in range(0, 900, step)]
    moments = [first + timedelta(days=days) for first in firsts]
    clock = inferred(moments[:12], zone)
    assert str(clock) == f"{step}mo"
    assert_one_tick_each(clock, moments)


@pytest.mark.parametrize("days", [28, 30])
def test_a_fixed_number_of_days_is_no_month(days):
    moments = [datetime(2025, 1, 1, tzinfo=UTC) + timedelta(days=days * n) for n in range(12)]
    assert str(inferred(moments, None)) == f"{days}d"


def test_months_must_be_whole():
    with pytest.raises(InputError, match="whole number of months"):
        Clock.every("1.5mo")


def test_zones_of_every_library_are_named():
    class LikePytz(tz.tzutc):
        zone = "Europe/Rome"

    assert {name_of(zone) for zone in (ZoneInfo("Europe/Rome"), tz.gettz("Europe/Rome"), LikePytz())} == {"Europe/Rome"}
    assert ZoneInfo(name_of(timezone(timedelta(hours=12)))).utcoffset(datetime(2025, 1, 1)) == timedelta(hours=12)
    mixed = [SimpleNamespace(tzinfo=timezone(timedelta(hours=hours))) for hours in (1, 2)]
    assert zone_of(mixed) is zone_of([datetime.now(UTC)]) is zone_of([1.0, "2025-01-01"]) is None
    with pytest.raises(InputError, match="did you mean 'Europe/Rome'"):
        name_of("Europe/Roma")
