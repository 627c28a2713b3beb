"""The parts between a client and a partition's reader."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import DeliveryError
from bytewax_graphcpd.connectors.failures import impending_failure
from bytewax_graphcpd.connectors.kafka import feed as feed_module
from bytewax_graphcpd.connectors.kafka.backlog import Backlog
from bytewax_graphcpd.connectors.kafka.client import Fetched, Lost, Position, TopicInfo
from bytewax_graphcpd.connectors.kafka.libraries import library_named
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.troubles import Hold, Troubles, diagnose
from bytewax_graphcpd.connectors.kafka.watch import Survey
from tests.support.running import eventually

TOPIC = Topic("b:1", "t", {})


def fetched(offsets, position):
    return Fetched([b"%d" % each for each in offsets], np.array(offsets, dtype=int), position, 0, list(offsets))


@given(st.sets(st.integers(0, 99)), st.data())
def test_a_backlog_gives_each_record_once_however_it_is_fetched_and_taken(present, data):
    backlog, taken = Backlog(0), []
    while backlog.position < 100 or backlog:
        start = data.draw(st.integers(max(backlog.position - 5, 0), backlog.position))
        stop = min(backlog.position + data.draw(st.integers(1, 40)), 100)
        backlog.add(fetched(sorted(present & set(range(start, stop))), stop))
        most = data.draw(st.integers(1, 30))
        part = backlog.take(most, data.draw(st.integers(1, 2000)))
        assert len(part.values) <= most
        assert list(map(int, part.values)) == part.offsets.tolist() == list(part.envelopes)
        taken += part.offsets.tolist()
        assert taken == sorted(offset for offset in present if offset < part.position)
    assert taken == sorted(present) and backlog.size == 0


def test_a_backlog_takes_nothing_after_a_loss():
    backlog = Backlog(0)
    for each in (fetched([0], 1), Lost(0), fetched([1], 2)):
        backlog.add(each)
    assert backlog.take(9, 999).values == [b"0"] and not backlog and backlog.lost == Lost(0)


def test_a_partition_that_is_held_back_stops_fetching_and_loses_nothing(broker, client, monkeypatch):
    monkeypatch.setattr(feed_module, "_PAUSE_AT", 100_000)
    monkeypatch.setattr(feed_module, "_RESUME_AT", 50_000)
    name, count = broker.topic(2), 3000
    broker.send(name, [(1, b"%04d" % number * 500) for number in range(count)])
    options = {"max_partition_fetch_bytes": 100_000}
    options |= {"queued.max.messages.kbytes": 1000} if client == "confluent-kafka" else {}
    topic, known = Topic.at(broker.url(name), options), TopicInfo({0: 1, 1: 1})
    with closing(feed_module.Feed(topic, library_named(client, options), known, True, None)) as feed:
        for partition in (0, 1):
            feed.join(partition)
            feed.seek(partition, Position(0))
        values, held = [], feed._backlogs[1]
        while len(values) < count:
            eventually(lambda: feed.take(0) is None and (held.size > 100_000 or held.position == count))
            position = held.position
            for _ in range(20):
                feed.take(0)
            assert held.position == position
            while held:
                values += getattr(feed.take(1), "values", [])
    assert [int(value[:4]) for value in values] == list(range(count))


def test_a_partition_that_is_being_read_is_never_paused(broker, client, monkeypatch):
    monkeypatch.setattr(feed_module, "_PAUSE_AT", 1000)
    name, count, paused, values = broker.topic(), 300, [], []
    broker.send(name, [(0, b"%04d" % number * 500) for number in range(count)])
    topic = Topic.at(broker.url(name), {})
    with closing(feed_module.Feed(topic, library_named(client, {}), TopicInfo({0: 1}), True, None)) as feed:
        monkeypatch.setattr(feed.consumer, "pause", paused.append)
        feed.join(0)
        feed.seek(0, Position(0))
        while len(values) < count:
            values += eventually(lambda: feed.take(0)).values
    assert [int(value[:4]) for value in values] == list(range(count)) and not paused


def survey(leader=1, end=5, stable=5):
    offsets = [{0: Position(each)} if leader and each is not None else {} for each in (end, stable)]
    return Survey(TopicInfo({0: leader}), False, *offsets)


@pytest.mark.parametrize(
    ("found", "hold", "reason"),
    [
        (survey(), Hold(5), None),
        (survey(stable=3), None, None),
        (survey(stable=3), Hold(3), "transaction is still open"),
        (survey(), Hold(3), "sends no records"),
        (survey(), Hold(3, "it refused"), "cannot log in to the Kafka broker at b:1: it refused"),
        (survey(leader=None), None, "no leader"),
        (survey(end=None), Hold(5), "does not answer"),
        (Survey(), None, "no Kafka broker answers"),
        (Survey(is_missing=True), None, "has been deleted"),
    ],
)
def test_each_trouble_is_named(found, hold, reason):
    reasons = [trouble.reason for trouble in diagnose(TOPIC, found, [0], {0: hold} if hold else {})]
    assert len(reasons) == bool(reason) and all(reason in each for each in reasons)


def test_a_trouble_is_reported_once_if_it_lasts_and_an_outage_never_ends_the_job(caplog):
    troubles, offline = Troubles("t"), diagnose(TOPIC, survey(leader=None), [0], {})
    for now, found in enumerate([offline, offline, set(), offline, offline]):
        troubles.update(found, now)
    assert not caplog.messages
    for now in range(5, 200):
        troubles.update(offline, now)
    assert caplog.messages == ["waiting for t/0: there is no leader"] and not impending_failure()


def test_a_refused_login_may_pass_and_otherwise_ends_the_job():
    refused = diagnose(TOPIC, Survey(refusal="no"), [0], {})
    with closing(Troubles("t")) as troubles:
        for now, found in [(0, refused), (29, refused), (30, set()), (31, refused), (60, refused)]:
            troubles.update(found, now)
            assert bool(impending_failure()) == bool(found)
        with pytest.raises(DeliveryError, match="cannot log in"):
            troubles.update(refused, 61)
    assert not impending_failure()
