"""A model's zone, from its fit to its events, in arrays, dataflows and jobs."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from bytewax.testing import run_main

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from tests.report.test_expectation import noted
from tests.support.running import detect, json_lines
from tests.support.scenes import items, write_edges

BERLIN, GRAPH = ZoneInfo("Europe/Berlin"), nx.cycle_graph(4)
HOURS = pd.date_range("2025-10-05", periods=800, freq="h", tz="Europe/Berlin")
DAYS = [datetime(2024, 1, 1) + timedelta(days=n) for n in range(330)]
MONTHS = [datetime(1995 + n // 12, n % 12 + 1, 1) for n in range(330)]


def noise(ticks):
    return np.random.default_rng(1).normal(size=(ticks, 4)).round(3)


def in_utc(moment):
    return moment.replace(tzinfo=BERLIN).astimezone(UTC).isoformat().replace("+00:00", "Z")


@pytest.mark.parametrize(
    "given",
    [
        {"times": HOURS},
        {"times": pd.Series(HOURS)},
        {"times": HOURS.tz_convert("dateutil/Europe/Berlin")},
        {"times": list(HOURS.to_pydatetime())},
        {"times": HOURS.tz_localize(None), "timezone": "Europe/Berlin"},
        {"times": [str(hour)[:19] for hour in HOURS], "timezone": BERLIN},
        {"times": HOURS.tz_convert("UTC"), "timezone": "Europe/Berlin", "tick": "1h"},
    ],
)
def test_the_zone_is_kept_and_naive_times_are_read_in_it(given, tmp_path):
    values = noise(800)
    gcpd.save_model(gcpd.fit(values, GRAPH, "gfss", baseline="plain", **given), tmp_path / "model")
    model = gcpd.load_model(tmp_path / "model")
    assert model.clock.zone == "Europe/Berlin"
    # The second time that the clocks showed 02:00.
    values[507, 0] += 50
    events = gcpd.run(model, values, times=HOURS.tz_localize(None)).events
    assert "2025-10-26T01:00:00Z" in [event["time"] for event in events if event["state"] == "open"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"timezone": "Europe/Berlin"}, "times=, which were not given"),
        ({"timezone": "Berlin", "times": HOURS}, "unknown timezone"),
        ({"timezone": "Europe/Berlin", "times": pd.date_range("2025-03-20", periods=800, freq="h")}, "does not exist"),
        ({"times": HOURS[:-1].insert(3, pd.NaT)}, "NaT"),
    ],
)
def test_bad_times_and_zones_are_named(given, message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.fit(noise(800), GRAPH, **given)


@pytest.mark.parametrize(("times", "tick"), [(DAYS, None), (DAYS, "1d"), (MONTHS, None), (MONTHS, "1mo")])
def test_local_days_and_months_give_the_same_events_everywhere(times, tick, tmp_path):
    values = noise(330)
    values[310:, 1] += 30
    model = gcpd.fit(values[:200], GRAPH, "gfss", times=times[:200], timezone="Europe/Berlin", tick=tick)
    events = gcpd.run(model, values, times=times).events
    assert [event["time"] for event in events if event["state"] == "open"] == [in_utc(times[310])]
    assert detect(model, items(values, times), tick=tick, shards=2).events == events

    readings, out = tmp_path / "in.csv", tmp_path / "out"
    pd.DataFrame(values, pd.Index(times, name="time")).to_csv(readings)
    gcpd.save_model(model, tmp_path / "model")
    run_main(job_flow(input=readings, output=out, model=tmp_path / "model"))
    assert json_lines(out.read_text()) == events

    edges, out = write_edges(tmp_path / "edges.csv", GRAPH), tmp_path / "trained"
    run_main(
        job_flow(input=readings, output=out, graph=edges, detector="gfss", train=200, timezone=BERLIN.key, tick=tick)
    )
    assert json_lines(out.read_text())[0]["time"] == in_utc(times[310])


def test_a_job_file_takes_holidays_as_dates_and_resumes(tmp_path):
    pd.DataFrame(noise(800), pd.Index(HOURS, name="time")).to_csv(tmp_path / "in.csv")
    keys = 'input = "in.csv"', 'output = "out"', 'state = "state"', 'detector = "gfss"', 'timezone = "Europe/Berlin"'
    (tmp_path / "job.toml").write_text("\n".join([*keys, "[set]", 'holidays = [2025-10-10, "DE-BY"]']))
    for _ in range(2):
        run_job(load_job(tmp_path / "job.toml"), Summary(), pytest.fail, lambda: None)
    model = gcpd.load_model(tmp_path / "state/model.npz")
    assert (model.clock.zone, model.baseline.calendar.holidays) == ("Europe/Berlin", ("2025-10-10", "DE-BY"))


def test_a_report_expects_the_season_by_the_wall_clock():
    shape = 20 * np.sin(HOURS.hour.to_numpy() * np.pi / 12)[:, None]
    values = shape + noise(800) / 10
    model = gcpd.fit(values[:480], GRAPH, "gfss", times=HOURS[:480])
    expected = noted(gcpd.run(model, values[600:], times=HOURS[600:]))[1]
    assert np.abs(expected - shape[600:]).max() < 0.5
