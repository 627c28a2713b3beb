import json

import pytest
from kafka import KafkaProducer

from bytewax_graphcpd import DeliveryError, InputError, configure, run
from bytewax_graphcpd.connectors import KafkaSink, KafkaSource
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import GRAPHCPD, background, detect, eventually, graphcpd, json_lines, validate

VALUES = scenes.shifted()
MODEL = configure(scenes.awkward(), "dagfss", sigma=1)
EXPECTED = run(MODEL, VALUES).events


@pytest.fixture
def stated(tmp_path):
    edges = scenes.write_edges(tmp_path / "edges.csv", scenes.awkward())
    return ["--graph", edges, "--detector", "dagfss", "--set", "sigma=1"]


@pytest.mark.parametrize("frames", [[], ["--frames"]], ids=str)
def test_molene_through_kafka_equals_molene_from_the_file(broker, data, frames):
    readings, alarms = f"molene{len(frames)}", broker.topic(2)
    file, graph = data / "molene/temperature_K.csv", ["--coordinates", data / "molene/stations.csv", "--train", 336]
    graph += ["--false-alarm-every", 50]
    sent = graphcpd("replay", file, "--to", broker.url(readings), "--partitions", 4, *frames)
    assert "23,808 readings sent" in sent.stderr
    records = broker.records(readings)
    assert len({record.partition for record in records}) == (1 if frames else 4)
    validate("frame" if frames else "reading", [json.loads(record.value) for record in records[:50]])
    done = graphcpd("run", *graph, "--input", broker.url(readings), "--output", broker.url(alarms), "--until-end")
    assert "23,808 readings used, 0 missing, 0 duplicates, 0 rejected" in done.stderr
    expected = json_lines(graphcpd("run", *graph, "--input", file).stdout)
    assert expected and sorted(broker.read(alarms), key=expected.index) == expected
    assert all(record.key.decode() == json.loads(record.value)["incident"] for record in broker.records(alarms))


def test_records_from_kafkas_console_producer(broker, stated):
    readings, dead = broker.topic(), broker.topic()
    lines = [json.dumps(record) for record in scenes.records(VALUES)]
    lines.insert(100, "hello")
    arguments = ["--bootstrap-server", broker.address, "--topic", readings]
    broker.tool("org.apache.kafka.tools.ConsoleProducer", *arguments, stdin="\n".join(lines) + "\n")
    done = graphcpd("run", *stated, "--input", broker.url(readings), "--dead-letters", broker.url(dead), "--until-end")
    assert json_lines(done.stdout) == EXPECTED
    ((origin, record),) = [(letter["origin"], letter["record"]) for letter in broker.read(dead)]
    assert (origin, record) == ({"source": f"{readings}/0", "position": 100}, "hello")


def test_skewed_empty_and_transactional_partitions_on_two_workers(broker):
    topic, records = broker.topic(4), scenes.records(VALUES)
    broker.send(topic, [(0, None), *((0, record) for record in records if int(record["vertex"]) > 2)])
    with KafkaProducer(bootstrap_servers=broker.address, transactional_id=topic) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        for record in records:
            if int(record["vertex"]) <= 2:
                producer.send(topic, json.dumps(record).encode(), partition=1 + int(record["vertex"]) % 2)
        producer.commit_transaction()
    source = KafkaSource(broker.url(topic), until_end=True)
    broker.send(topic, [(0, records[-1] | {"time": 330})])
    found = detect(MODEL, source, workers=2, shards=4)
    assert (found.events, found.counts) == (EXPECTED, {"used": len(records)})
    assert [letter["reason"] for letter in found.rejected] == ["malformed"]


def test_a_live_job_alarms_at_the_ticks_last_reading_despite_an_idle_partition(broker, stated):
    readings, alarms, first = broker.topic(3), broker.topic(), EXPECTED[0]
    flags = ["--input", broker.url(readings), "--output", broker.url(alarms), "--set", "idle_timeout=3s"]
    with background(*GRAPHCPD, "run", *stated, *flags):
        broker.send(readings, [(int(r["vertex"]) % 2, r) for r in scenes.records(VALUES[: first["time"] + 1])])
        assert eventually(lambda: broker.read(alarms)) == [first]


def test_a_refused_record_is_an_error(broker):
    writer = KafkaSink(broker.url(broker.topic(configs={"max.message.bytes": "200"}))).build("out", 0, 1)
    with pytest.raises(DeliveryError, match="did not accept"):
        writer.write_batch([("key", "x" * 1000)])
    writer.close()


@pytest.mark.parametrize("connector", [KafkaSource, KafkaSink])
def test_a_missing_topic_is_named(broker, connector):
    with pytest.raises(InputError, match="topic 'absent' does not exist"):
        connector(broker.url("absent"))


def test_an_unreachable_broker_is_named(stated):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    done = graphcpd("run", *stated, "--input", f"kafka://{address}/readings", status=2)
    assert done.stderr.startswith(f"error: cannot reach a Kafka broker at {address}") and done.stderr.count("\n") == 1
