"""Payloads that are decoded a batch at a time give just what they give one by one."""

import copy
import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytewax_graphcpd.records.timestamps import Stamps
from tests.support.decoding import decode, decode_fast, details, outcome, singly, topic_decoder
from tests.support.running import rows

NESTED = {"meta": {"id": "a", "kind": "flow"}, "at": "2025-01-01T00:00:00Z", "data": {"x": 1.5, "y": 2}, "list": [3, 4]}
METRIC = {"fields": {"x": 1.5, "y": 2}, "name": "pump", "tags": {"id": "a", "kind": "flow"}, "timestamp": 5}
PATHS = {"time_field": "at", "vertex_field": "meta.id"}
SHAPES = [
    (NESTED, PATHS | {"value_field": "data.x"}),
    (NESTED, PATHS | {"value_field": "data"}),
    (NESTED, PATHS | {"value_field": "data.x,data.y,list.1", "where": "meta.kind=flow,meta.kind=1"}),
    (NESTED, {"time_field": "data.y", "value_field": "data", "vertex_field": "meta.kind,meta.id"}),
    ([NESTED, NESTED], PATHS | {"value_field": "list.0"}),
    ({"@timestamp": 5, "host.name": "a", "value": "1.5"}, {"time_field": "@timestamp", "vertex_field": "host.name"}),
    ({"at": 2025010100, "values": {"a": 1, "b.c": None}}, {"time_field": "at", "time_format": "%Y%m%d%H"}),
    ({"x": 1.5}, {"time_field": "@timestamp", "vertex_field": "@key.id", "value_field": "x"}),
    (METRIC, {}),
    (METRIC, {"binary": True, "where": "tags.kind=flow"}),
    (METRIC, {"vertex_field": "tags.id", "value_field": "fields.x", "where": "name=pump,name=a"}),
    ({"metrics": [METRIC, METRIC]}, {}),
    ({"metrics": [METRIC]}, {"vertex_field": "tags.id"}),
]
ENVELOPES = [(b'{"id": %d}' % (n % 2), datetime.fromtimestamp(n, UTC)) for n in range(50)]
NAMES = ["x", "id", "kind", "meta.id", "data.x", "fields", "metrics", "timestamp", "time", "values", "vertex", "@key"]
leaves = st.sampled_from([None, True, 0, 1, 1.0, -2.5, 1e200, 10**400, "", "a", " a", "b", "1", "nan", "2025-01-02"])
edits = st.tuples(
    st.integers(0, 20),
    st.sampled_from(["set", "set", "drop", *NAMES]),
    leaves | st.sampled_from([[], {}, {"x": 1}, [1]]),
)


def places(value):
    for name in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, name
        yield from places(value[name])


def edited(record, changes):
    record = json.loads(json.dumps(record))
    for number, action, value in changes:
        if found := list(places(record)):
            holder, name = found[number % len(found)]
            if action == "drop":
                del holder[name]
            else:
                holder[name if action == "set" or isinstance(holder, list) else action] = copy.deepcopy(value)
    return json.dumps(record).encode()


@pytest.mark.parametrize(("record", "how"), SHAPES, ids=range(len(SHAPES)))
def test_each_shape_has_a_fast_path(record, how):
    assert len(decode_fast([json.dumps(record).encode()] * 3, envelopes=ENVELOPES, **how).times) >= 3


@settings(max_examples=500)
@given(st.sampled_from(SHAPES), st.lists(st.lists(edits, max_size=2), min_size=1, max_size=3))
def test_json_gives_the_same_by_both_paths(shape, changes):
    records, how = [edited(shape[0], each) for each in changes], shape[1] | {"envelopes": ENVELOPES}
    expected = outcome(singly(records, **how))
    assert outcome(decode(records, **how)) == expected
    assert outcome(topic_decoder(**how).decode_lines(b"\n".join(records) + b"\n", 0)[0]) == expected


LINES = [
    b"m,id=a x=1.5,y=2i 1750000000000000000",
    b"m,id=b x=-1e3 1750000001000",
    b'n,id=a\\ b,k\\=1=c\\,d x=1u,s="t, u=\\"v\\"",on=t 1750000000123456789\r\n',
    b"m,k=a y=4 5",
    b"m,id=c x=1 1750000000\nn,id=c y=2 1750000000\n",
]
LINE_SETTINGS = [
    {},
    {"binary": True},
    {"vertex_field": "tags.id"},
    {"vertex_field": "tags.id", "value_field": "fields.x", "where": "name=m"},
    {"value_field": "fields.x,fields.on"},
]
marks = st.sampled_from(
    [b"", b" ", b",", b"=", b"\\", b'"', b"#", b"\n", b"\t", b"\1", b"\xff", b"i", b"x", b"t", b"0", b"-", b",x=2"]
)
damage = st.lists(st.tuples(st.integers(0, 60), st.integers(0, 1), marks), max_size=2)


@settings(max_examples=500)
@given(st.sampled_from(LINE_SETTINGS), st.lists(st.tuples(st.sampled_from(LINES), damage), min_size=1, max_size=2))
def test_line_protocol_gives_the_same_by_both_paths(how, lines):
    records = []
    for line, changes in lines:
        for place, size, mark in changes:
            line = line[: place % len(line)] + mark + line[place % len(line) + size :]
        records.append(line)
    assert outcome(decode(records, **how)) == outcome(singly(records, **how))


@pytest.mark.parametrize("how", LINE_SETTINGS[:4])
def test_line_protocol_with_escapes_text_and_booleans_has_a_fast_path(how):
    assert len(decode_fast(LINES[:3], **how).times) >= 2


@pytest.mark.parametrize("value", [[], [1], {}, None, True, "", 10**400], ids=range(7))
def test_any_one_field_may_hold_anything(value):
    for record, how in SHAPES:
        for place in range(len(list(places(record)))):
            records, how = [edited(record, [(place, "set", value)])], how | {"envelopes": ENVELOPES}
            assert outcome(decode(records, **how)) == outcome(singly(records, **how))


def test_a_mixture_of_measurements_has_a_fast_path():
    other = {"fields": {"x": "text", "z": True}, "name": "disk", "tags": {}, "timestamp": 5}
    records = [json.dumps(each).encode() for each in (other, METRIC, other)]
    batch = decode_fast(records, vertex_field="tags.id", value_field="fields.x", where="name=pump")
    assert (rows(batch), batch.filtered) == ([("a", 5, 1.5)], 2)


def test_a_bad_record_costs_only_itself():
    records = [json.dumps(METRIC | {"tags": {"id": f"s{n % 70}"}, "timestamp": n}).encode() for n in range(300)]
    records[123] = records[123][:-9]
    assert outcome(batch := decode(records)) == outcome(singly(records))
    assert len(batch.times) == 2 * 299 and [letter["origin"]["position"] for letter in batch.rejected] == [123]


@pytest.mark.parametrize("distinct", [1, 3, 20])
@pytest.mark.parametrize("ending", ["", "+02:00"])
def test_each_distinct_time_is_parsed_at_most_once(distinct, ending, monkeypatch):
    stamps = [f"2025-01-01T00:00:{n % distinct:02}.25{ending}" for n in range(60)]
    records = [json.dumps(NESTED | {"at": stamp}).encode() for stamp in stamps]
    asked, parse = [], Stamps.parse
    monkeypatch.setattr(Stamps, "parse", lambda self, stamp: asked.append(stamp) or parse(self, stamp))
    batch = decode(records, value_field="data.x", **PATHS)
    assert len(asked) == len(set(asked))
    assert batch.times.tolist() == [
        datetime.fromisoformat(each + ("" if ending else "Z")).timestamp() for each in stamps
    ]


def test_two_quantities_never_share_an_id():
    def read(*records, **how):
        return decode([json.dumps(each).encode() for each in records], **how)

    two = {"time": 1, "vertex": "a", "in": {"t": 1}, "out": {"t": 2}}
    for paths in ("in.t,out.t", "in,out"):
        assert rows(read(two, value_field=paths)) == [("a.in.t", 1, 1), ("a.out.t", 1, 2)]
    metric = METRIC | {"fields": {"x": 1}}
    batch = read(metric | {"tags": {"room": 1}}, metric | {"tags": {"rack": 1}}, metric | {"tags": {"room": "1"}})
    assert list(batch.vertices) == ["pump.1.x", "pump{rack=1}x", "pump.1.x"]
    batch = read(metric, metric | {"name": "fan"}, vertex_field="tags.id")
    assert list(batch.vertices) == ["a.x"]
    assert details(batch)[0].endswith("give --set where=name=pump or --set vertex_field=name,tags.id")
