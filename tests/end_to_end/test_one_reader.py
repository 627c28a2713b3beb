"""One table gives the same readings as a file of any kind and as a frame of any library."""

import io
import json
import re
from datetime import UTC, datetime, timedelta

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.inputs.frames.reading import RowReader
from bytewax_graphcpd.inputs.tables.input_format import format_of_tables
from tests.connectors.test_table_layouts import LAYOUTS
from tests.support.running import read, rows

START, TICKS = datetime(2024, 3, 4, tzinfo=UTC), 24
STAMPS = {
    "iso": lambda moment: moment.isoformat(),
    "naive": lambda moment: f"{moment:%Y-%m-%d %H:%M:%S}",
    "seconds": lambda moment: int(moment.timestamp()),
}


def of_file(path, **stated):
    batch = read(path, **stated)
    assert not batch.rejected
    return sorted(each for each in rows(batch) if each[2] is not None)


def advice_for(path):
    """The settings that a JSON file's first dead letter gives. Unlike a table, JSON is read only as it is told."""
    return dict(re.findall(r"--set '?(\w+)=([\w,*]+)", read(path).rejected[0]["detail"]))


def of_frame(frame, **stated):
    found = RowReader(None, given=format_of_tables(stated)).read(frame).long()
    every = zip(found.vertices.tolist(), found.times.tolist(), found.values.tolist(), strict=True)
    return sorted((found.graph.vertices[vertex], time, value) for vertex, time, value in every if value == value)


@st.composite
def tables(draw):
    """A table's records, and the readings that were put into them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    time, stamp = draw(st.sampled_from(["time", "timestamp", "ts"])), STAMPS[draw(st.sampled_from(list(STAMPS)))]
    shape = draw(st.sampled_from(["wide", "long", "devices", "device and quantity"]))
    names = ["north", "south", "east"][: draw(st.integers(2, 3))]
    has_quality, has_note = shape in ("long", "device and quantity") and draw(st.booleans()), draw(st.booleans())
    records, readings = [], []

    def reading(sensor, moment, is_good=True):
        value = None if moment > START and rng.random() < 0.05 else round(rng.normal(20, 3), 2)
        if value is not None and is_good:
            readings.append((sensor, moment.timestamp(), value))
        return value

    def marked(sensor, moment):
        is_good = not has_quality or moment == START or rng.random() > 0.1
        marks = {"quality": "Good" if is_good else "Bad"} if has_quality else {}
        return {"value": reading(sensor, moment, is_good), **marks}

    for moment in (START + timedelta(hours=hour) for hour in range(TICKS)):
        if shape == "wide":
            own = [{name: reading(name, moment) for name in names}]
        elif shape == "long":
            own = [{"sensor": name, **marked(name, moment)} for name in names]
        elif shape == "devices":
            own = [{"device": name, **{q: reading(f"{name}.{q}", moment) for q in ("flow", "head")}} for name in names]
        else:
            own = [
                {"device": name, "quantity": q, **marked(f"{name}.{q}", moment)}
                for name in names
                for q in ("flow", "head")
            ]
        records += [{time: stamp(moment), **each, **({"comment": "as found"} if has_note else {})} for each in own]
    order = draw(st.permutations(list(records[0])))
    return [{name: record[name] for name in order} for record in records], sorted(readings)


@settings(max_examples=40)
@given(tables())
def test_one_table_has_the_same_readings_in_every_form(tmp_path_factory, table):
    (records, readings), folder = table, tmp_path_factory.mktemp("forms")
    pd.DataFrame(records).to_csv(folder / "in.csv", index=False)
    pyarrow.parquet.write_table(pa.Table.from_pylist(records), folder / "in.parquet")
    (folder / "in.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    assert of_file(folder / "in.csv") == of_file(folder / "in.parquet") == readings
    assert of_file(folder / "in.jsonl", **advice_for(folder / "in.jsonl")) == readings
    for frame in (pd.DataFrame(records), pl.DataFrame(records), pa.Table.from_pylist(records)):
        assert of_frame(frame) == readings, type(frame)


def is_plain(text):
    """Whether `read_csv` can parse it as it is: a header, and rows that all have its commas."""
    top, *lines = text.splitlines()
    return (
        "," in top
        and top[0] != "#"
        and all(line.count(",") == top.count(",") and re.search(r"\d", line) for line in lines)
    )


@pytest.mark.parametrize("name", [name for name in LAYOUTS if is_plain(LAYOUTS[name][0])])
def test_an_export_has_the_same_readings_once_pandas_has_parsed_it(name, tmp_path):
    (tmp_path / "in.csv").write_text(text := LAYOUTS[name][0])
    assert of_frame(pd.read_csv(io.StringIO(text))) == of_file(tmp_path / "in.csv")


HOURS, NAMES = pd.date_range("2024-03-04", periods=120, freq="h", tz="UTC"), ["pump 2", "pump 10", "pump 1"]
VALUES = np.random.default_rng(1).normal(0, 1, (120, 3)).round(2) + np.outer(np.arange(120) >= 90, [9, 0, 0])
LONG = pd.DataFrame(VALUES, HOURS.rename("time"), NAMES).reset_index().melt("time", var_name="sensor")
MODEL = gcpd.configure(nx.path_graph(NAMES), "cusum", sigma=1, mean=0)
EVENTS = gcpd.run(MODEL, VALUES, times=HOURS).events


def test_a_frame_takes_a_files_settings_and_a_saved_monitor_keeps_them(tmp_path):
    both = pd.concat([LONG.assign(run="real"), LONG.assign(run="test", value=99.0)]).sort_values("time")
    both = both.rename(columns={"sensor": "x", "value": "y"}).assign(z=np.arange(len(both)) % 7 / 3)
    stated = {"vertex_field": "x", "value_field": "y", "where": "run=real"}
    assert EVENTS and gcpd.run(MODEL, both, **stated).events == EVENTS
    assert gcpd.fit(both, detector="cusum", **stated).graph.vertices == tuple(sorted(NAMES))
    monitor = gcpd.Monitor(MODEL, **stated)
    first = monitor.update(both[:360]).events
    monitor.save(tmp_path / "monitor")
    assert first + gcpd.Monitor.load(tmp_path / "monitor").update(both[360:]).events == EVENTS
    with pytest.raises(gcpd.InputError, match="vertex_field"):
        gcpd.run(MODEL, both, vertex_feld="x")


@pytest.mark.parametrize("spelling", ["value_{}", "{} (bar)", "{}".upper()])
def test_a_pivot_goes_by_its_names_in_any_spelling(spelling, caplog):
    pivot = LONG.pivot(index="time", columns="sensor", values="value")
    assert list(pivot.columns) != NAMES
    pivot = pivot.rename(columns=lambda name: spelling.format(name.replace(" ", "_").upper()))
    assert gcpd.run(MODEL, pivot).events == EVENTS and not caplog.messages


def test_rows_with_no_values_change_nothing():
    between = LONG[::3].assign(time=LONG.time[::3] + pd.Timedelta("20min"), value=np.nan)
    blank = pd.DataFrame({"time": pd.Series([pd.NaT], dtype=LONG.time.dtype), "sensor": None, "value": np.nan})
    assert gcpd.run(MODEL, pd.concat([LONG, between, blank])).events == EVENTS


def test_a_null_in_a_dictionary_column_is_no_category():
    table = pa.Table.from_pandas(LONG.assign(sensor=[None, *LONG.sensor[1:]]), preserve_index=False)
    table = table.set_column(1, "sensor", table["sensor"].dictionary_encode())
    with pytest.raises(gcpd.InputError, match="row 0 has no id"):
        gcpd.run(MODEL, table)


def test_a_wide_frames_marks_of_quality_are_no_sensors_and_hide_their_readings():
    frame = pd.DataFrame(VALUES, HOURS, NAMES).assign(**{"pump 1 quality": 192})
    frame.loc[HOURS[20:30], ["pump 1", "pump 1 quality"]] = 999.0, 0
    holed = VALUES.copy()
    holed[20:30, 2] = np.nan
    np.testing.assert_array_equal(gcpd.run(MODEL, frame).scores, gcpd.run(MODEL, holed, times=HOURS).scores)
