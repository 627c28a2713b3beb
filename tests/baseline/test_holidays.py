from datetime import date, timedelta

import holidays
import numpy as np
import pandas as pd
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.baseline.calendar import Calendar
from bytewax_graphcpd.baseline.holidays import are_holidays, parse_holidays
from bytewax_graphcpd.core.clock import Clock

NOISE = np.random.default_rng(0).normal(size=(200, 3))


def holidays_of_2025(given):
    days = np.arange("2025-01-01", "2026-01-01", dtype="datetime64[D]")
    return {str(day)[5:] for day in days[are_holidays(days.astype(int), parse_holidays(given))]}


def test_countries_regions_and_dates_add_up():
    assert {"04-21", "04-25", "06-02", "08-15"} <= holidays_of_2025("it") and "07-04" not in holidays_of_2025("IT")
    assert holidays_of_2025("DE-BY") - holidays_of_2025("DE") >= {"01-06", "06-19"}
    assert holidays_of_2025("DE, 2025-12-24") - holidays_of_2025("DE") == {"12-24"}
    assert holidays_of_2025([date(2025, 3, 3), "2025-03-04"]) == {"03-03", "03-04"}
    assert not are_holidays(np.array([-(2**50), 2**50]), ("IT",)).any()


def test_a_holiday_runs_from_local_midnight_to_midnight():
    clock = Clock.every("1h", zone="Pacific/Auckland")
    hours = np.arange("2025-02-03T00", "2025-02-07T00", dtype="datetime64[h]")
    off = Calendar.of_dates(clock, ("NZ",)).locate(hours.astype(int), clock).day_off
    assert hours[off == 1].tolist() == np.arange("2025-02-05T11", "2025-02-06T11", dtype="datetime64[h]").tolist()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("XX", "no country 'XX'"),
        ("DE-ZZ", "no region 'ZZ' of DE, which has .*BY"),
        ("24.12.2025", "such as 2025-12-24"),
    ],
)
def test_a_slip_is_named(given, message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.fit(NOISE, holidays=given)


def test_a_model_keeps_them_and_warns_if_it_has_no_dates():
    times = np.datetime64("2025-01-01T00") + np.arange(200)
    model = gcpd.fit(NOISE, None, "gfss", times=times, holidays={date(2025, 1, 2) + timedelta(n) for n in (0, 1)})
    assert model.baseline.calendar.holidays == ("2025-01-02", "2025-01-03")
    assert not any("holidays" in warning for warning in model.warnings)
    assert any("holidays" in warning for warning in gcpd.fit(NOISE, None, "gfss", holidays="IT").warnings)


def demand(country, days_off):
    """Hourly loads with a peak at noon, which is a third as high on the weekly `days_off` and on holidays."""
    hours = pd.date_range("2024-12-01", "2025-06-15", freq="h")
    is_holiday = hours.normalize().isin(pd.to_datetime(list(holidays.country_holidays(country, years=[2024, 2025]))))
    peak = np.where(hours.day_of_week.isin(days_off) | is_holiday, 4, 12) * np.exp(
        -(((hours.hour.to_numpy() - 12) / 4) ** 2)
    )
    random = np.random.default_rng(0)
    return pd.DataFrame(50 + np.outer(peak, random.uniform(0.5, 1.5, 8)) + random.normal(size=(len(hours), 8)), hours)


@pytest.mark.parametrize("weeks", [3, 8])
@pytest.mark.parametrize(("country", "days_off"), [("IT", [5, 6]), ("IL", [4, 5])])
def test_a_quiet_holiday_is_an_incident_only_to_a_model_that_was_not_told(country, days_off, weeks):
    frame, known = demand(country, days_off), holidays.country_holidays(country)
    history, later = frame[:"2025-04-06"][-168 * weeks :], frame["2025-04-07":]

    def on_holidays(**settings):
        events = gcpd.run(gcpd.fit(history, false_alarm_every="365d", **settings), later).events
        return sum(event["state"] == "open" and event["time"][:10] in known for event in events)

    assert on_holidays(holidays=country) == 0 and on_holidays() >= 2
