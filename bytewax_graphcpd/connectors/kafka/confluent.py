"""The faster client: confluent-kafka, over librdkafka."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import confluent_kafka
import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import InputError

# kafka-python's names work too, so that a job file serves either client. The rest differ only by their dots.
_RENAMED = {
    "sasl_plain_username": "sasl.username",
    "sasl_plain_password": "sasl.password",
    "ssl_cafile": "ssl.ca.location",
    "ssl_certfile": "ssl.certificate.location",
    "ssl_keyfile": "ssl.key.location",
    "ssl_password": "ssl.key.password",
    "ssl_crlfile": "ssl.crl.location",
    "max_request_size": "message.max.bytes",
}
_CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    # Any other policy would pass over deleted records in silence.
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "enable.partition.eof": True,
    "check.crcs": True,
    # By default a full queue stops the fetching for a whole second.
    "fetch.queue.backoff.ms": 5,
    # A request for metadata waits in line behind a fetch, and holds the job up meanwhile.
    "fetch.wait.max.ms": 80,
    "queued.min.messages": 50_000,
    "queued.max.messages.kbytes": 8192,
}
# The same partition for a key as kafka-python and Java give.
_PRODUCER = {"enable.idempotence": True, "partitioner": "murmur2_random", "delivery.timeout.ms": 120_000}
# So many of the library's objects stay in the processor's cache.
_AT_ONCE = 1000
_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED

_library_log = logging.getLogger("confluent_kafka")
_library_log.addHandler(logging.NullHandler())


def _connect(topic: Topic, kind: Any, defaults: dict[str, Any]) -> tuple[Any, int]:
    """Return a client that has reached the cluster, and the topic's number of partitions."""
    causes: dict[int, str] = {}
    config = {"bootstrap.servers": topic.brokers, "client.id": "graphcpd", "reconnect.backoff.max.ms": 2000, **defaults}
    config |= {"logger": _library_log, "error_cb": lambda error: causes.update({error.code(): error.str()})}
    for name, value in topic.options.items():
        if name == "ssl_check_hostname":
            config["ssl.endpoint.identification.algorithm"] = "https" if value else "none"
        else:
            config[_RENAMED.get(name, name.replace("_", "."))] = value
    try:
        made = kind(config)
    except KafkaException as error:
        raise InputError(f"a Kafka option is wrong: {error.args[0].str()}") from None
    try:
        found = made.list_topics(topic.name, timeout=client.CONNECT_SECONDS).topics[topic.name]
    except KafkaException as error:
        made.poll(0)
        made.close()
        if KafkaError._AUTHENTICATION in causes:
            raise topic.unreachable(client.WRONG_LOGIN) from None
        untrusted = "certificate" in causes.get(KafkaError._SSL, "")
        raise topic.unreachable(client.UNTRUSTED if untrusted else error.args[0].str()) from None
    # A topic that the broker is creating on demand has no partitions yet, and another error.
    return made, 0 if found.error and found.error.code() in _MISSING else max(len(found.partitions), 1)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise client.ClientError(error.args[0].str()) from error


class ConfluentConsumer(client.Consumer):
    """A consumer over confluent-kafka."""

    def __init__(self, topic: Topic, group: str | None) -> None:
        # librdkafka insists on a group, but joins none and commits nothing unless asked.
        config = _CONSUMER | {"group.id": group or "graphcpd"}
        self._topic, (self._consumer, self._partitions) = topic.name, _connect(topic, confluent_kafka.Consumer, config)
        self._metadata_age = int(topic.options.get("metadata_max_age_ms", client.METADATA_AGE_MS)) / 1000
        self._counted, self._drained = time.monotonic(), False

    def partitions(self) -> int:
        if time.monotonic() > self._counted + self._metadata_age:
            with suppress(KafkaException):  # A broker that is away is waited for.
                self._partitions = len(self._consumer.list_topics(self._topic, 0.5).topics[self._topic].partitions)
            self._counted = time.monotonic()
        return self._partitions

    @_translated()
    def _bounds(self, partition: int) -> tuple[int, int]:
        return self._consumer.get_watermark_offsets(TopicPartition(self._topic, partition), timeout=30)

    def earliest(self, partition: int) -> int:
        return self._bounds(partition)[0]

    def end(self, partition: int) -> int:
        return self._bounds(partition)[1]

    @_translated()
    def first_since(self, partition: int, milliseconds: int) -> int | None:
        (found,) = self._consumer.offsets_for_times([TopicPartition(self._topic, partition, milliseconds)], timeout=30)
        return found.offset if found.offset >= 0 else None

    def seek(self, partition: int, offset: int) -> None:
        self._partition = partition
        self._consumer.assign([TopicPartition(self._topic, partition, offset)])

    @_translated()
    def poll(self, most: int, seconds: float) -> client.Fetched:
        # `consume` waits for all that it asks for, so the wait is for one record.
        parts = [self._take(min(most, _AT_ONCE), 0) or self._take(1, seconds)] if seconds else []
        while len(parts) < most / _AT_ONCE and (part := self._take(min(most, _AT_ONCE), 0)):
            parts.append(part)
        taken = [part for part in parts if part]
        values = list(chain.from_iterable(part.values for part in taken))
        offsets = np.concatenate([np.empty(0, dtype=np.int64), *(part.offsets for part in taken)])
        self._drained = taken[-1].drained or taken[-1].position >= self._last_known_end() if taken else self._drained
        envelopes = list(chain.from_iterable(part.envelopes for part in taken))
        return client.Fetched(values, offsets, taken[-1].position if taken else 0, self._drained, envelopes)

    def _last_known_end(self) -> float:
        """Return the partition's end as of the last fetch.

        The library reports the end only after a further fetch, which waits for more.
        """
        end = self._consumer.get_watermark_offsets(TopicPartition(self._topic, self._partition), cached=True)[1]
        return end if end >= 0 else math.inf

    def _take(self, most: int, seconds: float) -> client.Fetched | None:
        if not (messages := self._consumer.consume(most, seconds)):
            return None
        position, drained = 0, messages[-1].error() is not None
        if any(map(Message.error, messages)):
            position = max(self._end_reported_by(message) for message in messages if message.error())
            messages = [message for message in messages if not message.error()]
        first, last = (messages[0].offset(), messages[-1].offset()) if messages else (0, -1)
        unbroken = last - first + 1 == len(messages)
        offsets = np.arange(first, last + 1) if unbroken else np.array(list(map(Message.offset, messages)))
        envelopes = [(message.key(), message.timestamp()[1]) for message in messages] if self.wants_envelopes else ()
        return client.Fetched(list(map(Message.value, messages)), offsets, max(position, last + 1), drained, envelopes)

    def _end_reported_by(self, message: Any) -> int:
        error = message.error()
        if error.code() == KafkaError._PARTITION_EOF:
            return message.offset()
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            raise client.OffsetGoneError
        raise client.ClientError(error.str())

    @_translated()
    def commit(self, offset: int, wait: bool) -> None:
        """Commit an offset.

        It never waits: `close` does, and a commit that waits would hang for as long as a broker is away.
        """
        self._consumer.commit(offsets=[TopicPartition(self._topic, self._partition, offset)], asynchronous=True)

    def close(self) -> None:
        self._consumer.close()


class ConfluentProducer(client.Producer):
    """A producer over confluent-kafka."""

    def __init__(self, topic: Topic) -> None:
        self._topic, (self._producer, partitions) = topic, _connect(topic, confluent_kafka.Producer, _PRODUCER)
        if not partitions:
            self.close()
            raise topic.missing()

    def deliver(self, records: Sequence[tuple[bytes | None, bytes]]) -> None:
        outcomes: list[Any] = []
        try:
            for key, value in records:
                self._producer.produce(self._topic.name, value, key, on_delivery=lambda why, _: outcomes.append(why))
            self._producer.flush()
        except (KafkaException, BufferError) as error:
            raise self._topic.refused(error) from error
        if len(outcomes) < len(records) or any(outcomes):
            raise self._topic.refused(next((why.str() for why in outcomes if why), "there was no confirmation"))

    def close(self) -> None:
        self._producer.close()
