"""JSON by the rules of tables, and paths through lists and objects. Each is checked against the path for one record."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.decoding import decode, decode_fast, details, outcome, singly
from tests.support.running import rows

T, DATE = 1_720_000_800, "2024-07-03T10:00:00Z"


def found(*records, **settings):
    encoded = [json.dumps(each).encode() for each in records]
    batch = decode(encoded, **settings)
    assert outcome(batch) == outcome(singly(encoded, **settings))
    return batch


def gauge(name, number):
    return {"name": name, "gauge": {"dataPoints": [{"timeUnixNano": str(T), "asDouble": number}]}}


STATE = {"Name": "No Data", "Value": 248, "IsSystem": True}
PAYLOADS = {
    "Sparkplug": (
        {"seq": 3, "metrics": [{"name": "a", "timestamp": T, "value": 1.5}, {"name": "b", "timestamp": T, "value": 2}]},
        {"a": 1.5, "b": 2},
    ),
    "OPC UA PubSub": (
        {
            "MessageId": "9",
            "Messages": [
                {"DataSetWriterId": 1, "Timestamp": DATE, "Payload": {"a": {"Value": 1.5, "SourceTimestamp": DATE}}},
                {
                    "DataSetWriterId": 2,
                    "Timestamp": DATE,
                    "Payload": {"a": {"Value": 0, "StatusCode": {"Code": 2**31}}},
                },
            ],
        },
        {"1.a": 1.5, "2.a": None},
    ),
    "OTLP": (
        {"resourceMetrics": [{"scopeMetrics": [{"metrics": [gauge("a", 1.5), gauge("b", 2.5)]}]}]},
        {"a": 1.5, "b": 2.5},
    ),
    "PI Web API": (
        {
            "Items": [
                {"Name": "a", "Items": [{"Timestamp": DATE, "Value": 1.5, "Good": True}]},
                {"Name": "b", "Items": [{"Timestamp": DATE, "Value": STATE, "Good": False}]},
            ]
        },
        {"a": 1.5, "b": None},
    ),
    "The Things Stack": (
        {
            "end_device_ids": {"device_id": "n", "application_ids": {"application_id": "farm"}},
            "received_at": DATE,
            "uplink_message": {"f_cnt": 4, "decoded_payload": {"level": 1.5, "lid": "shut", "low": False}},
        },
        {"n.level": 1.5},
    ),
    "ChirpStack": (
        {"time": DATE, "deviceInfo": {"deviceName": "n"}, "fCnt": 1, "object": {"analog": {"1": 1.5, "2": 2.5}}},
        {"n.analog.1": 1.5, "n.analog.2": 2.5},
    ),
}


@pytest.mark.parametrize("name", PAYLOADS)
def test_the_settings_that_are_proposed_for_a_payload_read_it(name):
    record, values = PAYLOADS[name]
    (advice,) = details(found(record))
    batch = found(record, **dict(re.findall(r"--set (\w+)=([\w.,]*\w)", advice)))
    assert rows(batch) == [(sensor, T, value) for sensor, value in values.items()]
    assert not batch.rejected and "decoder" in advice


def test_senml_needs_no_settings():
    pack = [{"bn": "d:", "bt": T, "bv": 100}, {"n": "a", "v": 1}, {"n": "b", "t": -5, "v": 2}, {"n": "c", "vs": "on"}]
    batch = found(pack)
    assert (rows(batch), batch.filtered, batch.rejected) == ([("d:a", T, 101), ("d:b", T - 5, 102)], 1, [])


def test_items_that_only_an_unread_field_tells_apart_are_not_averaged():
    batch = found(PAYLOADS["OPC UA PubSub"][0], time_field="Messages.Timestamp", value_field="Messages.Payload")
    assert rows(batch) == [("a", T, 1.5)] and "'a' comes twice" in details(batch)[0]


@pytest.mark.parametrize(
    ("field", "record", "flag"),
    [
        ("device", {"values": {"temp": 1}}, "vertex_field=device"),
        ("quantity", {"vertex": "a", "value": 1}, "vertex_field=vertex,quantity"),
    ],
)
def test_two_devices_or_quantities_are_not_averaged(field, record, flag):
    records = [record | {"time": T, field: each} for each in "xyx"]
    batch = found(*records)
    assert len(batch.times) == 2 and f"--set {flag}," in details(batch)[0]
    assert len({*found(*records, **dict([flag.split("=")])).vertices}) == 2
    assert not found(*records, ignore=field).rejected


def test_a_field_that_only_varies_is_no_device():
    records = [{"time": T, "id": f"message-{each}", "status": "fault", "values": {"a": 1, "b": 2}} for each in range(3)]
    assert rows(decode_fast([json.dumps(each).encode() for each in records])) == [("a", T, 1), ("b", T, 2)] * 3


@pytest.mark.parametrize("settings", [{}, {"value_field": "values"}])
def test_text_beside_numbers_is_left_out_and_a_sensors_stray_word_is_rejected(settings):
    records = [{"time": T, "values": {"a": each, "door": "open", "on": True, "spare": 7}} for each in (1, "oops")]
    batch = found(*records, ignore="Spare", **settings)
    assert (rows(batch), batch.filtered) == ([("a", T, 1)], 4) and "'oops'" in details(batch)[0]


def test_a_path_for_each_type_is_one_value():
    records = [{"time": T, "vertex": "a", "asInt": 3}, {"time": T, "vertex": "b", "asDouble": 0.5}]
    assert rows(found(*records, value_field="asDouble,asInt")) == [("a", T, 3), ("b", T, 0.5)]


MARKS = [({}, True), ({"quality": "Good"}, True), ({"quality": "Bad"}, False), ({"Good": False}, False)]
MARKS += [({"quality": 192}, True), ({"StatusCode": 2**31}, False), ({"unit": "m"}, True)]


@given(st.lists(st.sampled_from(MARKS), min_size=1, max_size=6), st.booleans())
def test_a_bad_reading_is_missing_whatever_records_it_comes_among(marks, is_nested):
    readings = [{"value": 1.5} | mark for mark, _ in marks]
    records = [{"time": T, "vertex": "a"} | ({"data": each} if is_nested else each) for each in readings]
    batch = found(*records, **({"value_field": "data.value"} if is_nested else {}))
    assert rows(batch) == [("a", T, 1.5 if is_good else None) for _, is_good in marks]


@pytest.mark.parametrize("code", [0, 24])
def test_a_low_quality_is_bad_only_where_opc_has_shown_itself_or_the_user_says_so(code):
    low, good = ({"time": T, "vertex": "a", "value": 1, "quality": each} for each in (code, 192))
    assert [each[2] for each in rows(found(low, good, low))] == [1, 1, None]
    assert [each[2] for each in rows(found(low, good, quality=f"quality={code}"))] == [1, None]
