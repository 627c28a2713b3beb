"""Times as they are written: dates in any order, zones, and epoch numbers in any unit."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from bytewax.testing import run_main
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import InputError, fit, run, save_model
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.records.timestamps import Stamps
from tests.support import scenes
from tests.support.running import json_lines, read, rows

START = datetime(2024, 3, 11, tzinfo=UTC)


def wide(path, stamps):
    path.write_text("time;a\n" + "".join(f"{stamp};{number}\n" for number, stamp in enumerate(stamps)))
    return path


@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S,000", "%d/%m/%y %H", "%Y/%m/%d %H:%M"),
        *("%d-%b-%y %H:%M", "%B %d, %Y %H:%M", "%Y-%m-%d %H:%M:%S UTC", "%d/%m/%Y %H:%M +0000"),
    ],
)
def test_the_whole_column_settles_a_date(pattern, tmp_path):
    moments = [START + timedelta(hours=hour) for hour in range(60)]
    found = read(wide(tmp_path / "in", [moment.strftime(pattern) for moment in moments]))
    assert found.dates and found.times.tolist() == [moment.timestamp() for moment in moments]


def test_the_one_telling_date_may_be_far_down(tmp_path):
    found = read(wide(tmp_path / "in", ["01/02/2024"] * 60_000 + ["01/13/2024"]))
    assert found.times[0] == datetime(2024, 1, 2, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("stamps", "message", "setting", "first"),
    [
        (["01/02/2024", "02/02/2024"], "ambiguous", "month-first", "2024-01-02"),
        (["13/01/2024", "01/14/2024"], "has both", "day-first", "2024-01-13"),
        (["24/03/11", "24/03/12"], "year first", "%y/%m/%d", "2024-03-11"),
    ],
)
def test_an_ambiguous_column_is_asked_about(stamps, message, setting, first, tmp_path):
    with pytest.raises(InputError, match=f"{message}.*time_format"):
        read(wide(tmp_path / "in", stamps))
    assert read(tmp_path / "in", time_format=setting).times[0] == parse_time(first)[0]


@pytest.mark.parametrize(("first", "step", "setting"), [(45362, 0.25, "spreadsheet"), (2024031100, 6, "%Y%m%d%H")])
def test_dates_that_look_like_numbers_get_a_warning(first, step, setting, tmp_path, caplog):
    assert not read(wide(tmp_path / "in", first + step * np.arange(4))).dates
    assert f"time_format={setting}" in caplog.text
    assert (read(tmp_path / "in", time_format=setting).times - START.timestamp()).tolist() == [0, 21600, 43200, 64800]


def test_a_date_and_a_time_in_two_columns(tmp_path):
    (tmp_path / "in").write_text("Date,Time,a\n13/03/2024,06:00,1\n")
    assert rows(read(tmp_path / "in")) == [("a", START.timestamp() + 54 * 3600, 1)]


@pytest.mark.parametrize("minutes", [60, 10])
@pytest.mark.parametrize("order", ["by time", "newest first", "by sensor"])
@pytest.mark.parametrize(("zone", "day"), [("Europe/Paris", "2024-10-26"), ("America/New_York", "2024-03-09")])
def test_local_times_across_a_change_of_the_clocks(minutes, order, zone, day, tmp_path, caplog):
    times = parse_time(day)[0] + 60 * np.arange(0, 2880, minutes)
    readings = [(name, time, float(number)) for number, time in enumerate(times.tolist()) for name in "ab"]
    saved = {"by time": readings, "newest first": readings[::-1], "by sensor": sorted(readings)}[order]
    lines = (f"{datetime.fromtimestamp(t, ZoneInfo(zone)):%Y-%m-%d %H:%M},{name},{x}\n" for name, t, x in saved)
    (tmp_path / "in").write_text("time,vertex,value\n" + "".join(lines))
    assert rows(read(tmp_path / "in", timezone=zone)) == readings and "timezone" not in caplog.text
    read(tmp_path / "in")
    assert ("--set timezone=" in caplog.text) == (zone == "Europe/Paris")


def test_a_skipped_hour_and_a_mistyped_zone_are_named(tmp_path):
    (letter,) = read(wide(tmp_path / "in", ["2024-03-31 02:30"]), timezone="Europe/Paris").rejected
    assert "does not exist in Europe/Paris" in letter["detail"]
    with pytest.raises(InputError, match="did you mean 'Europe/Paris'"):
        read(tmp_path / "in", timezone="Europe/Pariss")


@given(st.text("0123456789/-.: TZpmjan+,", max_size=24), st.sampled_from([None, "day-first", "spreadsheet", "%d %H"]))
def test_any_text_is_a_time_or_is_refused_in_words(stamp, setting):
    try:
        assert np.isfinite(Stamps(setting, "Europe/Paris").parse(stamp)[0])
    except InputError as error:
        assert str(error).startswith("time ")


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_epoch_times_in_any_unit_give_the_same_incidents(unit, tmp_path):
    values, seconds = scenes.shifted(), int(START.timestamp()) + 900 * np.arange(330)
    model = fit(
        values[:192], scenes.awkward(), "dagfss", times=seconds[:192].astype("datetime64[s]"), false_alarm_every="30d"
    )
    expected = [(e["id"], parse_time(e["time"])[0]) for e in run(model, values, times=seconds).events]
    save_model(model, tmp_path / "model")
    scenes.write_jsonl(tmp_path / "in", scenes.records(values, (seconds * unit).tolist()))
    trained = {"graph": scenes.write_edges(tmp_path / "g", scenes.awkward()), "detector": "dagfss"}
    trained |= {"train": "2d", "false_alarm_every": "30d"}
    for keys, shown in [({"model": tmp_path / "model"}, 1), (trained, unit), (trained | {"tick": "15m"}, unit)]:
        run_main(job_flow(input=tmp_path / "in", output=tmp_path / "out", **keys))
        assert [(e["id"], e["time"] / shown) for e in json_lines((tmp_path / "out").read_text())] == expected != []


@pytest.mark.parametrize(
    ("stamp", "meant"),
    [
        ("13.03.2024 18.30.15", "2024-03-13T18:30:15"),
        ("13/03/2024 - 06:00", "2024-03-13T06:00"),
        ("13/Mar/2024:06:00:00 +0100", "2024-03-13T05:00"),
        ("Wed, 13 Mar 2024 06:00:00 GMT", "2024-03-13T06:00"),
        ("13/03/24 6:30 p", "2024-03-13T18:30"),
        ("2024-03", "2024-03-01"),
        ("2024-03-13 06:00:00 +0100 CET", "2024-03-13T05:00"),
        ("2024-03-13 06:00 EDT", "2024-03-13T10:00"),
        ("2024-03-13 06:00 GMT+5:30", "2024-03-13T00:30"),
        ("2024-07-13T06:00[Europe/Paris]", "2024-07-13T04:00"),
        ("2024-03-13T06:00Z/2024-03-13T07:00Z", "2024-03-13T06:00"),
        ("13.03.2024 06:00 - 13.03.2024 07:00 (UTC+1)", "2024-03-13T05:00"),
        ("2024-03-13 06:00 - 07:00 EST", "2024-03-13T11:00"),
    ],
)
def test_other_spellings_intervals_and_named_zones(stamp, meant):
    assert Stamps("day-first").parse(stamp) == (parse_time(meant)[0], True)


@pytest.mark.parametrize("clock", ["37:00 PM", "24:00 PM", "13:00 AM", "25:00", "06:00 CST", "06:00 XYZ"])
def test_what_is_no_time_or_could_be_several(clock):
    with pytest.raises(InputError, match=r"^time "):
        Stamps("day-first").parse(f"13/03/2024 {clock}")


def test_the_stated_zone_says_what_an_abbreviation_means():
    assert Stamps(timezone="Asia/Shanghai").parse("2024-03-13 08:00 CST")[0] == parse_time("2024-03-13")[0]
