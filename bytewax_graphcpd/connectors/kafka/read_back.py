"""Finds what a sink had sent to its topic after its last snapshot."""

import time
from collections import Counter
from collections.abc import Mapping
from contextlib import closing

from bytewax_graphcpd.connectors.kafka.client import Admin, ClientError, Consumer, Library, Lost, Position
from bytewax_graphcpd.connectors.kafka.patience import locate_all
from bytewax_graphcpd.connectors.kafka.topic import Topic

# Kafka's default for how long a replica may hold up a partition before it is dropped.
_REPLICA_LAG_SECONDS = 30
# For a leader to hear that a replica was dropped, and for the others to catch up.
_REPLICATION_SECONDS = 0.25
_STALL_SECONDS, _POLL_SECONDS = 10, 0.1


def read_back(
    topic: Topic, library: Library, offsets: Mapping[int, int], prefix: bytes
) -> tuple[Counter[bytes], dict[int, int]]:
    """Count the ids with this prefix from `offsets` to the topic's end, and return that end as well."""
    with closing(library.admin(topic)) as admin:
        _await_replication(admin)
        earliest, ends = (locate_all(admin, topic, landmark) for landmark in ("earliest", "end"))
    starts = {each: max(offsets.get(each, 0), earliest.get(each, Position(0)).offset) for each in ends}
    spans = {each: range(start, ends[each].offset) for each, start in starts.items() if start < ends[each].offset}
    found: Counter[bytes] = Counter()
    if spans:
        with closing(library.consumer(topic)) as consumer:
            found = _count_ids(consumer, spans, prefix)
    return found, {partition: end.offset for partition, end in ends.items()}


def _await_replication(admin: Admin) -> None:
    """Wait until any record that was on its way at the crash can be seen.

    A leader shows a record once all its replicas have it, which a broker that has just died puts off until the
    cluster has noticed.
    """
    deadline = time.monotonic() + _REPLICA_LAG_SECONDS
    while not admin.every_broker_answers() and time.monotonic() < deadline:
        time.sleep(_REPLICATION_SECONDS)
    time.sleep(_REPLICATION_SECONDS)


def _count_ids(consumer: Consumer, spans: dict[int, range], prefix: bytes) -> Counter[bytes]:
    consumer.wants_ids, found, last_news = True, Counter[bytes](), time.monotonic()
    for partition, span in spans.items():
        consumer.seek(partition, Position(span.start))
    while spans:
        for partition, fetched in consumer.poll(_POLL_SECONDS):
            if isinstance(fetched, Lost):
                raise ClientError("its offsets have changed")
            if partition in spans:
                found.update(id_ for id_ in fetched.values if id_ and id_.startswith(prefix))
                last_news = time.monotonic()
                if fetched.position >= spans[partition].stop:
                    del spans[partition]
        if time.monotonic() - last_news > _STALL_SECONDS:
            raise ClientError(consumer.connections.refusal or "a leader is away, or a transaction is open")
    return found
