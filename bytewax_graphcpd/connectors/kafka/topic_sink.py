"""JSON records to a Kafka topic. A send counts only once the broker has confirmed it."""

from collections.abc import Mapping, Sequence
from typing import Any

from bytewax.outputs import DynamicSink, StatelessSinkPartition

from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT, client_named
from bytewax_graphcpd.connectors.kafka.topic import Topic

# kafka-python's queue has no bound of its own, and librdkafka's raises when it is full.
_MOST_UNCONFIRMED = 10_000


class TopicWriter(StatelessSinkPartition[tuple[str | None, Any]]):
    """Sends (key, record) pairs, and returns when all are confirmed, so no snapshot can pass a lost one."""

    def __init__(self, topic: Topic, client: str = DEFAULT_CLIENT) -> None:
        self._producer = client_named(client)[1](topic)

    @fatal()
    def write_batch(self, items: Sequence[tuple[str | None, Any]]) -> None:
        for start in range(0, len(items), _MOST_UNCONFIRMED):
            self._producer.deliver([_as_bytes(*item) for item in items[start : start + _MOST_UNCONFIRMED]])

    def close(self) -> None:
        self._producer.close()


def _as_bytes(key: str | None, record: Any) -> tuple[bytes | None, bytes]:
    return None if key is None else key.encode(errors="replace"), record if type(record) is bytes else encode(record)


class KafkaSink(DynamicSink[tuple[str | None, Any]]):
    """A sink that writes a keyed stream, such as alarms, to a topic as JSON, and waits for each confirmation.

    :arg url: `kafka://HOST:PORT/TOPIC`. The topic must exist.
    :arg options: Settings for the client's producer.
    :arg client: "kafka-python", or "confluent-kafka" from the `fast` extra.
    """

    def __init__(self, url: str, *, options: Mapping[str, Any] | None = None, client: str = DEFAULT_CLIENT) -> None:
        self._topic, self._client = Topic.at(url, options), client
        # Find out now, and not at the first alarm, if the topic cannot be reached.
        TopicWriter(self._topic, client).close()

    @fatal()
    def build(self, step_id: str, worker_index: int, worker_count: int) -> TopicWriter:
        return TopicWriter(self._topic, self._client)
