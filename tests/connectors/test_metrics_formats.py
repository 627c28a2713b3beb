"""InfluxDB's line protocol and Prometheus's JSON."""

import gzip
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from influxdb_client import Point

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import KafkaSource
from tests.support.decoding import decode, decode_fast, details
from tests.support.running import read, rows

T = 1_750_000_000


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("tank,z=2,a=1 level=1.5,flow=-3i,count=7u", {"tank.1.2.level": 1.5, "tank.1.2.flow": -3, "tank.1.2.count": 7}),
        ("tank a=1.,b=.5,c=-1.2E+3,d=007", {"tank.a": 1, "tank.b": 0.5, "tank.c": -1200, "tank.d": 7}),
        (r"my\ tank\,1,a\=b=c\ d\,e\=f g\ h\=i=1", {"my tank,1.c d,e=f.g h=i": 1}),
        (r'"m",path=C:\temp,q="x" "v"=1', {'"m".C:\\temp."x"."v"': 1}),
        (r'tank note="a=1, b=2 \"c\" \\",v=2,on=true,off=F,text="3"', {"tank.v": 2}),
        ("  Süd=1,é=🌡   v=1,v=2  ", {"Süd=1.🌡.v": 2}),
    ],
)
def test_lines_as_the_specification_has_them(line, expected, tmp_path):
    (tmp_path / "in").write_text(f"# DDL\nCREATE DATABASE a WITH NAME b\n# DML\n\nfirst v=0 {T}\r\n{line} {T}000000000")
    batch = read(tmp_path / "in")
    assert rows(batch) == [(name, T, value) for name, value in ({"first.v": 0} | expected).items()]
    assert batch.dates and not batch.rejected


names = st.text(' ,="aé#', min_size=1, max_size=4).map(lambda name: f"x{name}x")


@given(
    names,
    st.dictionaries(names, names, max_size=2),
    st.dictionaries(names, st.floats(-1e30, 1e30) | st.integers(-9, 9), min_size=1, max_size=3),
)
def test_what_influxdbs_own_client_writes(name, tags, fields):
    point = {"measurement": name, "tags": tags, "fields": fields | {"note": name + "\\\n"}, "time": T * 10**9}
    batch = decode([Point.from_dict(point).to_line_protocol().encode()])
    prefix = [name, *(tags[tag] for tag in sorted(tags))]
    assert sorted(rows(batch)) == sorted((".".join([*prefix, field]), T, value) for field, value in fields.items())


def test_the_size_of_a_time_shows_its_precision():
    stamps = [f"{T}", f"{T}250", f"{T}250000", f"{T}250000000"]
    assert decode_fast([f"m v=1 {each}".encode() for each in stamps]).times.tolist() == [T, *[T + 0.25] * 3]
    assert not decode_fast([b"m v=1 17"]).dates


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("m v=1", "no timestamp.*time_field=@timestamp"),
        ("m v=1,5 7", "not line protocol"),
        ("m v=1_0 7", "'1_0' is no number"),
        ("m,a= v=1 7", "not line protocol"),
        ("m,a=1,a=2 v=1 7", "a tag twice"),
        ('m v="open 7', "not line protocol"),
        ("m v=1 7.5", "not line protocol"),
        ("m v=NaN 7", "not a finite number"),
        ("m v=1e999 7", "not a finite number"),
    ],
)
def test_a_bad_line_costs_only_itself(line, reason):
    batch = decode([f"m v=1 5\n{line}\nm v=2 6\n".encode()])
    assert rows(batch) == [("m.v", 5, 1), ("m.v", 6, 2)] and re.search(reason, *details(batch))


def test_text_and_booleans_are_values_only_on_request():
    line = [b'm,id=a on=T,v="2.5",site="x" 5']
    assert (decode(line).filtered, rows(decode(line, binary=True))) == (1, [("m.a.on", 5, 1)])
    assert rows(decode(line, vertex_field="fields.site", value_field="fields.v")) == [("x", 5, 2.5)]


def test_json_with_an_equals_sign_is_still_json():
    assert rows(decode([b'\xef\xbb\xbf{"vertex": "a=b", "time": 1, "value": 2}'])) == [("a=b", 1, 2)]


def test_a_topic_needs_no_setting(broker):
    topic, own = broker.topic(), json.dumps({"vertex": "a", "time": T, "value": 3}).encode()
    broker.send(topic, [(0, f"m,id=a v=1 {T}000000000\nm,id=b v=2 {T}000000000\n".encode()), (0, own)])
    batch = read(KafkaSource(broker.url(topic), until_end=True))
    assert rows(batch) == [("m.a.v", T, 1), ("m.b.v", T, 2), ("a", T, 3)]


SERIES = [
    {
        "metric": {"__name__": "heat", "job": "j", "instance": "a:1"},
        "values": [[T, "1"], [T + 0.5, "NaN"], [T + 1, "2e1"]],
    },
    {"metric": {"instance": "b:1", "job": "j", "__name__": "heat"}, "values": [[T, "3"], [T + 1, "+Inf"]]},
]
ANSWER = {"status": "success", "data": {"resultType": "matrix", "result": SERIES}}


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(ANSWER).encode(),
        json.dumps(ANSWER, indent=2).encode(),
        json.dumps(ANSWER, indent="\t").replace("\n", "\r\n").encode("utf-16"),
        json.dumps(ANSWER).replace('{"metric', '\n{"metric').encode(),
        gzip.compress(json.dumps(ANSWER["data"], indent=1).encode(), mtime=0),
        json.dumps(SERIES).encode(),
        json.dumps(SERIES, indent=2).encode(),
        "\n".join(map(json.dumps, SERIES)).encode(),
        "\n".join(json.dumps(each, indent=2) for each in SERIES).encode(),
    ],
    ids=range(9),
)
def test_a_range_query_however_it_was_saved(content, tmp_path):
    (tmp_path / "in").write_bytes(content)
    batch = read(tmp_path / "in", sort=False)
    a, b = "heat.a:1.j", "heat.b:1.j"
    assert rows(batch) == [(a, T, 1), (b, T, 3), (a, T + 0.5, None), (a, T + 1, 20)]
    assert batch.dates and [letter["reason"] for letter in batch.rejected] == ["non_finite"]


def test_a_damaged_answer_is_refused_with_its_line(tmp_path):
    (tmp_path / "in").write_text(json.dumps(ANSWER, indent=2).replace('"matrix",', '"matrix"'))
    with pytest.raises(InputError, match=r"not usable JSON: Expecting ',' delimiter: line 5"):
        read(tmp_path / "in")


def test_labels_pick_and_filter_series():
    batch = decode([json.dumps(ANSWER).encode()], vertex_field="metric.instance", where="metric.instance=a:1")
    assert (set(batch.vertices), batch.filtered) == ({"a:1"}, 1)
    instant = {"resultType": "vector", "result": [{"metric": {}, "value": [T, "4"]}]}
    assert rows(decode([json.dumps(instant).encode()])) == [("value", T, 4)]


def test_series_are_not_merged():
    batch = decode([json.dumps(SERIES).encode()], vertex_field="metric.job")
    assert len(batch.times) == 3 and "--set vertex_field=metric.instance,metric.job" in details(batch)[0]
    other = {"metric": SERIES[0]["metric"] | {"__name__": "load"}, "values": [[T + 9, "1"]]}
    batch = decode([json.dumps([SERIES[0], other]).encode()], vertex_field="metric.instance")
    assert len(batch.times) == 3 and "both 'heat' and 'load'" in details(batch)[0]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ({"status": "error", "errorType": "timeout", "error": "too slow"}, "an error: too slow"),
        ({"data": {"resultType": "matrix", "result": []}}, "found no series"),
        ({"data": {"resultType": "scalar", "result": [T, "1"]}}, "is a scalar"),
        ([{"metric": {}, "histograms": [[T, {}]]}], "it is a histogram"),
        ({"metric": {}, "values": [1, 2]}, "samples are [TIME, VALUE]"),
    ],
)
def test_an_answer_with_no_readings_says_why(answer, reason):
    assert reason in details(decode([json.dumps(answer).encode()]))[0]
