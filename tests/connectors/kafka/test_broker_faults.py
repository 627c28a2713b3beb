"""What a real broker does to a job."""

import json
import os
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from bytewax_graphcpd import InputError, configure, run, save_model
from bytewax_graphcpd.connectors import KafkaSink, KafkaSource
from bytewax_graphcpd.connectors.kafka.properties import resolve_options
from tests.support import scenes
from tests.support.broker import Broker
from tests.support.running import GRAPHCPD, background, detect, eventually, graphcpd, json_lines

VALUES = scenes.shifted()
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)
EXPECTED = run(MODEL, VALUES).events
RECORDS = [(0, record) for record in scenes.records(VALUES)]


CLIENTS = "kafka-python", "confluent-kafka"


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


@pytest.fixture
def job(tmp_path, client):
    save_model(MODEL, tmp_path / "model")
    return ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", f"--set=client={client}"]


def test_several_topics_every_codec_and_an_aborted_transaction(broker, client):
    topics = {codec: broker.topic() for codec in ("gzip", "snappy", "lz4", "zstd")}
    with KafkaProducer(bootstrap_servers=broker.address, transactional_id=topics["gzip"]) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topics["gzip"], json.dumps({"vertex": "0", "time": 150, "value": 1e6}).encode()).get(60)
        producer.abort_transaction()
    for number, (codec, topic) in enumerate(topics.items()):
        broker.send(topic, [each for each in RECORDS if int(each[1]["vertex"]) % 4 == number], compression_type=codec)
    found = detect(MODEL, KafkaSource(map(broker.url, topics.values()), until_end=True, client=client))
    assert (found.events, found.counts, found.rejected) == (EXPECTED, {"used": len(RECORDS)}, [])


def test_start_at_a_time(broker, client):
    topic = broker.topic()
    broker.send(topic, RECORDS[: 23 * 30])
    time.sleep(0.01)
    moment = datetime.now(UTC).isoformat()
    broker.send(topic, RECORDS[23 * 30 : 23 * 50])
    source = KafkaSource(broker.url(topic), start=moment, until_end=True, client=client)
    assert detect(MODEL, source).times == list(range(30, 50))


def test_what_arrives_while_a_job_started_at_latest_is_down_is_read(broker, job):
    topic = broker.topic()
    broker.send(topic, [(0, b"from before")])
    command = [*job, "--input", broker.url(topic), "--set", "start=latest", "--set", f"group={topic}", "--until-end"]
    graphcpd(*command)
    broker.send(topic, RECORDS)
    done = graphcpd(*command)
    assert json_lines(done.stdout) == EXPECTED and " 0 rejected" in done.stderr
    with KafkaConsumer(bootstrap_servers=broker.address, group_id=topic) as consumer:
        assert consumer.committed(TopicPartition(topic, 0)) == len(RECORDS) + 1


def test_deleted_records_stop_the_job_unless_it_is_told_to_go_on(broker, job):
    topic = broker.topic()
    command = [*job, "--input", broker.url(topic), "--until-end"]
    broker.send(topic, RECORDS[:230])
    graphcpd(*command)
    broker.send(topic, RECORDS[230:2300])
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(topic, 0): 1380})
    assert f"1,150 records of {topic}/0 were deleted unread" in graphcpd(*command, status=1).stderr
    said = graphcpd(*command, "--set", "skip_deleted=true").stderr
    assert "warning: 1,150 records" in said and "920 readings used" in said


def test_an_added_partition_stops_the_job_and_a_restart_reads_it(broker, job):
    topic, alarms = broker.topic(), broker.topic()
    command = [*job, "--input", broker.url(topic), "--output", broker.url(alarms)]
    broker.send(topic, RECORDS[: 23 * 240])
    with background(*GRAPHCPD, *command, stderr=subprocess.PIPE) as process:
        eventually(lambda: broker.read(alarms))
        with broker.admin() as admin:
            admin.create_partitions({topic: 2})
        assert process.wait(60) == 1 and "has gained partitions" in process.stderr.read()
    broker.send(topic, [(int(record["vertex"]) % 2, record) for _, record in RECORDS[23 * 240 :]])
    graphcpd(*command, "--until-end")
    assert broker.read(alarms) == EXPECTED


def test_events_that_a_topic_refuses_are_sent_on_resuming(broker, job):
    topic, strict, lenient = broker.topic(), broker.topic(configs={"max.message.bytes": "100"}), broker.topic()
    broker.send(topic, RECORDS)
    command = [*job, "--input", broker.url(topic), "--until-end", "--output"]
    assert "did not accept a record" in graphcpd(*command, broker.url(strict), status=1).stderr
    graphcpd(*command, broker.url(lenient))
    assert broker.read(lenient) == EXPECTED


def test_jobs_outlive_their_broker(broker, tmp_path):
    """For each client, one job loses its input and its output. Another has events to deliver during the outage."""
    (tmp_path / "kafka").mkdir()
    save_model(MODEL, tmp_path / "model")
    with Broker(tmp_path / "kafka") as own, ExitStack() as stack:
        inputs, jobs = {each: each.topic() for each in (own, broker)}, {}
        for home, topic in inputs.items():
            home.send(topic, RECORDS[: 23 * 240])
            for client in CLIENTS:
                flags = [
                    "--input",
                    home.url(topic),
                    "--output",
                    own.url(alarms := own.topic()),
                    f"--set=client={client}",
                ]
                jobs[alarms] = stack.enter_context(background(*GRAPHCPD, "run", "--model", tmp_path / "model", *flags))
        eventually(lambda: all(map(own.read, jobs)))
        own.stop()
        broker.send(inputs[broker], RECORDS[23 * 240 :])
        own.start()
        own.send(inputs[own], RECORDS[23 * 240 :])
        eventually(lambda: all(EXPECTED[-1] in own.read(alarms) for alarms in jobs))
        assert [(job.poll(), own.read(alarms)) for alarms, job in jobs.items()] == [(None, EXPECTED)] * 4


def test_confluent_kafka_names_what_is_wrong_at_the_start(broker):
    for connector in (KafkaSource, KafkaSink):
        with pytest.raises(InputError, match="topic 'absent' does not exist"):
            connector(broker.url("absent"), client="confluent-kafka")
    with pytest.raises(InputError, match=r"option is wrong: .*ssl\.ca\.file"):
        KafkaSource(broker.url("absent"), client="confluent-kafka", options={"ssl_ca_file": "x"})
    with pytest.raises(InputError, match="did you mean 'confluent-kafka'"):
        KafkaSource(broker.url("absent"), client="confluent")


def test_sasl_over_tls(broker, job, tmp_path):
    topic, alarms = broker.topic(), broker.topic()
    broker.send(topic, RECORDS)
    (tmp_path / "job.toml").write_text(
        f'input = "kafka://{broker.secure_address}/{topic}"\noutput = "kafka://{broker.secure_address}/{alarms}"\n'
        f'[kafka]\nsecurity_protocol = "SASL_SSL"\nsasl_mechanism = "PLAIN"\nssl_cafile = "{broker.certificate}"\n'
        'sasl_plain_username = "tester"\nsasl_plain_password = "env:SECRET"\n'
    )
    command = [*job, tmp_path / "job.toml", "--until-end"]
    refused = graphcpd(*command, env=os.environ | {"SECRET": "wrong-secret"}, status=2).stderr
    assert "user name or password" in refused and "wrong-secret" not in refused
    said = graphcpd(*command, env=os.environ | {"SECRET": broker.password}).stderr
    assert broker.read(alarms) == EXPECTED
    assert broker.password not in said + (tmp_path / "state/job.json").read_text()


def test_secrets_come_from_the_environment_or_a_file(tmp_path):
    (tmp_path / "secret").write_text("123\n")
    given = {"ssl_password": f"file:{tmp_path / 'secret'}", "ssl_check_hostname": "false"}
    assert resolve_options(given) == {"ssl_password": "123", "ssl_check_hostname": False}
    with pytest.raises(InputError, match=r"is a secret: give it as env:NAME or file:PATH$"):
        resolve_options({"sasl_plain_password": "in-the-clear"})
    with pytest.raises(InputError, match="did you mean 'ssl_cafile'"):
        KafkaSource("kafka://127.0.0.1:1/topic", options={"ssl_ca_file": "x"})
