"""Tables as other systems export them. Each holds known readings, and must give exactly those."""

import csv
import json
import os
import re
import shlex
import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import FileSource, file_source, line_readers, parquet, sorting
from bytewax_graphcpd.records.columns import concatenate
from tests.support.running import read, rows

START = datetime(2023, 5, 20)
HOURS = [START + timedelta(hours=hour) for hour in range(30)]
VALUES = np.random.default_rng(3).normal(20, 2, (30, 4)).round(2).tolist()


def expected(*ids, shift=0):
    start = START.replace(tzinfo=UTC).timestamp() + 3600 * shift
    return sorted((name, start + 3600 * n, VALUES[n][k]) for n in range(30) for k, name in enumerate(ids))


def table(top, *patterns, by_sensor=False):
    """Fill each pattern for each hour: `t` is the time, `e` an hour later, `n` a count, and a to d are values."""
    lines = [
        [
            pattern.format(t=t, e=t + timedelta(hours=1), n=n, **dict(zip("abcd", VALUES[n], strict=True)))
            for pattern in patterns
        ]
        for n, t in enumerate(HOURS)
    ]
    return "\n".join(
        [top, *(line for group in (zip(*lines, strict=True) if by_sensor else lines) for line in group), ""]
    )


# The text, the ids of a to d, and the hours by which UTC is ahead of the times as they are written.
LAYOUTS = {
    "a logger with units and record numbers": (
        table(
            '"LOG","mast","7"\n"TIMESTAMP","RECORD","air","soil"\n"TS","RN","C","C"\n"","","Avg","Avg"',
            '"{t}",7{n:02},{a},{b}',
        ),
        ("air", "soil"),
        0,
    ),
    "a counter, and a zone in the header": (
        table('Title: barn\n"#","When, GMT+02:00","T, °C","Event"', "{n},{t:%m/%d/%y %I:%M:%S %p},{a},started"),
        ("T, °C",),
        -2,
    ),
    "a time in parts": (
        table("No,year,month,day,hour,dust,wind,station", "{n},{t.year},{t.month},{t.day},{t.hour},{a},NE,Elm"),
        ("Elm",),
        0,
    ),
    "a day of the year, and hours with minutes": (table("Year,Day,Time,x,y", "{t:%Y,%j,%H%M},{a},{b}"), ("x", "y"), 0),
    "spaces, and two commented rows": (
        table("#YY MM DD hh mm  wave gust\n#yr mo dy hr mn m degT", "{t:%Y %m %d %H %M}  {a} {b}"),
        ("wave", "gust"),
        0,
    ),
    "spaces within the time and the names": (
        table("Local time    Air temp   Wind", "{t}  {a}  {b}"),
        ("Air temp", "Wind"),
        0,
    ),
    "a date run together, and an hour": (
        table(
            "# a, b\n# STN,YYYYMMDD,HH,T", " 11,{t:%Y%m%d},{t.hour},{a}", " 12,{t:%Y%m%d},{t.hour},{b}", by_sensor=True
        ),
        ("11", "12"),
        0,
    ),
    "a time of day with dots": (table("Date;Time;x;y;;", "{t:%d/%m/%Y;%H.%M.%S};{a};{b};;"), ("x", "y"), 0),
    "intervals": (
        table("Area,Span,x", "N|1,{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M} (EET/EEST),{a}"),
        ("x",),
        -3,
    ),
    "intervals within a day": (table("Datum;Uhrzeit;x", "{t:%d.%m.%Y;%H:%M}-{e:%H:%M};{a}"), ("x",), 0),
    "a start and an end": (table("kWh,End,Start", "{a},{e},{t}"), ("kWh",), 0),
    "a column of zones, and rows of formats": (
        table(
            "# gauges\nagency\tsite_no\tdatetime\ttz\tq\tq_cd\n5s\t15s\t20d\t6s\t14n\t10s", "X\t0042\t{t}\tPDT\t{a}\tP"
        ),
        ("0042",),
        7,
    ),
    "fields and tags": (
        table(
            "#group,false,false,false,true,true\n,table,_time,_value,_field,sensor_id",
            *(f",{k},{{t}},{{{'abcd'[k]}}},{'hhtt'[k]},{'PQPQ'[k]}" for k in range(4)),
            by_sensor=True,
        ),
        ("P.h", "Q.h", "P.t", "Q.t"),
        0,
    ),
    "several tables": (
        table("#a,b\n,_time,_value,_field,host", ",{t},{a},used,h")
        + table("\n#a,b\n,_time,_field,core,host,_value", ",{t},idle,x,h,{b}", ",{t},idle,y,h,{c}"),
        ("h.used", "h.x.idle", "h.y.idle"),
        0,
    ),
    "ids, states and then times": (
        table("entity_id,state,changed", "loft,{a},{t}", "hall,{b},{t}", by_sensor=True),
        ("loft", "hall"),
        0,
    ),
    "stations with constants": (
        table("station,valid,lat,mast,x,sky,y", "P,{t},50.5,10,{a},OVC,{b}", "Q,{t},50.5,12,{c},FEW,{d}"),
        ("P.x", "P.y", "Q.x", "Q.y"),
        0,
    ),
    "numbers as ids, under any name": (table("time,k,kWh", "{t},3,{a}", "{t},9,{b}"), ("3", "9"), 0),
    "quantities under any name": (table("time,sensor,k,value", "{t},P,h,{a}", "{t},P,t,{b}"), ("P.h", "P.t"), 0),
    "quantities in blocks": (
        table("time,sensor,k,value", "{t},P,h,{a}", "{t},P,t,{b}", by_sensor=True),
        ("P.h", "P.t"),
        0,
    ),
    "units in cells": (table("Time,x,y", "{t},{a} °C,{b}%"), ("x", "y"), 0),
    "the indexes of pandas": (table(",Unnamed: 0,index,at,x", "{n},{n},{n}0,{t},{a}"), ("x",), 0),
    "the row names of R": (table('"at" "x" "y"', '"{n}" "{t}" {a} {b}'), ("x", "y"), 0),
    "names in two rows": (
        table("site,P,P,Q,Q\nwhat,h,t,h,t\ntime,,,,", "{t},{a},{b},{c},{d}"),
        ("P.h", "P.t", "Q.h", "Q.t"),
        0,
    ),
    "the time again": (table("Time (s),Date,hour,x", "{n}0.5,{t},{t.hour},{a}"), ("x",), 0),
    "a time beside each value": (table("x at,x,y at,y", "{t},{a},{t},{b}"), ("x", "y"), 0),
    "a header that comes again": (
        table("time,x", "{t},{a}").replace("\n2023-05-21 00", "\n# on\ntime,x\n2023-05-21 00"),
        ("x",),
        0,
    ),
    "times across the top": (
        "\n".join(",".join(map(str, row)) for row in [["site", *HOURS], *zip("PQRS", *VALUES, strict=True)]),
        ("P", "Q", "R", "S"),
        0,
    ),
}
# Plain tables, which a rule for the layouts above could take for one of them.
LAYOUTS |= {
    "addresses as names": (table("time,1.1.1,1.1.2,1.1.3", "{t},{a},{b},{c}"), ("1.1.1", "1.1.2", "1.1.3"), 0),
    "one address": (table("at,x,1.1.2", "{t},{a},{b}"), ("x", "1.1.2"), 0),
    "a place that never changes": (table("time,site,x,y", "{t},Elm,{a},{b}"), ("x", "y"), 0),
    "a flag that varies": (
        table("time,sensor,value,grade", "{t},P,{a},{t:%p}", "{t},Q,{b},{t:%A}"),
        ("P", "Q"),
        0,
    ),
    "a quantity for each id": (table("time,tag,parameter,value,min", "{t},P,h,{a},1", "{t},Q,t,{b},2"), ("P", "Q"), 0),
    "sensors named like other columns": (
        table("time,meter,day,min,level", "{t},{a},{b},{c},{d}"),
        ("meter", "day", "min", "level"),
        0,
    ),
}


def saved(tmp_path, text):
    (tmp_path / "in").write_text(text, "utf-8")
    return tmp_path / "in"


def understood(path, **settings):
    batch = read(path, **settings)
    assert batch.rejected == [] and (np.diff(batch.times) >= 0).all()
    return sorted(rows(batch))


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_with_no_setting_and_resumes_at_any_snapshot(name, tmp_path, monkeypatch):
    text, ids, shift = LAYOUTS[name]
    path = saved(tmp_path, text)
    assert understood(path) == expected(*ids, shift=shift)
    monkeypatch.setattr(line_readers, "_CHUNK", 600)
    monkeypatch.setattr(sorting, "_ROWS_AT_ONCE", 40)
    state, batches = None, []
    while not batches or batches[-1].status != "ended":
        part = FileSource(path).build_part("in", str(path), state)
        batches += part.next_batch()
        state = json.loads(json.dumps(part.snapshot()))
    assert sorted(rows(concatenate(batches))) == expected(*ids, shift=shift)


TYPED = ["a time in parts", "a start and an end", "ids, states and then times", "stations with constants", "intervals"]
TYPED += ["numbers as ids, under any name", "quantities in blocks", "units in cells", "a time beside each value"]


@pytest.mark.parametrize("name", TYPED)
def test_parquet_and_workbooks_are_read_as_csv_is(name, tmp_path, monkeypatch):
    text, ids, shift = LAYOUTS[name]
    typed = pyarrow.csv.read_csv(saved(tmp_path, text))
    pyarrow.parquet.write_table(typed, tmp_path / "in.parquet", row_group_size=25)
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["A title"], [], typed.column_names, *(row.values() for row in typed.to_pylist())):
        sheet.append([None, *row])
    book.save(tmp_path / "in.xlsx")
    monkeypatch.setattr(parquet, "_SAMPLED_CELLS", 60)
    assert understood(tmp_path / "in.parquet") == understood(tmp_path / "in.xlsx") == expected(*ids, shift=shift)


@pytest.mark.parametrize(
    "name", ["a logger with units and record numbers", "stations with constants", "a time in parts"]
)
def test_a_pipe_that_brings_a_line_at_a_time_is_read_as_the_file_is(name, tmp_path, monkeypatch):
    text, ids, shift = LAYOUTS[name]
    lines = iter(text.encode().splitlines(keepends=True))
    monkeypatch.setattr(line_readers.PipeTap, "ready", lambda *_: next(lines, b""))
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[b""]).start()
    assert understood(tmp_path / "pipe") == expected(*ids, shift=shift)


@settings(max_examples=25, derandomize=True)
@given(st.permutations(range(7)), st.sampled_from(["by time", "by sensor", "newest first"]), st.randoms())
def test_roles_depend_on_no_name_and_no_order(tmp_path_factory, order, sorting_, random):
    names = [f"c{random.randrange(1000)}x{n}" for n in range(7)]
    body = [
        [t, name, "ok", 100 * k + 5, VALUES[n][2 * k], VALUES[n][2 * k + 1], START]
        for n, t in enumerate(HOURS)
        for k, name in enumerate("PQ")
    ]
    body = {"by time": body, "by sensor": sorted(body, key=lambda row: row[1]), "newest first": body[::-1]}[sorting_]
    with (path := tmp_path_factory.getbasetemp() / "shuffled").open("w", newline="") as file:
        csv.writer(file).writerows([row[column] for column in order] for row in [names, *body])
    assert understood(path) == expected(*(f"{name}.{names[column]}" for name in "PQ" for column in (4, 5)))


def test_a_quantity_far_down_a_long_file_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(file_source, "_HEAD", 2000)
    lines = (f"{time},P,{kind},{time % 7}.5\n" for kind in "ht" for time in range(3000))
    batch = read(saved(tmp_path, "time,sensor,k,value\n" + "".join(lines)))
    assert sorted(rows(batch)) == [(f"P.{kind}", time, time % 7 + 0.5) for kind in "ht" for time in range(3000)]


def test_a_quantity_that_a_pipe_brings_late_is_rejected_and_not_averaged(tmp_path, monkeypatch):
    text = table("time,sensor,field,value", "{t},P,h,{a}", "{t},P,t,{b}", by_sensor=True)
    lines = iter(text.encode().splitlines(keepends=True))
    monkeypatch.setattr(line_readers.PipeTap, "ready", lambda *_: next(lines, b""))
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[b""]).start()
    batch = read(tmp_path / "pipe")
    assert sorted(rows(batch)) == expected("P") and len(batch.rejected) == 30
    assert "--set vertex_field=sensor,field" in batch.rejected[0]["detail"]


def offered(path, **given):
    """Return the settings of each flag that a refusal prints, as a shell would pass them."""
    with pytest.raises(InputError) as refusal:
        read(path, **given)
    flags = re.findall(r"--set ('[^']*'|[^\s;]*[^\s;,])", str(refusal.value))
    return [dict([shlex.split(flag)[0].split("=", 1)]) for flag in flags]


def test_the_flags_of_a_refusal_give_each_likely_reading(tmp_path):
    path = saved(tmp_path, table("time,who (a b),x", "{t:%Y-%m-%d %H}:00,P,{a}", "{t:%Y-%m-%d %H}:01,Q,{b}"))
    assert [{name for name, *_ in understood(path, **each)} for each in offered(path)] == [{"P", "Q"}, {"x"}]
    path = saved(tmp_path, table("701,702", "{a},{b}"))
    (by_row,) = offered(path)
    assert understood(path, **by_row) == [
        (name, n, VALUES[n][k]) for k, name in enumerate(["701", "702"]) for n in range(30)
    ]
    path = saved(tmp_path, LAYOUTS["fields and tags"][0])
    each, one = offered(path, vertex_field="sensor_id")
    assert understood(path, **each) == expected("P.h", "Q.h", "P.t", "Q.t")
    assert understood(path, vertex_field="sensor_id", **one) == expected("P", "Q")
    path = saved(tmp_path, table("", "{t},{a},{b}"))
    assert understood(path, **offered(path)[0]) == expected("north", "south")


def test_a_workbook_with_several_tables_asks_which(tmp_path):
    book = openpyxl.Workbook()
    for k, name in enumerate(["East wing", "West"]):
        sheet = book.create_sheet(name)
        for row in [["Day", "At", name], *([t.date(), t.time(), VALUES[n][0] + k] for n, t in enumerate(HOURS))]:
            sheet.append(row)
    book.save(tmp_path / "in.xlsx")
    assert offered(tmp_path / "in.xlsx") == [{"sheet": "East wing"}, {"sheet": "West"}]
    assert understood(tmp_path / "in.xlsx", sheet="east wing") == expected("East wing")
    (tmp_path / "in.xlsx").write_bytes((tmp_path / "in.xlsx").read_bytes()[:-900])
    with pytest.raises(InputError, match="workbook"):
        read(tmp_path / "in.xlsx")


def test_a_pattern_for_the_time_of_day_alone_is_refused(tmp_path):
    path = saved(tmp_path, LAYOUTS["a time of day with dots"][0])
    with pytest.raises(InputError, match="has no date, which is in 'Date'"):
        read(path, time_format="%H.%M.%S")
    assert understood(path, time_format="%d/%m/%Y %H.%M.%S") == expected("x", "y")


def test_settings_name_columns_in_any_case_and_with_commas(tmp_path, caplog):
    path = saved(tmp_path, table('y,m,d,h,"T, °C (a, b)",ATT_FLAG,RH', "{t:%Y,%m,%d,%H},{a},0,{b}"))
    assert understood(path, time_field="Y,M,D,H", ignore="att_flag") == expected("T, °C (a, b)", "RH")
    assert understood(path, time_field="y,m,d,h", value_field="t, °c (a, b),rh") == expected("T, °C (a, b)", "RH")
    assert not caplog.text
    read(path, time_field="y,m,d,h", ignore="att_flags")
    assert "ignore has no effect on the unknown column 'att_flags': did you mean 'ATT_FLAG'?" in caplog.text


def test_a_sensor_keeps_the_unit_of_its_first_cell(tmp_path):
    cells = ["950 W,512 MiB,900", "1.2 kW,1.5 GiB,1.5 K", "500 mW,,2 Mil", "3 V,1 GiB,7"]
    batch = read(saved(tmp_path, "time,p,m,n\n" + "".join(f"{n},{row}\n" for n, row in enumerate(cells))))
    found = {name: [value for each, _, value in rows(batch) if each == name] for name in "pmn"}
    assert found == {"p": [950, 1200, 0.5], "m": [512, 1536, None, 1024], "n": [900, 1500, 2e6, 7]}
    assert [letter["record"]["value"] for letter in batch.rejected] == ["3 V"]


def test_a_stray_suffix_is_no_unit(tmp_path):
    (letter,) = read(saved(tmp_path, table("time,x", "{t},{a}") + "2023-05-22,1.5k\n")).rejected
    assert "'1.5k'" in letter["detail"]


def test_the_hour_that_comes_twice_in_the_zone_of_the_cells(tmp_path):
    lines = (
        f"29.10.2023 0{hour}:00 - 29.10.2023 0{hour + 1}:00 (CET/CEST),{n}\n" for n, hour in enumerate([1, 2, 2, 3])
    )
    start = datetime(2023, 10, 28, 23, tzinfo=UTC).timestamp()
    assert understood(saved(tmp_path, "span,x\n" + "".join(lines))) == [("x", start + 3600 * n, n) for n in range(4)]


@pytest.mark.parametrize("shape", ["across", "periods"])
def test_the_half_hours_of_a_day(shape, tmp_path):
    days = {"20/05/2023": range(48), "21/05/2023": range(48, 96)}
    if shape == "across":
        top = "Meter,Date," + ",".join(f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48))
        lines = [f"x,{day}," + ",".join(map(str, numbers)) for day, numbers in days.items()]
    else:
        top, lines = "Date,Period,x", [f"{day},{n % 48 + 1},{n}" for day, numbers in days.items() for n in numbers]
    start = START.replace(tzinfo=UTC).timestamp()
    assert understood(saved(tmp_path, "\n".join([top, *lines]))) == [("x", start + 1800 * n, n) for n in range(96)]


def test_a_wide_table_of_counts_with_several_rows_at_a_time_stays_wide(tmp_path):
    counts = np.random.default_rng(0).poisson(20, (300, 6))
    lines = (f"{n // 3}," + ",".join(map(str, row)) for n, row in enumerate(counts))
    batch = read(saved(tmp_path, "\n".join(["time,a,b,c,d,e,f", *lines])))
    assert batch.values.tolist() == counts.ravel().tolist() and set(batch.vertices) == set("abcdef")


def test_a_record_with_many_labels_is_no_row_of_units(tmp_path):
    lines = "".join(f"P,x,y,z,w,{time},1.5\n" for time in range(3))
    assert understood(saved(tmp_path, "sensor,a,b,c,d,time,value\n" + lines)) == [("P", n, 1.5) for n in range(3)]


@pytest.mark.parametrize("time", ["2033-01-01", "noon"])
def test_one_odd_row_makes_no_id_of_its_label(time, tmp_path):
    text = table(f"time,x,y,mode\n{time},1.5,2.5,test", "{t},{a},{b},run")
    assert set(read(saved(tmp_path, text)).vertices) == {"x", "y"}
