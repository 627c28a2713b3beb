"""JSON records to a Kafka topic. A send counts only once the broker has confirmed it."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

from bytewax.outputs import DynamicSink, StatelessSinkPartition
from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError, TopicAlreadyExistsError

from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.json_records import encode
from bytewax_graphcpd.connectors.kafka_topic import CONNECT_TIMEOUT_MS, Topic
from bytewax_graphcpd.errors import DeliveryError, InputError

# The producer's queue has no bound of its own.
_MOST_UNCONFIRMED = 10_000


class TopicWriter(StatelessSinkPartition[tuple[str | None, Any]]):
    """Sends (key, record) pairs, and returns when all are confirmed, so no snapshot can pass a lost one."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        config = {
            "acks": "all",
            "linger_ms": 5,
            "batch_size": 2**17,
            "reconnect_backoff_max_ms": 2000,
            "metrics_enabled": False,
        }
        self._producer = topic.connect(KafkaProducer, max_block_ms=CONNECT_TIMEOUT_MS, **config)
        try:
            self._producer.partitions_for(topic.name)
        except KafkaError:
            self.close()
            raise topic.missing() from None

    @fatal()
    def write_batch(self, items: Sequence[tuple[str | None, Any]]) -> None:
        try:
            for start in range(0, len(items), _MOST_UNCONFIRMED):
                futures = [self._send(*item) for item in items[start : start + _MOST_UNCONFIRMED]]
                # flush() does not raise for a failed send: only the futures tell.
                self._producer.flush()
                for future in futures:
                    future.get()
        except KafkaError as error:
            raise DeliveryError(f"topic {self._topic.name!r} did not accept a record: {error}") from error

    def _send(self, key: str | None, record: Any) -> Any:
        return self._producer.send(
            self._topic.name, encode(record), None if key is None else key.encode(errors="replace")
        )

    def close(self) -> None:
        self._producer.close(timeout=CONNECT_TIMEOUT_MS / 1000)


class KafkaSink(DynamicSink[tuple[str | None, Any]]):
    """Writes a keyed stream, such as alarms or dead letters, to `kafka://HOST:PORT/TOPIC` as JSON.

    :arg options: Passed to kafka-python's producer.
    """

    def __init__(self, url: str, *, options: Mapping[str, Any] | None = None) -> None:
        self._topic = Topic.at(url, options)
        # Find out now, and not at the first alarm, if the topic cannot be reached.
        TopicWriter(self._topic).close()

    @fatal()
    def build(self, step_id: str, worker_index: int, worker_count: int) -> TopicWriter:
        return TopicWriter(self._topic)


def create_topic(topic: Topic, partitions: int) -> None:
    """Create a topic with the cluster's default replication, unless it exists."""
    try:
        with closing(topic.connect(KafkaAdminClient)) as admin, suppress(TopicAlreadyExistsError):
            admin.create_topics({topic.name: {"num_partitions": partitions}}, wait_for_metadata=True)
    except KafkaError as error:
        raise InputError(f"cannot create topic {topic.name!r}: {error}") from None
