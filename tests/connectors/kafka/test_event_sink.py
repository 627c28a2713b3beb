"""Each event and each dead letter reaches its topic once, and fits in it."""

import json
import uuid
from contextlib import closing
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka import TopicPartition

from bytewax_graphcpd import DeliveryError, InputError, configure, connectors, run, save_model
from bytewax_graphcpd.core.errors import warn_once
from tests.support import scenes
from tests.support.running import eventually, graphcpd, json_lines, validate
from tests.support.topics import running

VALUES = scenes.shifted()
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)
LIFE = "open", "update", "close"
EVENTS = [{"incident": f"incident-{number % 3}", "id": f"{number:02d}"} for number in range(12)]


def letter(position, reason="late", record="text"):
    origin = {"source": "in/0", "position": position}
    return {"schema": 1, "reason": reason, "detail": reason, "origin": origin, "record": record}


def write(sink, saved, *batches):
    """Run a sink from a snapshot, and return the snapshot after each batch."""
    with closing(sink.build_part("out", *sink.list_parts(), saved)) as part:
        return [part.write_batch(batch) or json.loads(json.dumps(part.snapshot())) for batch in batches]


@pytest.fixture
def sink(broker, client):
    return lambda topic, **options: connectors.KafkaEventSink(broker.url(topic), client=client, **options)


def in_order(broker, topic):
    return sorted(broker.read(topic), key=lambda event: event["id"])


def test_no_event_is_repeated_across_crashes_in_a_row(broker, sink):
    topic = broker.topic(3)
    saved, _ = write(sink(topic), None, EVENTS[:2], EVENTS[2:9])
    # This snapshot comes before the job has caught up with what it had sent.
    saved, _ = write(sink(topic), saved, EVENTS[2:4], EVENTS[4:10])
    (saved,) = write(sink(topic), saved, EVENTS[4:])
    assert in_order(broker, topic) == EVENTS and saved["kafka"]["ahead"] == {}
    assert all(json.loads(record.value)["incident"] == record.key.decode() for record in broker.records(topic))


def test_no_event_is_repeated_after_a_crash_before_the_first_snapshot(broker, sink, tmp_path):
    topic = broker.topic()
    write(sink(topic, origin=tmp_path / "origin"), None, EVENTS[:3])
    write(sink(topic, origin=tmp_path / "origin"), None, EVENTS[:5])
    assert broker.read(topic) == EVENTS[:5]


def test_equal_dead_letters_and_those_of_another_job_are_all_kept(broker, sink):
    topic = broker.topic()
    saved, _ = write(sink(topic), None, [letter(0)], [letter(1), letter(1), letter(2)])
    write(sink(topic), None, [letter(3)])
    write(sink(topic), saved, [letter(1), letter(2, "future"), letter(1), letter(1), letter(3)])
    assert [each["origin"]["position"] for each in broker.read(topic)] == [0, 1, 1, 2, 3, 1, 3]


def test_another_output_gets_all_that_follows_the_snapshot(broker, sink):
    first, second = broker.topic(), broker.topic()
    saved, _ = write(sink(first), None, EVENTS[:2], EVENTS[2:6])
    saved, _ = write(sink(first), saved, EVENTS[2:3], [])
    write(sink(second), saved, EVENTS[3:])
    assert broker.read(second) == EVENTS[3:]


def test_no_open_follows_its_close_on_a_topic_that_was_compacted_before_the_resume(broker, sink):
    topic = broker.topic(configs={"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"})
    a, b = ([{"incident": name, "id": f"{name} {each}", "state": each} for each in LIFE] for name in "ab")

    def ours():
        return [event["id"] for event in broker.read(topic) if "id" in event]

    saved, _ = write(sink(topic), None, [], [*a, *b[:2]])
    eventually(lambda: broker.send(topic, [(0, {})]) or ours() == ["a close", "b update"])
    saved, _ = write(sink(topic), saved, a[:1], a[1:2])
    write(sink(topic), saved, [*a[1:], *b])
    assert ours() in (["a close", "b update", "b close"], ["a close", "b close"])


def test_a_resume_warns_if_retention_may_have_deleted_what_it_had_sent(broker, sink, caplog):
    saved, _ = write(sink(topic := broker.topic()), None, EVENTS[:1], EVENTS[1:3])
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(topic, 0): 1})
        write(sink(topic), saved, EVENTS[1:3])
        assert "sent again" not in caplog.text
        admin.delete_records({TopicPartition(topic, 0): 2})
    write(sink(topic), saved, EVENTS[1:3])
    assert "sent again" in caplog.text and broker.read(topic) == [EVENTS[2], EVENTS[1]]


def test_another_producers_open_transaction_neither_blocks_a_resume_nor_hides_an_event(broker, sink):
    (saved,) = write(sink(topic := broker.topic()), None, EVENTS[:1])
    with broker.transaction() as other:
        other.send(topic, b"{}").get(60)
        write(sink(topic), saved, EVENTS[1:2])
        write(sink(topic), saved, EVENTS[1:3])
        other.abort_transaction()
    assert [event for event in broker.read(topic) if event] == EVENTS[:3]


@pytest.mark.parametrize("is_on", [True, False])
def test_idempotence_can_be_turned_off_with_a_word_on_what_that_costs(broker, sink, caplog, is_on):
    warn_once.cache_clear()
    write(sink(topic := broker.topic(), options={} if is_on else {"enable_idempotence": False}), None, EVENTS)
    with broker.admin() as admin:
        (state,) = admin.describe_producers([TopicPartition(topic, 0)]).values()
    assert broker.read(topic) == EVENTS and bool(state.active_producers) == is_on != ("may repeat" in caplog.text)


def test_without_read_on_the_output_events_come_at_least_once_with_a_warning(broker, client, caplog, tmp_path):
    (user, options), topic = broker.user(), broker.topic()
    broker.allow(user, ("WRITE", "TOPIC", topic))
    url, given = f"kafka://{broker.login_address}/{topic}", {"options": options, "client": client}
    sink = connectors.KafkaEventSink(url, origin=tmp_path / "origin", **given)
    assert "records may be sent" in caplog.text and "READ" in caplog.text
    saved, _ = write(sink, None, EVENTS[:1], EVENTS[1:2])
    write(connectors.KafkaEventSink(url, **given), saved, EVENTS[1:3])
    assert [event["id"] for event in broker.read(topic)] == ["00", "01", "01", "02"]


@pytest.mark.slow
@pytest.mark.parametrize("gone", ["topic", "login"])
def test_an_output_that_has_gone_fails_the_next_event(broker, client, gone):
    (user, options), topic = broker.user(), broker.topic()
    broker.allow(user, ("WRITE", "TOPIC", topic))
    options |= {"delivery_timeout_ms": 12_000, "request_timeout_ms": 10_000}
    sink = connectors.KafkaEventSink(f"kafka://{broker.login_address}/{topic}", options=options, client=client)
    with closing(sink.build_part("out", *sink.list_parts(), None)) as part:
        part.write_batch(EVENTS[:1])
        broker.delete(topic) if gone == "topic" else broker.remove_user(user)
        with pytest.raises(DeliveryError, match="did not accept a record" + (".*password" if gone == "login" else "")):
            # The broker asks for the login again only after a while.
            eventually(lambda: part.write_batch(EVENTS[1:2]))


def test_other_records_are_sent_to_the_other_sink(broker):
    with pytest.raises(InputError, match="use KafkaSink"):
        write(connectors.KafkaEventSink(broker.url(broker.topic())), None, [{"a": 1}])


@pytest.mark.slow
def test_a_job_that_is_killed_before_any_snapshot_repeats_nothing(broker, client, tmp_path):
    readings, alarms, letters = (broker.topic() for _ in range(3))
    records, expected = [(0, each) for each in scenes.records(VALUES)], run(MODEL, VALUES).events
    save_model(MODEL, tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", f"--set=client={client}"]
    command += ["--input", broker.url(readings), "--output", broker.url(alarms), "--dead-letters", broker.url(letters)]
    broker.send(readings, [(0, b"unreadable"), *records[: 23 * 240]])
    with running(tmp_path / "log", *command, "--set=snapshot_every=1h"):
        eventually(lambda: broker.read(alarms) and broker.read(letters))
    broker.send(readings, records[23 * 240 :])
    graphcpd(*command, "--until-end", "--processes", 2)
    assert broker.read(alarms) == expected and len(broker.read(letters)) == 1


@pytest.mark.slow
def test_a_job_resumes_with_a_file_in_place_of_a_topic_and_back(broker, tmp_path):
    readings, alarms, file = broker.topic(), broker.topic(), tmp_path / "alarms"
    values = 50 + np.random.default_rng(0).normal(size=(900, 23)).round(3)
    for start in (220, 520, 820):
        values[start : start + 20, 2:6] += 5
    save_model(MODEL, tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", "--input", broker.url(readings)]
    for start, output in [(0, broker.url(alarms)), (300, file), (600, broker.url(alarms))]:
        broker.send(readings, [(0, each) for each in scenes.records(values[start:][:300], range(start, start + 300))])
        graphcpd(*command, "--output", output, "--until-end")
    in_file, expected = json_lines(file.read_text()), run(MODEL, values).events
    assert in_file and in_file == [event for event in expected if 300 <= event["time"] < 600]
    assert broker.read(alarms) == [event for event in expected if event not in in_file]


@pytest.fixture(scope="module")
def wide():
    """An incident of 30,000 sensors with UUIDs, and their ids from the largest jump down."""
    random, size = np.random.default_rng(0), 30_000
    ids = [str(uuid.UUID(bytes=random.bytes(16))) for _ in range(size)]
    model = configure(nx.path_graph(ids), "dagfss", sigma=1, mean=0, tick=1, statistic="independent")
    values = np.zeros((30, size))
    values[-1] = np.linspace(200, 100, size)
    (event,) = run(model, values).events
    assert len(event["vertices"]) == size
    return event, ids


@pytest.mark.parametrize("limit", [None, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_wide_incident_names_the_strongest_sensors_that_fit(broker, client, wide, limit):
    (event, ids), topic = wide, broker.topic(configs={"max.message.bytes": str(limit)} if limit else {})
    with closing(connectors.KafkaSink(broker.url(topic), client=client).build("out", 0, 1)) as writer:
        writer.write_batch([("key", "before"), ("key", event), ("key", "after")])
    before, sent, after = broker.read(topic)
    validate("event", [sent])
    assert (before, after) == ("before", "after") and len(json.dumps(sent)) > 0.78 * (limit or 2**20)
    assert sent == event | {"vertices": sent["vertices"], "vertex_count": 30_000}
    # The filter and the rounding of scores move a sensor by some places in the order, but not by 500.
    count = len(sent["vertices"])
    assert set(ids[5 : count - 500]) <= set(sent["vertices"]) <= set(ids[: count + 500])


def test_a_dead_letter_of_a_huge_id_is_shortened(broker, client):
    huge = letter(7, "unknown_vertex", {"vertex": "é" * 400_000, "time": 0, "value": 1})
    with closing(connectors.KafkaSink(broker.url(topic := broker.topic()), client=client).build("out", 0, 1)) as writer:
        writer.write_batch([("key", huge)])
    (sent,) = broker.read(topic)
    assert sent["origin"] == huge["origin"] and sent["record"]["vertex"].startswith("é" * 100_000)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=150, unique=True), st.integers(50, 3000), st.randoms())
def test_a_shortened_event_keeps_as_many_of_the_strongest_as_fit(ids, limit, random):
    from bytewax_graphcpd.connectors.kafka.shortening import shortened
    from bytewax_graphcpd.incidents.ranking import listed

    ids = [*ids, *(f"sensor {number}" for number in range(101) if f"sensor {number}" not in ids)]
    random.shuffle(ids)
    edges = [sorted(pair) for pair in pairwise(ids)]
    event = {"incident": "i", "vertices": listed(ids, -np.arange(len(ids))), "peak": ids[0], "edges": edges}

    def naming(count):
        counts = {"vertex_count": len(ids), "edge_count": len(edges)}
        return event | {"vertices": sorted(ids[:count]), "edges": edges[: count - 1]} | counts

    fitting = [n for n in range(1, len(ids) + 1) if len(json.dumps(naming(n), separators=(",", ":"))) <= limit]
    found = shortened(event, limit)
    assert (found and json.loads(found)) == (naming(fitting[-1]) if fitting else None)
