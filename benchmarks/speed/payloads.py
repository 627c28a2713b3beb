"""From records in users' own shapes to alarms, with `scan`, beside our own format and the libraries' bare loops."""

import io
import json
import time
from dataclasses import replace
from datetime import UTC, datetime
from unittest import mock

import fastavro
import numpy as np
from bytewax.testing import run_main
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from benchmarks.speed.measuring import fitted_scan, geometric, noise, print_rates, rates, related
from bytewax_graphcpd import load_model, save_model
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.connectors.formats.registry import Registry
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.job import dataflow, job_flow

START, RECORDS_A_POLL = 1_750_000_000, 20_000
NESTED = {"vertex_field": "device.id", "time_field": "ts", "value_field": "data.bar"}
PICKED = {"vertex_field": "tags.sensor", "value_field": "fields.bar", "where": "name=pressure"}
# Each is the line of a reading, the job's settings, and the id that they give a sensor.
TEXTS = {
    "our own format": ('{{"vertex":"{name}","time":{time},"value":{x}}}', {}, "{}"),
    "ISO times": ('{{"vertex":"{name}","time":"{iso}","value":{x}}}', {}, "{}"),
    "nested JSON": ('{{"device":{{"id":"{name}","site":"north"}},"ts":{time},"data":{{"bar":{x}}}}}', NESTED, "{}"),
    "nested JSON, ISO times": (
        '{{"device":{{"id":"{name}","site":"north"}},"ts":"{iso}","data":{{"bar":{x}}}}}',
        NESTED,
        "{}",
    ),
    "Telegraf JSON": (
        TELEGRAF := '{{"fields":{{"bar":{x}}},"name":"pressure","tags":{{"sensor":"{name}"}},"timestamp":{time}}}',
        {},
        "pressure.{}.bar",
    ),
    "Telegraf JSON, picked by paths": (TELEGRAF, PICKED, "{}"),
    "line protocol": ("pressure,sensor={name} bar={x} {time}000000000", {}, "pressure.{}.bar"),
}
AVRO = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": name, "type": kind} for name, kind in [("vertex", "string"), ("time", "long"), ("value", "double")]
    ],
}


def cpu_seconds(action):
    """Every contender is one thread that never waits, so this is its wall time on an idle machine."""
    start = time.process_time()
    action()
    return time.process_time() - start


def job(folder, count, **keys):
    def contender():
        flow = job_flow(output=folder / "alarms", dead_letters=folder / "rejected", **keys)
        taken = cpu_seconds(lambda: run_main(flow))
        assert '"open"' in (folder / "alarms").read_text()
        assert not (folder / "rejected").exists() or not (folder / "rejected").read_text()
        return count, taken

    return contender


def text_jobs(folder, graph, values):
    fitted = load_model(fitted_scan(folder / "fitted", graph, "1s"))
    for number, (name, (line, settings, vertex)) in enumerate(TEXTS.items()):
        with (path := folder / f"in-{number}").open("w") as file:
            for tick, row in enumerate(values.tolist(), START):
                stamps = {"time": tick, "iso": f"{datetime.fromtimestamp(tick, UTC):%Y-%m-%dT%H:%M:%SZ}"}
                file.writelines(
                    line.format(name=each, x=x, **stamps) + "\n" for each, x in zip(graph.vertices, row, strict=True)
                )
        renamed = graph.from_matrix(graph.weights, map(vertex.format, graph.vertices))
        save_model(replace(fitted, graph=renamed), model := folder / f"model-{number}")
        yield name, job(folder, values.size, input=path, model=model, **settings)


class TopicInMemory(ReadingSource):
    """Decodes records as `KafkaSource` does, with no broker and no client, whose cost the part `kafka` measures."""

    def __init__(self, records, settings):
        super().__init__(["readings/0"])
        self.records, self.given = records, InputFormat(**settings)

    def _open(self, partition, position, keep):
        return MemoryReader(self.records, PayloadDecoder(partition, self.given, skip_blank=False))


class MemoryReader(Reader):
    def __init__(self, records, decoder):
        self.records, self.decoder, self.offset = records, decoder, 0

    def read(self):
        start, self.offset = self.offset, min(self.offset + RECORDS_A_POLL, len(self.records))
        batch = self.decoder.decode(self.records[start : self.offset], np.arange(start, self.offset))
        batch.status = "backlog" if self.offset < len(self.records) else "ended"
        return batch

    def position(self):
        return {"offset": self.offset}


def avro(readings):
    """Return framed records, the settings that read them, and the loops that only decode them."""
    schema, records = fastavro.parse_schema(AVRO), []
    for reading in readings:
        fastavro.schemaless_writer(body := io.BytesIO(), schema, reading)
        records.append(b"\0\0\0\0\1" + body.getvalue())

    def bare():
        for record in records:
            fastavro.schemaless_reader(io.BytesIO(record[5:]), schema)

    return records, {"schema_registry": "http://127.0.0.1:9"}, {"the bare loop": bare}


def protobuf(readings, path):
    """Do `avro` for Protobuf. The library makes a field's Python value only when it is read, so its loop reads them."""
    file, kinds = (
        descriptor_pb2.FileDescriptorProto(name="reading.proto", syntax="proto3"),
        descriptor_pb2.FieldDescriptorProto,
    )
    fields = file.message_type.add(name="Reading").field
    for number, (name, kind) in enumerate(
        [("vertex", kinds.TYPE_STRING), ("time", kinds.TYPE_INT64), ("value", kinds.TYPE_DOUBLE)], 1
    ):
        fields.add(name=name, number=number, type=kind, label=kinds.LABEL_OPTIONAL)
    path.write_bytes(descriptor_pb2.FileDescriptorSet(file=[file]).SerializeToString())
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    message = message_factory.GetMessageClass(pool.FindMessageTypeByName("Reading"))
    records = [b"\0\0\0\0\1\0" + message(**reading).SerializeToString() for reading in readings]

    def parse_only():
        for record in records:
            message.FromString(record[6:])

    def bare():
        for record in records:
            reading = message.FromString(record[6:])
            reading.vertex, reading.time, reading.value  # noqa: B018

    return (
        records,
        {"protobuf_descriptor": str(path)},
        {"the bare loop": bare, "parsing, with no field read": parse_only},
    )


def beside_library(folder, name, records, settings, loops, rounds):
    """Prints the rates of a library's `loops`, of our decoding alone, and of the whole job."""

    def to_columns():
        reader = TopicInMemory(records, settings)._open("readings/0", None, False)
        while reader.read().status != "ended":
            pass

    timed = loops | {"our decoding alone": to_columns}
    contenders = {each: lambda loop=loop: (len(records), cpu_seconds(loop)) for each, loop in timed.items()}
    contenders["the job"] = job(folder, len(records), model=folder / "model-0", input=folder / "in-0")
    with (
        mock.patch.object(dataflow, "open_source", lambda *_: TopicInMemory(records, settings)),
        mock.patch.object(Registry, "_fetch", return_value={"schema": json.dumps(AVRO)}),
    ):
        print(f"{name}, from memory\n")
        print_rates(rates(contenders, rounds), *loops)


def payloads(folder, sensors=10_000, ticks=400, rounds=3):
    graph = geometric(sensors)
    values = related(graph, noise(graph, ticks))
    print(f"{graph}, {ticks} ticks, scan, one reading a record\n")
    print_rates(rates(dict(text_jobs(folder, graph, values)), rounds), "our own format")

    def readings():
        for tick, row in enumerate(values.tolist(), START):
            yield from ({"vertex": name, "time": tick, "value": x} for name, x in zip(graph.vertices, row, strict=True))

    beside_library(folder, "Avro", *avro(readings()), rounds)
    beside_library(folder, "Protobuf", *protobuf(readings(), folder / "descriptor"), rounds)
