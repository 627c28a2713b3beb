"""Finds what a sink had sent to its topic after its last snapshot."""

import time
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

from bytewax_graphcpd.connectors.kafka.client import Admin, ClientError, Consumer, Library, Lost, Position
from bytewax_graphcpd.connectors.kafka.patience import locate_all
from bytewax_graphcpd.connectors.kafka.topic import Topic

# Kafka's default for how long a replica may hold up a partition before it is dropped.
_REPLICA_LAG_SECONDS = 30
# For a leader to hear that a replica was dropped, and for the others to catch up.
_REPLICATION_SECONDS = 0.25
_STALL_SECONDS, _POLL_SECONDS = 10, 0.1


class Sent(NamedTuple):
    """What a topic has of a sink's records."""

    ids: Counter[str]
    survivors: dict[str, str]
    """For each id in a partition that compaction may have thinned, its key, whose earlier records may be gone."""
    ends: dict[int, int]
    has_expired: bool
    """Whether retention has deleted records that may have been the sink's."""


def read_back(topic: Topic, library: Library, offsets: Mapping[int, int], prefix: bytes) -> Sent:
    """Find the ids with this prefix, from `offsets` to the topic's end."""
    with closing(library.admin(topic)) as admin:
        _await_replication(admin)
        earliest, ends = (locate_all(admin, topic, landmark) for landmark in ("earliest", "end"))
    starts = {each: max(offsets.get(each, 0), earliest.get(each, Position(0)).offset) for each in ends}
    spans = {each: range(start, ends[each].offset) for each, start in starts.items() if start < ends[each].offset}
    has_expired = any(start > offsets.get(each, 0) for each, start in starts.items())
    sent = Sent(Counter(), {}, {partition: end.offset for partition, end in ends.items()}, has_expired)
    if spans:
        # The sink uses no transactions, and another producer's open one must not hide what follows it.
        with closing(library.consumer(topic, isolation="read_uncommitted")) as consumer:
            _read_ids(consumer, spans, prefix, sent)
    return sent


def _await_replication(admin: Admin) -> None:
    """Wait until any record that was on its way at the crash can be seen.

    A leader shows a record once all its replicas have it, which a broker that has just died puts off until the
    cluster has noticed.
    """
    deadline = time.monotonic() + _REPLICA_LAG_SECONDS
    while not admin.every_broker_answers() and time.monotonic() < deadline:
        time.sleep(_REPLICATION_SECONDS)
    time.sleep(_REPLICATION_SECONDS)


def _read_ids(consumer: Consumer, spans: dict[int, range], prefix: bytes, sent: Sent) -> None:
    consumer.wants_ids = consumer.wants_envelopes = True
    keys, counts, last_news = {each: dict[str, str]() for each in spans}, Counter[int](), time.monotonic()
    for partition, span in spans.items():
        consumer.seek(partition, Position(span.start))
    while spans:
        for partition, fetched in consumer.poll(_POLL_SECONDS):
            if isinstance(fetched, Lost):
                raise ClientError("its offsets have changed")
            if partition not in spans:
                continue
            for id_, (key, _) in zip(fetched.values, fetched.envelopes, strict=True):
                if id_ and id_.startswith(prefix):
                    sent.ids[text := id_.decode(errors="replace")] += 1
                    keys[partition][text] = (key or b"").decode(errors="replace")
            counts[partition] += int((fetched.offsets < spans[partition].stop).sum())
            last_news = time.monotonic()
            if fetched.position >= spans[partition].stop:
                has_gaps = counts[partition] < len(spans.pop(partition))
                sent.survivors.update(keys[partition] if has_gaps else {})
        if time.monotonic() - last_news > _STALL_SECONDS:
            raise ClientError(consumer.connections.refusal or "a leader is away")
