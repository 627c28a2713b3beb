"""Tables in the layouts of historians and loggers, and the marks by which they call a reading bad."""

import pandas as pd
import pytest

from bytewax_graphcpd.connectors import FileSource
from bytewax_graphcpd.core.errors import warn_once
from tests.support.running import read, rows

T, TICKS, BAD = 1_720_000_800, 12, (5, 1)


def value(tick, sensor):
    return 10 * sensor + tick + 0.5


def table(tmp_path, header, row, *, sensors=3, more="", name="in.csv", **settings):
    """Read a row for each tick and sensor. `row` is also told whether it is the bad one."""
    lines = [row(tick, each, (tick, each) == BAD) for tick in range(TICKS) for each in range(sensors)]
    (path := tmp_path / "in.csv").write_text("\n".join([header, *lines, more]))
    if name.endswith(".parquet"):
        pd.read_csv(path).to_parquet(path := tmp_path / name)
    warn_once.cache_clear()
    return read(FileSource(path, **settings))


def expected(ids, bad=BAD, unit=1):
    cells = [(tick, sensor) for tick in range(TICKS) for sensor in range(len(ids))]
    return [
        (ids[each], (T + 60 * tick) * unit, None if (tick, each) == bad else value(tick, each)) for tick, each in cells
    ]


def marked(tmp_path, name, good, bad, file="in.csv", **settings):
    def row(tick, sensor, is_bad):
        return f"{T + 60 * tick},{'abc'[sensor]},{value(tick, sensor)},{bad if is_bad else good}"

    return rows(table(tmp_path, f"time,tag,value,{name}", row, name=file, **settings))


@pytest.mark.parametrize("file", ["in.csv", "in.parquet"])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("quality", "Good", "Bad_CommunicationError"),
        ("Quality", "UncertainSensorFailure", "Comm Failure"),
        ("_QUALITY", 192, 0),
        ("dataintegrity", 216, 500),
        ("StatusCode", 0, 2**31 + 5),
        ("Validity", 1, 0),
        ("is_valid", "True", "False"),
        ("Status", "{ok}", "{fault}"),
    ],
)
def test_a_reading_that_its_row_calls_bad_is_missing(tmp_path, caplog, name, good, bad, file):
    assert marked(tmp_path, name, good, bad, file) == expected("abc") and not caplog.text


@pytest.mark.parametrize(("good", "bad"), [("A", "X"), (0, 1)])
def test_marks_that_are_not_understood_get_a_warning_and_can_be_stated(tmp_path, caplog, good, bad):
    assert marked(tmp_path, "quality", good, bad) == expected("abc", None) and "quality=quality=GOOD" in caplog.text
    assert marked(tmp_path, "grade", good, bad, quality=f"grade={good}") == expected("abc")


def test_quality_can_be_left_unread_and_check_says_which_column_it_was(tmp_path):
    assert marked(tmp_path, "quality", "Good", "Bad", quality="none") == expected("abc", None)
    assert "quality: 'quality'" in FileSource(tmp_path / "in.csv").describe()[0]


def test_in_a_wide_table_a_mark_is_for_its_own_sensor_and_a_machines_status_for_none(tmp_path):
    def row(tick, *_):
        is_bad = tick == BAD[0]
        cells = T + 60 * tick, value(tick, 0), value(tick, 1), 24 if is_bad else 192, 130 + tick
        return ",".join(map(str, [*cells, "fault" if is_bad else "ok"]))

    found = rows(table(tmp_path, "time,a,b,b_quality,quality,status", row, sensors=1))
    assert [each for each in found if each[0] != "quality"] == expected("ab") and len(found) == 3 * TICKS


def test_ids_that_come_round_are_not_the_time_beside_epoch_times(tmp_path):
    def row(tick, sensor, _):
        return f"{701 + sensor},{T + 60 * tick},{value(tick, sensor)},{(7 + tick * 3 + sensor) * 123_456_789 % 10**9}"

    assert rows(table(tmp_path, "itemid,clock,value,ns", row)) == expected(["701", "702", "703"], None)


def test_a_column_for_each_type_is_one_value(tmp_path):
    def row(tick, sensor, is_bad):
        cells = f"{tick}," if sensor == 2 else f",{value(tick, sensor)}"
        return f"{sensor + 1},{cells},,{0 if is_bad else 192},{(T + 60 * tick) * 1000}"

    found = rows(table(tmp_path, "tagid,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp", row))
    assert [each for each in found if each[0] != "3"] == expected("12", unit=1000)
    assert [each[2] for each in found if each[0] == "3"] == list(range(TICKS))


def test_a_loggers_own_rows_the_time_again_and_a_fixed_code_are_no_sensors(tmp_path):
    def row(tick, sensor, _):
        return f"{'abc'[sensor]};03.07.2024 10:{tick:02}:00;{value(tick, sensor)};4;{45476416666.7 + 694.4 * tick:.1f}"

    more = "$RT_OFF$;03.07.2024 10:30:00;0;4;45476437500\n$RT_COUNT$;37;;;"
    batch = table(tmp_path, "VarName;TimeString;VarValue;Source;Time_ms", row, more=more)
    assert (rows(batch), batch.filtered, batch.rejected) == (expected("abc", None), 2, [])


def test_with_a_stated_point_a_comma_is_no_decimal_mark(tmp_path):
    batch = table(tmp_path, "time,a,b", lambda tick, *_: f'{tick},"+0100,1","1,234.5"', sensors=1, decimal=".")
    assert {each[2] for each in rows(batch)} == {1234.5} and len(batch.rejected) == TICKS


@pytest.mark.parametrize(
    ("name", "stamp", "settings"),
    [
        ("(PDH-CSV 4.0) (Eastern Daylight Time)(240)", "07/03/2024 06:{:02}:00", {"time_format": "month-first"}),
        ("(PDH-CSV 4.0) (India Standard Time)(-330)", "2024-07-03 15:{:02}:00", {}),
        ("time", "Wed Jul 03 03:{:02}:00 PDT 2024", {}),
        ("time", "Wed Jul 03 12:{:02}:00 CEST 2024", {"time_format": "%a %b %d %H:%M:%S %Z %Y"}),
    ],
)
def test_a_zone_in_the_header_or_before_the_year_is_used(tmp_path, name, stamp, settings):
    def row(tick, *_):
        return f"{stamp.format(tick + 30 * ('India' in name))},{value(tick, 0)},{value(tick, 1)}"

    assert rows(table(tmp_path, f"{name},a,b", row, sensors=1, **settings)) == expected("ab", None)
