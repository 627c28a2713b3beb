"""The same readings and graphs, saved as people and their programs save them."""

import gzip
import json
import os
import subprocess
import sys
import threading
import unicodedata
from contextlib import nullcontext

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import Graph, InputError
from bytewax_graphcpd.connectors import FileSource, line_readers, read_coordinates, read_graph, sorting
from bytewax_graphcpd.connectors.formats import text
from bytewax_graphcpd.graph import topology
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.job.history import nodes_named
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.records.columns import concatenate
from bytewax_graphcpd.records.vocabulary import look_up
from tests.support import scenes
from tests.support.running import read, rows

NAMES = ["Süd", "007", "east"]
READINGS = [(name, time, (1200.5 + time) * (n - 1.5)) for time in range(8) for n, name in enumerate(NAMES)]
TABLES = {
    "long": [["time", "vertex", "value"], *([time, name, value] for name, time, value in READINGS)],
    "wide": [["time", *NAMES], *([time, *(v for _, t, v in READINGS if t == time)] for time in range(8))],
    "edges": [["source", "target", "weight"], ["Süd", "007", 1200.5], ["007", "east", 0.25]],
    "matrix": [["", *NAMES], ["Süd", 0.0, 1200.5, 0.0], ["007", 1200.5, 0.0, 0.25], ["east", 0.0, 0.25, 0.0]],
    "coordinates": [["id", "x", "y"], ["Süd", 1200.5, 0.0], ["007", -3.25, 7.5], ["east", 2400.75, 1.0]],
}


def written(table, separator=",", number=str, end="\n"):
    lines = (separator.join(number(cell) if isinstance(cell, float) else str(cell) for cell in row) for row in table)
    return "".join(line + end for line in lines)


def continental(number):
    return f"{number:,}".translate(str.maketrans(".,", ",."))


WAYS = {
    "a mark": lambda table: written(table).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda table: written(table, "\t", end="\r\n").encode("utf-16"),
    "unmarked UTF-16": lambda table: written(table).encode("utf-16-be"),
    "a code page": lambda table: written(table).encode("cp1252"),
    "CR": lambda table: written(table, end="\r").encode(),
    "gzip": lambda table: gzip.compress(written(table).encode("utf-16")),
    "decimal commas": lambda table: written(table, ";", lambda x: str(x).replace(".", ",")).encode(),
    "thousands points": lambda table: written(table, ";", continental).encode(),
    "thousands spaces": lambda table: written(table, ";", lambda x: continental(x).replace(".", "\u00a0")).encode(),
    "brackets": lambda table: written(table, ",", lambda x: f"({-x})" if x < 0 else str(x)).encode(),
    "thousands commas": lambda table: written(table, ",", lambda x: f'"{x:,}"').encode(),
    "minus signs": lambda table: written(table, " | ", lambda x: str(x).replace("-", "−")).encode(),
    "titles": lambda table: ("sep=;\nPlant 4, north;;\nDate;2024-03-01\n\n" + written(table, ";")).encode(),
    "blank rows": lambda table: written([*table[:2], [], ["", "", ""], *table[2:], ["", "", ""]]).encode(),
    "trailing separators": lambda table: written(table, end=",\n").encode(),
}


def understood(kind, path, **settings):
    if kind in ("long", "wide"):
        batch = read(path, **settings)
        return rows(batch), batch.rejected
    graph = (read_coordinates if kind == "coordinates" else read_graph)(path, **settings)
    return graph.vertices, graph.weights.toarray().tolist()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", TABLES)
def test_each_way_of_saving_gives_the_clean_result(kind, way, tmp_path):
    (tmp_path / "in").write_bytes(WAYS[way](TABLES[kind]))
    points = [row[1:] for row in TABLES["coordinates"][1:]]
    expected = {"coordinates": (tuple(NAMES), Graph.from_coordinates(NAMES, points).weights.toarray().tolist())}
    expected |= dict.fromkeys(["edges", "matrix"], (tuple(NAMES), [row[1:] for row in TABLES["matrix"][1:]]))
    assert understood(kind, tmp_path / "in", encoding="cp1252") == expected.get(kind, (READINGS, []))
    if way == "a code page":
        with pytest.raises(InputError, match="encoding=cp1252"):
            understood(kind, tmp_path / "in")


@pytest.mark.parametrize("way", ["gzip", "titles", "a code page"])
def test_a_pipe_is_read_as_a_file_is(way, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[WAYS[way](TABLES["long"])]).start()
    assert rows(read(tmp_path / "pipe", encoding="cp1252" if way == "a code page" else None)) == READINGS


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (b"Exported in Qu\xe9bec\n TimeStamp ,Tag Name,Value,Unit\n5,17,1.5,\xb0C\n", {}),
        (b",time,17,flag\n0,5,1.5,x\n", {"ignore": "flag"}),
        (b"when,sensor,flow\n5,17,1.5\n", {}),
        (b"Plant,\ntime,17\n5,1.5\n", {}),
        (b"k,n,q,x\n5,17,flow,1.5\n5,17,head,9\n", {"vertex_field": "N", "value_field": "x", "where": "q=flow"}),
        (b'time,17\n5,"1,500"\n', {"decimal": ","}),
        (b"time;17\n5;1,500\n", {}),
        ("time,17\n5,１．５\n".encode(), {}),
        (b'[\n {"vertex": 17,\n  "time": 5, "value": 1.5}\n]', {}),
        (b'{"vertex": 17.0, "time": "5", "value": "1.5"}', {}),
    ],
    ids=str,
)
def test_one_reading_in_other_shapes(content, settings, tmp_path):
    (tmp_path / "in").write_bytes(content)
    assert understood("long", tmp_path / "in", **settings) == ([("17", 5, 1.5)], [])


def test_a_sensor_is_not_taken_for_another_kind_of_column(tmp_path):
    (tmp_path / "in").write_text("timestamp,Sensor (1),Time (running)\n5,1,2\n")
    assert rows(read(tmp_path / "in")) == [("Sensor (1)", 5, 1), ("Time (running)", 5, 2)]


def test_the_spellings_of_a_missing_value(tmp_path):
    words = ["", "NaN", "nan", "NA", "#N/A", "null", "None", "-", "?", "\\N", "-9999.0", "Bad Input"]
    (tmp_path / "in").write_text("time,a\n" + "".join(f"{time},{word}\n" for time, word in enumerate(words)))
    assert [value for *_, value in rows(read(tmp_path / "in", missing="-9999,bad input"))] == [None] * len(words)
    assert [letter["origin"]["position"] for letter in read(tmp_path / "in").rejected] == [13]


@given(st.decimals(-(10**9), 10**9, places=3), st.sampled_from([".,", ",.", ", ", ".'"]), st.booleans())
def test_a_number_is_read_back_in_any_style(number, marks, grouped):
    cell = f"{number:{',' * grouped}}".translate(str.maketrans(".,", marks))
    assert Numbers(marks[0])(cell) == Numbers(marks[0]).column([cell])[0] == float(number)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1 316,625", "1 500,000"], [1316.625, 1500]),
        (["1.234", "1.234,5", "2,5"], [1234, 1234.5, 2.5]),
        (["1.234", "1.235", "2,5"], [1.234, 1.235, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", "2,5"], None),
        (["1.234", "1,234"], None),
    ],
    ids=str,
)
def test_the_other_cells_settle_a_mark_or_it_is_asked_for(cells, expected, tmp_path):
    (tmp_path / "in").write_text("time;a\n" + "".join(f"{time};{cell}\n" for time, cell in enumerate(cells)))
    with nullcontext() if expected else pytest.raises(InputError, match=r"ambiguous.*decimal="):
        assert read(tmp_path / "in").values.tolist() == expected


def test_ids_that_differ_by_a_slip_get_a_warning(caplog):
    assert len(nodes_named({"north", "North", " north"})) == 2 and "both 'North' and 'north'" in caplog.text


def test_ids_match_across_padding_and_the_two_ways_to_store_an_accent(tmp_path):
    apart = unicodedata.normalize("NFD", "Süd")
    (tmp_path / "edges").write_text(f"source,target\n{apart},007\nSüd,7\n", "utf-8")
    graph = read_graph(tmp_path / "edges")
    assert look_up(["Süd", apart, " 007 ", "7", "07"], graph).tolist() == [0, 0, 1, 2, -1] and len(graph) == 3


ORDERS = {
    "newest first": lambda record: -record["time"],
    "by sensor": lambda record: record["vertex"],
    "by day and sensor": lambda record: (record["time"] // 48, record["vertex"]),
    "shuffled": lambda record: record["value"],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("ticks", "sensors", "kind"), [(60, 3, "text"), (1500, 20, "text"), (1500, 20, "parquet")])
def test_rows_in_any_order_come_in_order_of_time(order, ticks, sensors, kind, tmp_path):
    records = sorted(scenes.records(np.random.default_rng(0).random((ticks, sensors))), key=ORDERS[order])
    if kind == "parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), tmp_path / "in", row_group_size=7000)
    else:
        scenes.write_jsonl(tmp_path / "in", records)
    batch = read(tmp_path / "in")
    assert (np.diff(batch.times) >= 0).all()
    assert [tuple(records[position - 1].values()) for position in batch.positions] == rows(batch)
    assert len(set(batch.positions)) == len(records)


def test_a_few_late_records_or_a_wrong_clock_leave_the_order_alone(tmp_path):
    records = scenes.records(np.zeros((200, 2)))
    records[300:300] = records[:3]
    for each in (records, [r | {"time": r["time"] + 4e9 * (r["vertex"] == "1")} for r in records]):
        assert (np.diff(read(scenes.write_jsonl(tmp_path / "in", each)).positions) == 1).all()
    assert (np.diff(read(tmp_path / "in", sort=True).times) >= 0).all()


@pytest.mark.parametrize("way", ["gzip", "newest first"])
def test_a_converted_or_sorted_file_resumes_at_its_snapshot(way, tmp_path, monkeypatch):
    monkeypatch.setattr(line_readers, "_CHUNK", 50)
    monkeypatch.setattr(sorting, "_ROWS_AT_ONCE", 5)
    header, *body = TABLES["long"]
    table = [header, ["oops"], *(body if way == "gzip" else body[::-1])]
    (tmp_path / "in").write_bytes(WAYS["gzip"](table))
    state, batches = None, []
    while not batches or batches[-1].status != "ended":
        part = FileSource(tmp_path / "in").build_part("in", str(tmp_path / "in"), state)
        batches += part.next_batch()
        state = json.loads(json.dumps(part.snapshot()))
    assert len(batches) > 4 and rows(concatenate(batches)) == READINGS and len(concatenate(batches).rejected) == 1


@pytest.mark.parametrize(("code", "space"), [("utf-8-sig", "\u00a0"), ("utf-16", " "), ("cp1252", " ")])
def test_a_job_file_in_any_encoding(code, space, tmp_path):
    (tmp_path / "job.toml").write_bytes(f'# Für das Werk\r\ninput = "a.csv"\r\ntrain ={space}50\r\n'.encode(code))
    assert load_job(tmp_path / "job.toml").train == 50


def test_limits_refuse_at_once(tmp_path, monkeypatch):
    nested = b'{"vertex":"a","time":1,"value":' + b"[" * 101 + b"]" * 101 + b"}\n"
    (tmp_path / "in").write_bytes(nested + b'{"vertex":"' + b"[" * 200 + b'","time":1,"value":NaN}\n')
    assert [letter["detail"][:38] for letter in read(tmp_path / "in").rejected] == [
        "not JSON within the limit of 100 level",
        "value nan of vertex '[[[[[[[[[[[[[[[[[",
    ]
    monkeypatch.setattr(text, "LONGEST_LINE", 2**20)
    (tmp_path / "in").write_bytes(b"time,a\n1," + b"1" * 2**22)
    with pytest.raises(InputError, match="longer than the limit"):
        read(tmp_path / "in")
    monkeypatch.setattr(topology, "MOST_VERTICES", 2)
    (tmp_path / "in").write_text(written(TABLES["wide"]), "utf-8")
    with pytest.raises(InputError, match="over 2 vertices"):
        read(tmp_path / "in")


@pytest.mark.parametrize("kind", TABLES)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_in_words(kind, data, tmp_path_factory):
    content = bytearray(WAYS[data.draw(st.sampled_from(list(WAYS)))](TABLES[kind]))
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        damage = st.one_of(st.binary(max_size=3), st.text(',;"\r\n.-e9{[', max_size=3).map(str.encode))
        content[start : start + data.draw(st.integers(0, 9))] = data.draw(damage)
    (path := tmp_path_factory.getbasetemp() / f"damaged-{kind}").write_bytes(content)
    try:
        first, second = understood(kind, path)
    except InputError as error:
        assert path.name in str(error) or "coordinates" in str(error) or "more than once" in str(error)
    else:
        assert json.dumps([first, second], allow_nan=False)


def test_long_cells_are_read_and_the_limit_of_the_process_is_left_alone(tmp_path):
    name = "n" * 200_000
    (tmp_path / "edges.csv").write_text(f'source,target\n"{name}",b\n')
    (tmp_path / "in.csv").write_text(f'time,vertex,value\n0,"{name}",1\n')
    assert read_graph(tmp_path / "edges.csv").vertices == (name, "b")
    assert list(read(tmp_path / "in.csv").vertices) == [name]
    code = "from csv import field_size_limit as f; n = f(); import bytewax_graphcpd.connectors; print(f() - n)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "0\n"
