"""What three brokers can do to a job that one cannot."""

import json
import signal
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaProducer

from bytewax_graphcpd import DeliveryError, configure, connectors, run, save_model
from bytewax_graphcpd.connectors import KafkaSource
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import eventually, metric
from tests.support.topics import Reading, health, numbered, read_to_end, running

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

CLIENTS = "kafka-python", "confluent-kafka"
VALUES = scenes.shifted()
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)


def source(cluster, topic, client, until_end=True, **options):
    return KafkaSource(cluster.url(topic), until_end=until_end, client=client, **options)


def test_ticks_wait_for_a_partition_that_has_no_leader(cluster, client, tmp_path):
    """The outage is several times the idle timeout."""
    (port,), topic, alarms, log = free_ports(1), cluster.topic([[1], [2]]), cluster.topic([[1]]), tmp_path / "log"
    records = [(int(record["vertex"]) % 2, record) for record in scenes.records(VALUES)]
    save_model(MODEL, tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", cluster.url(topic), "--output", cluster.url(alarms)]
    flags += ["--metrics", port, f"--set=client={client}", "--set=idle_timeout=10"]
    cluster.send(topic, records[: 23 * 100])
    with running(log, "run", *flags) as job:
        eventually(lambda: metric(port, "readings_total") == 23 * 100)
        cluster.nodes[2].stop()
        cluster.await_leaders(topic, 1, -1)
        cluster.send(topic, [each for each in records[23 * 100 :] if each[0] == 0])
        eventually(lambda: f"warning: waiting for {topic}/1: there is no leader" in log.read_text(), 40)
        with pytest.raises(AssertionError, match="it did not happen"):
            eventually(lambda: metric(port, "readings_total") > 23 * 100, 25)
        assert health(port) == (200, "ok\n")
        # The rest is there before the job can see the partition again, however slow this machine is.
        job.send_signal(signal.SIGSTOP)
        cluster.start()
        cluster.await_leaders(topic, 1, 2)
        cluster.send(topic, [each for each in records[23 * 100 :] if each[0] == 1])
        job.send_signal(signal.SIGCONT)
        eventually(lambda: metric(port, "readings_total") == VALUES.size)
        job.terminate()
        assert job.wait(60) == 0
    assert cluster.read(alarms) == run(MODEL, VALUES).events and " 0 rejected" in log.read_text()


def test_a_partition_that_is_offline_at_the_start_is_named(cluster, client, caplog):
    topic = cluster.topic([[1], [2]])
    cluster.send(topic, numbered([0]) + numbered([1], partition=1))
    _, saved = read_to_end(source(cluster, topic, client))
    cluster.send(topic, numbered([2], partition=1))
    cluster.nodes[2].stop()
    cluster.await_leaders(topic, 1, -1)
    with pytest.raises(DeliveryError, match=f"cannot find the offsets .*: no leader answers for {topic}/1$"):
        source(cluster, topic, client)
    with (
        Reading(source(cluster, topic, client, until_end=False)) as fresh,
        Reading(source(cluster, topic, client, until_end=False), saved) as resumed,
    ):
        fresh.until(lambda: fresh.times and f"waiting for {topic}/1: there is no leader" in caplog.text)
        resumed.until(lambda: resumed.status.get(f"{topic}/0") == "drained")
        assert fresh.status[f"{topic}/1"] == resumed.status[f"{topic}/1"] == "backlog"
        cluster.start()
        for reading in (fresh, resumed):
            reading.until_all_are("drained")
    assert (fresh.times, resumed.times) == ([0, 1, 2], [2])


def test_a_clean_change_of_leader_is_no_loss_even_before_a_transactions_marker(cluster, client):
    topic = cluster.topic([[2, 3]])
    with cluster.transaction() as producer:
        producer.send(topic, json.dumps(numbered([0])[0][1]).encode()).get(60)
        cluster.move_leader(topic, 0, 3)
        producer.commit_transaction()
    with Reading(source(cluster, topic, client, until_end=False)) as reading:
        reading.until(lambda: reading.snapshots()[f"{topic}/0"]["offset"] == 2)
        saved = reading.snapshots()
        cluster.move_leader(topic, 0, 2)
        cluster.send(topic, numbered([1]))
        reading.until(lambda: reading.times == [0, 1])
    assert read_to_end(source(cluster, topic, client), saved)[0] == [1]


@pytest.fixture(scope="module")
def cut_back(shared_cluster):
    """A partition of 0 to 19 that an unclean election cuts back to 0 to 9, and that then gets 100 to 114.

    For each client, it gives a snapshot from before, and two readings that were open all along.
    """
    cluster, found = shared_cluster, {}
    cluster.start()
    topic = cluster.topic([[2, 3]], configs={"unclean.leader.election.enable": "true"})
    cluster.send(topic, numbered(range(10)))
    cluster.nodes[3].stop(gracefully=True)
    cluster.send(topic, numbered(range(10, 20)))
    with ExitStack() as stack:
        for client in CLIENTS:
            sources = [source(cluster, topic, client, until_end=False, skip_deleted=skip) for skip in (False, True)]
            readings = [stack.enter_context(Reading(each)) for each in sources]
            for reading in readings:
                reading.until(lambda reading=reading: len(reading.times) == 20)
            found[client] = readings[0].snapshots(), *readings
        cluster.nodes[2].stop(gracefully=True)
        cluster.nodes[3].start()
        cluster.await_leaders(topic, 3)
        cluster.send(topic, numbered(range(100, 115)))
        yield topic, found


CUT_BACK = r"cut back from offset 20 to 10, as by an unclean leader election.*--set skip_deleted=true"


def test_an_unclean_election_while_the_job_was_down_stops_it(shared_cluster, cut_back, client):
    topic, (saved, *_) = cut_back[0], cut_back[1][client]
    with pytest.raises(DeliveryError, match=CUT_BACK):
        read_to_end(source(shared_cluster, topic, client), saved)
    assert read_to_end(source(shared_cluster, topic, client, skip_deleted=True), saved)[0] == list(range(100, 115))


def test_an_unclean_election_in_mid_run_stops_it_too(cut_back, client):
    _, strict, lenient = cut_back[1][client]
    with pytest.raises(DeliveryError, match=CUT_BACK):
        strict.until(lambda: len(strict.times) > 20)
    lenient.until(lambda: 114 in lenient.times)
    assert lenient.times == [*range(20), *range(100, 115)]


def test_an_event_that_a_dead_replica_was_holding_up_is_not_repeated(cluster, client):
    topic, events = cluster.topic([[1, 2]]), [{"incident": "i", "id": str(number)} for number in range(3)]
    sink = connectors.KafkaEventSink(cluster.url(topic), client=client)
    with closing(sink.build_part("out", *sink.list_parts(), None)) as part:
        part.write_batch(events[:1])
        saved = part.snapshot()
    with KafkaProducer(bootstrap_servers=cluster.address, acks=1, enable_idempotence=False) as dying_job:
        dying_job.partitions_for(topic)
        cluster.nodes[2].stop()
        header = "graphcpd-id", f"{saved['kafka']['writer']}-1".encode()
        dying_job.send(topic, json.dumps(events[1]).encode(), headers=[header]).get(60)
    with closing(sink.build_part("out", *sink.list_parts(), saved)) as part:
        part.write_batch(events[1:])
    assert cluster.read(topic) == events
