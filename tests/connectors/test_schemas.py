"""Avro and Protobuf, as confluent-kafka's own serializers write them."""

import importlib
import io
import json
import sys
from datetime import UTC, datetime

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import IntegerSerializer, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2, wrappers_pb2
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import DeliveryError, InputError
from bytewax_graphcpd.connectors import KafkaSource
from tests.support.decoding import decode, decode_fast, details, outcome, singly
from tests.support.registry import registry
from tests.support.running import read, rows

T = 1_750_000_000
VALUE, KEY = SerializationContext("t", "value"), SerializationContext("t", "key")
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": each, "type": kind} for each, kind in fields.items()]}


PLACE = record("plant.Place", id="string")
READING = record(
    "plant.Reading", place="Place", time={"type": "long", "logicalType": "timestamp-millis"}, value=["null", "double"]
)
FLAT = record("Flat", vertex="string", time="long", value="double")


def avro(schema, value, *others):
    named, body = {}, io.BytesIO()
    for other in others:
        fastavro.parse_schema(other, named)
    fastavro.schemaless_writer(body, fastavro.parse_schema(record("Whole", all=schema), named), {"all": value})
    return body.getvalue()


@pytest.fixture(scope="module")
def server():
    with registry() as running:
        yield running


@pytest.fixture(scope="module")
def client(server):
    with SchemaRegistryClient({"url": server.url}) as connected:
        yield connected


def test_avro_from_a_topic_with_references_and_a_login(broker, monkeypatch):
    with registry(login="Basic bWU6cHc=") as server:
        server.add_avro(PLACE, "plant.Place")
        good = server.add_avro(READING, references=["plant.Place"])
        good += avro(READING, {"place": {"id": "a"}, "time": 5000, "value": 1.5}, PLACE)
        broker.send(topic := broker.topic(), [(0, each) for each in (good, good[:-3], b"\0\0\0\0\6", b"{}", good)])
        settings = {"until_end": True, "vertex_field": "place.id"}
        monkeypatch.setenv("REGISTRY", server.url.replace("//", "//me:pw@"))
        batch = read(KafkaSource(broker.url(topic), schema_registry="env:REGISTRY", **settings))
        with pytest.raises(DeliveryError, match="401"):
            read(KafkaSource(broker.url(topic), schema_registry=server.url, **settings))
    assert rows(batch) == [("a", 5, 1.5)] * 2
    assert [each[:16] for each in details(batch)] == ["not Avro of sche", "the registry has", "not from a schem"]


def test_avro_keys_and_values_from_confluents_serializer(server, client):
    inline = record("plant.Reading", place=PLACE, spare="Place", time="long", value="float", next=["null", "Reading"])
    write, key = (AvroSerializer(client, json.dumps(each), conf=BY_TOPIC) for each in (inline, "string"))
    records = [write({"place": {"id": name}, "spare": {"id": ""}, "time": T, "value": 0.5}, VALUE) for name in "ab"]
    how = {"envelopes": [(key(name, KEY), None) for name in "xy"], "vertex_field": "@key,place.id"}
    assert rows(decode_fast(records, schema_registry=server.url, **how)) == [("x.a", T, 0.5), ("y.b", T, 0.5)]


def test_a_default_that_does_not_fit_its_type(server):
    lax = FLAT | {"fields": [field | {"default": None} for field in FLAT["fields"]]}
    framed = server.add_avro(lax) + avro(FLAT, {"vertex": "a", "time": T, "value": 1})
    assert rows(decode_fast([framed], schema_registry=server.url)) == [("a", T, 1)]


def test_a_union_of_references(server):
    server.add_avro(PLACE, "plant.Place")
    server.add_avro(READING, "plant.Reading", ["plant.Place"])
    server.add_avro(note := record("plant.Note", place="Place", text="string"), "plant.Note", ["plant.Place"])
    frame = server.add_avro(union := ["plant.Note", "plant.Reading"], references=union)
    values = [{"place": {"id": "a"}, "time": 5000, "value": None}, {"place": {"id": "b"}, "text": "hello"}]
    records = [frame + avro(union, value, PLACE, READING, note) for value in values]
    batch = decode_fast(records, schema_registry=server.url, vertex_field="place.id", where="place.id=a")
    assert (rows(batch), batch.filtered) == ([("a", 5, None)], 1)


def test_integer_keys_and_unknown_schemas_cost_no_requests(server):
    framed = server.add_avro(FLAT) + avro(FLAT, {"vertex": "a", "time": T, "value": 1})
    keys = [IntegerSerializer()(7), (8).to_bytes(8), (9).to_bytes(8)]
    how = {"schema_registry": server.url, "envelopes": [(key, datetime.fromtimestamp(5, UTC)) for key in keys]}
    server.requests.clear()
    assert rows(decode([framed] * 3, time_field="@timestamp", **how)) == [("a", 5, 1)] * 3
    assert list(decode([framed] * 3, vertex_field="@key", **how).vertices) == ["7", "8", "9"]
    assert len(decode([b"\0\0\1\0\0"] * 50, **how).rejected) == 50
    assert len(server.requests) == 3


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ({"type": "long", "logicalType": "timestamp-millis"}, 2**63 - 1),
        ({"type": "int", "logicalType": "date"}, -(2**31)),
        ({"type": "int", "logicalType": "time-millis"}, 86_400_000),
        ({"type": "string", "logicalType": "uuid"}, ""),
        ({"type": "bytes", "logicalType": "decimal", "precision": 2, "scale": 4}, b"\1"),
    ],
)
def test_a_field_that_is_not_read_cannot_reject_its_record(server, kind, value):
    stated, written = (
        record("R", vertex="string", time="long", value="double", x=each) for each in (kind, kind["type"])
    )
    framed = server.add_avro(stated) + avro(written, {"vertex": "a", "time": T, "value": 1, "x": value})
    assert rows(decode_fast([framed] * 2, schema_registry=server.url)) == [("a", T, 1)] * 2


@pytest.mark.parametrize(("unit", "second"), {"millis": 10**3, "micros": 10**6, "nanos": 10**9}.items())
@pytest.mark.parametrize(("prefix", "offset"), {"": 0, "local-": 7200}.items())
def test_avro_times_are_dates_and_a_decimal_is_a_number(server, unit, second, prefix, offset):
    time = {"type": "long", "logicalType": f"{prefix}timestamp-{unit}"}
    value = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
    schema = record("R", vertex="string", time=time, value=value)
    framed = server.add_avro(schema) + avro(schema, {"vertex": "a", "time": T * second + second // 4, "value": b"\x7d"})
    batch = decode([framed], schema_registry=server.url, timezone="Europe/Rome")
    assert batch.dates and rows(batch) == [("a", T + 0.25 - offset, 1.25)]


@pytest.mark.parametrize("name", ["value", "bar"])
def test_a_renamed_field_is_read_by_either_name_in_either_version(server, name):
    renamed = FLAT | {"fields": [*FLAT["fields"][:2], {"name": "bar", "type": "double", "aliases": ["value"]}]}
    body = avro(FLAT, {"vertex": "a", "time": T, "value": 1})
    records = [server.add_avro(schema, "renamed") + body for schema in (FLAT, renamed)]
    assert rows(decode(records, schema_registry=server.url, value_field=name)) == [("a", T, 1)] * 2


def test_a_busy_registry_and_a_soft_deleted_reference_are_borne():
    with registry() as server:
        server.add_avro(PLACE, "plant.Place")
        framed = server.add_avro(READING, references=["plant.Place"])
        framed += avro(READING, {"place": {"id": "a"}, "time": 5000, "value": 1.5}, PLACE)
        server.deleted, server.troubles = {"plant.Place"}, [429, 503, 429]
        assert rows(decode([framed], schema_registry=server.url, vertex_field="place.id")) == [("a", 5, 1.5)]
        server.troubles = [429] * 5
        with pytest.raises(DeliveryError, match="429"):
            decode([framed], schema_registry=server.url)


@pytest.mark.parametrize(
    ("module", "fields"),
    [
        ("confluent_kafka.schema_registry.confluent.type.decimal_pb2", {"value": b"\x7d", "scale": 2}),
        ("confluent_kafka.schema_registry.confluent.types.decimal_pb2", {"value": b"\x7d", "scale": 2}),
        ("google.type.decimal_pb2", {"value": "1.25"}),
    ],
)
def test_decimals_whose_schemas_producers_do_not_register(server, client, module, fields, monkeypatch):
    library, package = importlib.import_module(module), module.replace(".", "_")
    file = descriptor_pb2.FileDescriptorProto(name=f"{package}.proto", package=package, syntax="proto3")
    file.dependency.append(library.DESCRIPTOR.name)
    kind = file.message_type.add(name="R")
    kind.field.add(name="vertex", number=1, type="TYPE_STRING")
    kind.field.add(name="time", number=2, type="TYPE_INT64")
    kind.field.add(name="value", number=3, type_name=f".{library.Decimal.DESCRIPTOR.full_name}")
    descriptor_pool.Default().Add(file)
    message = message_factory.GetMessageClass(descriptor_pool.Default().FindMessageTypeByName(f"{package}.R"))
    framed = ProtobufSerializer(message, client, BY_TOPIC)(message(vertex="a", time=T, value=fields), VALUE)
    # The `protobuf` extra does not bring Confluent's client.
    for name in [name for name in sys.modules if name.startswith("confluent_kafka.schema_registry.confluent")]:
        monkeypatch.setitem(sys.modules, name, None)
    assert rows(decode([framed], schema_registry=server.url)) == [("a", T, 1.25)]


def test_json_and_unusable_schemas(server):
    as_json = server.add({"schemaType": "JSON", "schema": "{}"}, "j").to_bytes(5) + b'{"vertex":"a","time":1,"value":2}'
    batch = decode([as_json, server.add_avro("Nowhere")], schema_registry=server.url)
    assert rows(batch) == [("a", 1, 2)] and "is not usable Avro" in details(batch)[0]
    with pytest.raises(DeliveryError, match="404"):
        decode([as_json], schema_registry=f"{server.url}/wrong")


FILES = [
    """name: "place.proto" package: "plant" syntax: "proto3"
    message_type { name: "Place" field { name: "id" number: 1 type: TYPE_STRING } }""",
    """name: "reading.proto" package: "plant" syntax: "proto3"
    dependency: ["place.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto"]
    enum_type { name: "Kind" value { name: "FLOW" number: 0 } value { name: "HEAD" number: 1 } }
    message_type {
      name: "Reading"
      field { name: "place" number: 1 type_name: ".plant.Place" }
      field { name: "time" number: 2 type_name: ".google.protobuf.Timestamp" }
      field { name: "value" number: 3 type: TYPE_DOUBLE }
      field { name: "kind" number: 4 type_name: ".plant.Kind" }
      field { name: "maybe" number: 5 type: TYPE_FLOAT oneof_index: 0 proto3_optional: true }
      field { name: "wrapped" number: 6 type_name: ".google.protobuf.Int64Value" }
      field { name: "more" number: 7 type_name: ".plant.Reading.MoreEntry" label: LABEL_REPEATED }
      field { name: "list" number: 8 type: TYPE_SINT32 label: LABEL_REPEATED }
      oneof_decl { name: "_maybe" }
      nested_type {
        name: "MoreEntry" options { map_entry: true }
        field { name: "key" number: 1 type: TYPE_STRING } field { name: "value" number: 2 type: TYPE_DOUBLE }
      }
    }
    message_type {
      name: "Outer"
      nested_type { name: "Unused" }
      nested_type {
        name: "Flat"
        field { name: "vertex" number: 1 type: TYPE_UINT64 } field { name: "time" number: 2 type: TYPE_INT64 }
        field { name: "value" number: 3 type: TYPE_DOUBLE }
      }
    }""",
]
OWN = [text_format.Parse(text, descriptor_pb2.FileDescriptorProto()) for text in FILES]
POOL = descriptor_pool.DescriptorPool()
for module in (timestamp_pb2, wrappers_pb2):
    POOL.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
for file in OWN:
    POOL.Add(file)
Place, Reading, Flat = (
    message_factory.GetMessageClass(POOL.FindMessageTypeByName(f"plant.{name}"))
    for name in ("Place", "Reading", "Outer.Flat")
)
FULL = {"value": 2.5, "kind": "HEAD", "maybe": 0, "wrapped": {"value": 7}, "more": {"x": 1}, "list": [-4]}
MESSAGES = [
    Reading(place={"id": "a" * 200}, time={"seconds": T, "nanos": 250_000_000}, **FULL),
    Reading(place={"id": "b"}, time={"seconds": T}, more={"y": 0}, list=[0]),
]


@pytest.fixture(scope="module")
def framed(client):
    serializers = {kind: ProtobufSerializer(kind, client, BY_TOPIC) for kind in (Place, Reading, Flat)}
    return lambda message: serializers[type(message)](message, VALUE)


@pytest.fixture(scope="module")
def descriptor(tmp_path_factory):
    path = tmp_path_factory.mktemp("protobuf") / "plant.desc"
    path.write_bytes(descriptor_pb2.FileDescriptorSet(file=OWN).SerializeToString())
    return str(path)


@pytest.mark.parametrize(
    ("path", "values"), {"value": [2.5, 0], "maybe": [0, None], "wrapped": [7, None], "list.0": [-4, 0]}.items()
)
def test_protobuf_by_registry_or_descriptor_framed_or_bare(path, values, server, framed, descriptor):
    from_file = {"protobuf_descriptor": descriptor, "protobuf_message": "Reading"}
    ways = [(framed, {"schema_registry": server.url}), (framed, from_file), (Reading.SerializeToString, from_file)]
    for write, how in ways:
        batch = decode_fast(list(map(write, MESSAGES)), vertex_field="place.id,kind", value_field=path, **how)
        assert batch.dates and rows(batch) == [("a" * 200 + ".HEAD", T + 0.25, values[0]), ("b.FLOW", T, values[1])]


def test_maps_nested_messages_and_keys(server, framed):
    how = {"schema_registry": server.url, "vertex_field": "@key.id", "envelopes": [(framed(Place(id="k")), None)] * 2}
    batch = decode_fast(list(map(framed, MESSAGES)), value_field="more", protobuf_message="plant.Reading", **how)
    assert rows(batch) == [("k.x", T + 0.25, 1), ("k.y", T, 0)]
    flat = framed(Flat(vertex=2**63 + 1, time=T))
    assert rows(decode_fast([flat], schema_registry=server.url)) == [(str(2**63 + 1), T, 0)]
    batch = decode([flat, framed(MESSAGES[0])], schema_registry=server.url, protobuf_message="Flat")
    assert (len(batch.times), batch.filtered, batch.rejected) == (1, 1, [])


def test_a_descriptor_that_does_not_settle_the_message(descriptor, tmp_path):
    with pytest.raises(
        InputError, match=r"--set protobuf_message=plant.Reading or --set protobuf_message=plant.Outer$"
    ):
        decode([], protobuf_descriptor=descriptor)
    with pytest.raises(InputError, match=r"did you mean 'plant\.Reading'"):
        decode([], protobuf_descriptor=descriptor, protobuf_message="plant.Raeding")
    (tmp_path / "text.proto").write_text('syntax = "proto3";')
    with pytest.raises(InputError, match="make one with protoc"):
        decode([], protobuf_descriptor=str(tmp_path / "text.proto"))


@given(
    st.booleans(),
    st.lists(st.tuples(st.integers(5, 40), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3),
)
def test_damaged_records_give_the_same_by_both_paths(server, framed, is_avro, damage):
    whole = server.add_avro(FLAT) + avro(FLAT, {"vertex": "a", "time": T, "value": 1})
    whole = whole if is_avro else framed(Flat(vertex=1, time=T, value=1))
    records = [whole, *(whole[:place] + new + whole[place + size :] for place, size, new in damage), whole]
    assert outcome(decode(records, schema_registry=server.url)) == outcome(singly(records, schema_registry=server.url))
