"""Records in shapes that already exist."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka import KafkaProducer

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import KafkaSource
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from tests.support import scenes
from tests.support.decoding import decode, details
from tests.support.running import read, rows

NESTED = {"meta": {"device": 17, "kind": "flow"}, "at": 5, "data": [{"a": 1.5, "b": "2"}], "x.y": 3}
METRIC = {"name": "pump", "tags": {"site": "north", "id": "p1"}, "fields": {"rpm": 900, "bar": 2.5}, "timestamp": 5}
MAPPED = {"time_field": "at", "vertex_field": "meta.device"}


@pytest.mark.parametrize(
    ("record", "settings", "expected"),
    [
        (NESTED, MAPPED | {"value_field": "data.0.a"}, {"17": 1.5}),
        (NESTED, MAPPED | {"value_field": "data.0.a,data.0.b,absent"}, {"17.a": 1.5, "17.b": 2}),
        (NESTED, MAPPED | {"value_field": "x.y", "vertex_field": ["meta.kind", "meta.device"]}, {"flow.17": 3}),
        (NESTED, {"time_field": "at", "value_field": "data.0"}, {"a": 1.5, "b": 2}),
        (NESTED, MAPPED | {"value_field": "x.y", "where": {"meta": {"kind": ["flow", "head"]}}}, {"17": 3}),
        (NESTED, MAPPED | {"value_field": "x.y", "where": "meta.kind=head"}, {}),
        (METRIC, {}, {"pump.p1.north.rpm": 900, "pump.p1.north.bar": 2.5}),
        ({"metrics": [METRIC]}, {"vertex_field": "tags.id", "value_field": "fields.bar"}, {"p1": 2.5}),
    ],
    ids=range(8),
)
def test_fields_are_picked_and_filtered(record, settings, expected, tmp_path):
    batch = read(scenes.write_jsonl(tmp_path / "in", [record]), **settings)
    assert rows(batch) == [(name, 5, value) for name, value in expected.items()]
    assert (batch.rejected, batch.filtered) == ([], not expected)


def test_a_users_decoder_reads_filters_and_fails_record_by_record(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def decode(line):\n"
        "    if line != b'ping':\n"
        "        return dict(zip(['vertex', 'value', 'time'], line.decode('ascii').split(), strict=True))\n"
    )
    (tmp_path / "in").write_text("a 1.5 5\nping\nbroken\n")
    batch = read(tmp_path / "in", decoder=f"{tmp_path / 'mine.py'}:decode")
    assert (rows(batch), batch.filtered) == ([("a", 5, 1.5)], 1)
    assert "the decoder raised ValueError" in batch.rejected[0]["detail"]
    with pytest.raises(InputError, match="cannot load the decoder"):
        read(tmp_path / "in", decoder="json:lods")


names = st.sampled_from(["a", "0", "time", "fields", "timestamp", "tags", "name", "metrics", "value", "vertex"])
anything = st.recursive(
    st.one_of(st.none(), st.booleans(), st.floats(), st.integers(), names),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner),
)


@given(
    anything, st.dictionaries(st.sampled_from(["time_field", "vertex_field", "value_field"]), names | st.just("a.0"))
)
def test_any_record_is_used_or_rejected(record, settings):
    batch = PayloadDecoder("p", InputFormat(**settings)).decode([json.dumps(record).encode()], np.zeros(1, int))
    assert len(batch.times) or json.loads(json.dumps(batch.rejected, allow_nan=False))


@pytest.mark.parametrize("client", ["kafka-python", "confluent-kafka"])
def test_the_vertex_comes_from_the_key_and_the_time_from_the_timestamp(broker, client):
    topic, now = broker.topic(), int(datetime.now(UTC).timestamp())
    with KafkaProducer(bootstrap_servers=broker.address) as producer:
        for key in (b"north", None, b"007"):
            producer.send(topic, b'{"bar": 2.5}', key, timestamp_ms=1000 * now + 250).get(60)
    fields = {"vertex_field": "@key", "time_field": "@timestamp", "value_field": "bar"}
    batch = read(KafkaSource(broker.url(topic), until_end=True, client=client, **fields))
    assert batch.dates and rows(batch) == [("north", now + 0.25, 2.5), ("007", now + 0.25, 2.5)]
    assert [(letter["origin"]["position"], letter["detail"]) for letter in batch.rejected] == [(1, "no field '@key'")]


@pytest.mark.parametrize("blank", ["", " "])
def test_an_empty_id_is_rejected_as_in_a_table(blank):
    for bad, good in [
        ({"vertex": blank, "value": 1}, {"vertex": "a", "value": 1}),
        ({"values": {blank: 1}}, {"values": {"a": 1}}),
    ]:
        batch = decode([json.dumps(each | {"time": 1}).encode() for each in (good, bad, good, bad)])
        assert rows(batch) == [("a", 1, 1)] * 2 and details(batch) == ["the id of a vertex is empty"] * 2
