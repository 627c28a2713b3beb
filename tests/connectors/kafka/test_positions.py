"""Where a source begins and resumes, and what it makes of a partition that gives nothing."""

import json

import psutil
import pytest
from kafka import TopicPartition

from bytewax_graphcpd import DeliveryError, configure, save_model
from bytewax_graphcpd.connectors import KafkaSource
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import eventually, graphcpd, metric
from tests.support.topics import Reading, health, numbered, read_to_end, running

MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)


@pytest.fixture
def source(broker, client):
    def make(topic, until_end=True, **options):
        return KafkaSource(broker.url(topic), until_end=until_end, client=client, **options)

    return make


def make_anew(broker, topic, records, partitions=1):
    broker.delete(topic)
    broker.topic(partitions, topic)
    broker.send(topic, records)


def add_partition(broker, topic, total):
    with broker.admin() as admin:
        admin.create_partitions({topic: total})
    eventually(lambda: len(broker.partitions(topic)) == total)


@pytest.mark.parametrize("count", [10, 25], ids=["as long", "longer"])
def test_an_offset_is_not_trusted_on_a_topic_that_was_made_anew(broker, source, caplog, count):
    broker.send(topic := broker.topic(), numbered(range(10)))
    _, saved = read_to_end(source(topic))
    make_anew(broker, topic, numbered(range(100, 100 + count)))
    with pytest.raises(DeliveryError, match=r"made anew.*--set skip_deleted=true"):
        read_to_end(source(topic), saved)
    times, saved = read_to_end(source(topic, skip_deleted=True), saved)
    assert times == list(range(100, 100 + count)) and "made anew" in caplog.text
    assert read_to_end(source(topic), saved)[0] == []


def test_a_topic_that_was_made_anew_with_fewer_partitions_cannot_be_resumed(broker, source, tmp_path):
    source(topic := broker.topic(), origin=tmp_path / "origin")
    add_partition(broker, topic, 2)
    source(topic, origin=tmp_path / "origin")
    make_anew(broker, topic, numbered(range(3)))
    with pytest.raises(DeliveryError, match="fewer partitions than the 2"):
        source(topic, skip_deleted=True, origin=tmp_path / "origin")


def test_a_released_snapshot_resumes_unless_it_is_past_the_end(broker, source):
    broker.send(topic := broker.topic(), numbered(range(10)))
    assert read_to_end(source(topic), {f"{topic}/0": {"format": 1, "offset": 6}})[0] == [6, 7, 8, 9]
    beyond = {f"{topic}/0": {"format": 1, "offset": 60}}
    with pytest.raises(DeliveryError, match="no longer reaches offset 60"):
        read_to_end(source(topic), beyond)
    assert read_to_end(source(topic, skip_deleted=True), beyond)[0] == list(range(10))


def test_a_snapshot_serves_either_client(broker, source, client):
    broker.send(topic := broker.topic(), numbered(range(5)))
    other = "kafka-python" if client == "confluent-kafka" else "confluent-kafka"
    _, saved = read_to_end(KafkaSource(broker.url(topic), until_end=True, client=other))
    broker.send(topic, numbered(range(5, 8)))
    assert read_to_end(source(topic), json.loads(json.dumps(saved)))[0] == [5, 6, 7]


def test_deleted_records_are_noticed_however_the_clients_threads_race(broker, source):
    broker.send(topic := broker.topic(4), [each for part in range(4) for each in numbered(range(3), part)])
    _, saved = read_to_end(source(topic))
    broker.send(topic, [each for part in range(4) for each in numbered(range(3, 9), part)])
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(topic, part): 7 for part in range(4)})
    for name in saved:
        with pytest.raises(DeliveryError, match=f"4 records of {name} were deleted unread"):
            read_to_end(source(topic), {name: saved[name]})
    assert sorted(read_to_end(source(topic, skip_deleted=True), saved)[0]) == [7] * 4 + [8] * 4


def test_transaction_markers_that_were_deleted_are_no_loss(broker, source):
    with broker.transaction() as producer:
        producer.send(topic := broker.topic(), json.dumps(numbered([0])[0][1]).encode())
        producer.commit_transaction()
    eventually(lambda: read_to_end(source(topic))[1][f"{topic}/0"]["offset"] == 2)
    _, saved = read_to_end(source(topic))
    broker.send(topic, numbered([1]))
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(topic, 0): 2})
    assert read_to_end(source(topic), saved)[0] == [1]


def test_from_latest_a_partition_that_was_added_later_is_read_from_its_start(broker, source):
    broker.send(topic := broker.topic(), numbered(range(5)))
    times, saved = read_to_end(source(topic, start="latest"))
    add_partition(broker, topic, 2)
    broker.send(topic, numbered([5, 6]) + numbered([7, 8], partition=1))
    assert times == [] and sorted(read_to_end(source(topic, start="latest"), saved)[0]) == [5, 6, 7, 8]


def test_from_latest_an_origin_stands_in_for_snapshots(broker, source, tmp_path):
    broker.send(topic := broker.topic(), numbered(range(5)))
    source(topic, start="latest", origin=tmp_path / "origin")
    add_partition(broker, topic, 2)
    broker.send(topic, numbered([5, 6]) + numbered([7, 8], partition=1))
    assert sorted(read_to_end(source(topic, start="latest", origin=tmp_path / "origin"))[0]) == [5, 6, 7, 8]


@pytest.mark.slow
def test_from_latest_a_job_reads_added_partitions_in_any_process_and_needs_no_snapshot(broker, client, tmp_path):
    save_model(MODEL, tmp_path / "model")
    broker.send(topic := broker.topic(), [(0, b"from before")])
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", "--input", broker.url(topic)]
    command += [f"--set=client={client}", "--set=start=latest"]
    with running(tmp_path / "log", *command, "--set=snapshot_every=1h"):
        eventually((tmp_path / "state/job.json").exists)
    add_partition(broker, topic, 4)
    broker.send(topic, [(int(each["vertex"]) % 4, each) for each in scenes.records(scenes.shifted(ticks=20))])
    said = graphcpd(*command, "--until-end", "--processes", 2).stderr
    assert "460 readings used, 0 missing, 0 duplicates, 0 rejected" in said


def test_no_record_that_follows_an_added_partition_goes_on(broker, source):
    """It could close a tick for which the new partition has readings."""
    broker.send(topic := broker.topic(), numbered([0]))
    with Reading(source(topic, until_end=False)) as reading:
        reading.until_all_are("drained")
        add_partition(broker, topic, 2)
        broker.send(topic, numbered([1], partition=1) + numbered([9]))
        with pytest.raises(DeliveryError, match="has gained partitions"):
            reading.until(lambda: 9 in reading.times)
        assert reading.times == [0]


@pytest.mark.parametrize("until_end", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_partition_behind_an_open_transaction_has_a_backlog(broker, source, caplog, until_end):
    broker.send(topic := broker.topic(), numbered([0]))
    with broker.transaction() as producer:
        producer.send(topic, json.dumps(numbered([1])[0][1]).encode()).get(60)
        broker.send(topic, numbered([2]))
        with Reading(source(topic, until_end)) as reading:
            reading.until(lambda: f"waiting for {topic}/0: a producer's transaction is still open" in caplog.text, 30)
            assert (reading.times, reading.status) == ([0], {f"{topic}/0": "backlog"})
            producer.commit_transaction()
            reading.until_all_are("ended" if until_end else "drained")
    assert reading.times == [0, 1, 2]


def test_a_topic_that_is_made_anew_under_a_source_stops_it(broker, source):
    broker.send(topic := broker.topic(), numbered(range(3)))
    with Reading(source(topic, until_end=False)) as reading:
        reading.until_all_are("drained")
        make_anew(broker, topic, numbered(range(10)))
        with pytest.raises(DeliveryError, match="made anew"):
            reading.until(lambda: False, 30)


@pytest.mark.slow
def test_a_topic_that_is_deleted_fails_the_health_check_and_then_the_job(broker, client, tmp_path):
    save_model(MODEL, tmp_path / "model")
    (port,), topic = free_ports(1), broker.topic(2)
    broker.send(topic, numbered(range(20)) + numbered(range(20), partition=1))
    flags = ["--model", tmp_path / "model", "--input", broker.url(topic), "--metrics", port, f"--set=client={client}"]
    with running(tmp_path / "log", "run", *flags) as job:
        eventually(lambda: metric(port, "readings_total"))
        assert health(port) == (200, "ok\n")
        broker.delete(topic)
        eventually(lambda: (found := health(port)) and found[0] == 503 and "has been deleted" in found[1], 30)
        assert job.wait(90) == 1
    assert (tmp_path / "log").read_text().splitlines()[-1].startswith(f"error: topic {topic!r} has been deleted")


def test_one_consumer_serves_all_partitions(broker, source):
    def threads_for(topic):
        with Reading(source(topic, until_end=False)) as reading:
            reading.until_all_are("drained")
            return len(psutil.Process().threads())

    # A library's threads may take a moment to end.
    assert threads_for(broker.topic(24)) < threads_for(broker.topic(1)) + 8
