"""JSON records to a Kafka topic. A send counts only once the broker has confirmed it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from bytewax_graphcpd.connectors.bases import DynamicSink, StatelessSinkPartition
from bytewax_graphcpd.connectors.failures import fatal
from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT, ClientError, DeniedError, Outgoing, TooLargeError
from bytewax_graphcpd.connectors.kafka.libraries import library_named
from bytewax_graphcpd.connectors.kafka.shortening import may_be_too_large, shortened
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import warn_once

# kafka-python's queue has no bound of its own, and librdkafka's raises when it is full.
_MOST_UNCONFIRMED = 10_000
# Only a further ACL would let us ask for a topic's limit, so each try is this much of the last.
_SHRINK = 0.8
# Just under the clients' and the brokers' default limits, with room for the key and the headers.
_USUAL_LIMIT = 999_000


class TopicWriter(StatelessSinkPartition[tuple[str | None, Any]]):
    """Sends (key, record) pairs, and returns when all are confirmed, so no snapshot can pass a lost one."""

    def __init__(self, topic: Topic, client: str = DEFAULT_CLIENT) -> None:
        self._connect = partial(library_named(client, topic.options).producer, topic)
        self._topic, self._producer = topic, self._connect()
        self._limit: int | None = None
        """The size to which records are shortened, once one has been refused."""

    @fatal()
    def write_batch(self, items: Sequence[tuple[str | None, Any]]) -> None:
        self.send((key, record, None) for key, record in items)

    def send(self, items: Iterable[tuple[str | None, Any, bytes | None]]) -> dict[int, int]:
        """Send records with their keys and ids, in order. Return the offset after the last one in each partition."""
        try:
            return self._send(items)
        except DeniedError:
            raise self._topic.refused("this client needs WRITE on the topic") from None
        except ClientError as error:
            raise self._topic.refused(self._producer.connections.refusal or error) from error

    def _send(self, items: Iterable[tuple[str | None, Any, bytes | None]]) -> dict[int, int]:
        ends: dict[int, int] = {}
        waiting: list[Outgoing] = []
        for key, record, id_ in items:
            value = record if type(record) is bytes else encode(record)
            outgoing = Outgoing(None if key is None else key.encode(errors="replace"), value, id_)
            # No other record may overtake one that has to be shortened and sent again.
            goes_alone = may_be_too_large(record, len(value))
            if goes_alone or len(waiting) == _MOST_UNCONFIRMED:
                ends |= self._producer.deliver(waiting)
                waiting = []
            if goes_alone:
                ends |= self._deliver_what_fits(outgoing, record)
            else:
                waiting.append(outgoing)
        ends |= self._producer.deliver(waiting)
        self._producer.connections.succeeded()
        return ends

    def _deliver_what_fits(self, outgoing: Outgoing, record: dict[str, Any]) -> dict[int, int]:
        value: bytes | None = outgoing.value
        if self._limit and len(outgoing.value) > self._limit:
            value = shortened(record, self._limit)
        while value:
            try:
                return self._producer.deliver([outgoing._replace(value=value)])
            except TooLargeError:
                self._limit = _USUAL_LIMIT if len(value) > _USUAL_LIMIT else int(_SHRINK * len(value))
            warn_once(f"a record was too large for topic {self._topic.name!r}, so such records are shortened to fit")
            # kafka-python's producer sends nothing more once a broker has refused a record.
            self._producer.close()
            self._producer, value = self._connect(), shortened(record, self._limit)
        raise TooLargeError("it is too large, even when shortened")

    def close(self) -> None:
        self._producer.close()


class KafkaSink(DynamicSink[tuple[str | None, Any]]):
    """A sink that writes a keyed stream to a topic as JSON, and waits for each confirmation.

    After a crash it may send a record again. For events and dead letters, `KafkaEventSink` does not.

    :arg url: `kafka://HOST:PORT/TOPIC`. The topic must exist.
    :arg options: Settings for the client's producer.
    :arg client: "kafka-python", "confluent-kafka", or "auto" for the latter where it can serve.
    """

    def __init__(self, url: str, *, options: Mapping[str, Any] | None = None, client: str = DEFAULT_CLIENT) -> None:
        self._topic, self._client = Topic.at(url, options), client
        # Find out now, and not at the first alarm, if the topic cannot be reached.
        TopicWriter(self._topic, client).close()

    @fatal()
    def build(self, step_id: str, worker_index: int, worker_count: int) -> TopicWriter:
        return TopicWriter(self._topic, self._client)
