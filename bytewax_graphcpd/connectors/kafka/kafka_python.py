"""The default client: kafka-python."""

import logging
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaConfigurationError, KafkaError, OffsetOutOfRangeError, TopicAlreadyExistsError

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name

_CONNECT_MS = 1000 * client.CONNECT_SECONDS
_SHARED = {"client_id": "graphcpd", "reconnect_backoff_max_ms": 2000, "metrics_enabled": False}
_CONSUMER = {
    "enable_auto_commit": False,
    "allow_auto_create_topics": False,
    # Any other policy would pass over deleted records in silence.
    "auto_offset_reset": "none",
    "isolation_level": "read_committed",
    "metadata_max_age_ms": client.METADATA_AGE_MS,
}


class _Complaints(logging.Handler):
    """Finds the cause of a failed connection in the client's log.

    kafka-python retries a refused login until it times out, and only its log says why.
    """

    def __init__(self, logs_in: bool) -> None:
        super().__init__()
        self._logs_in, self.cause = logs_in, ""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().lower()
        if "authentication" in message and "fail" in message:
            self.cause = client.WRONG_LOGIN
        elif "certificate" in message and "fail" in message:
            self.cause = client.UNTRUSTED
        elif self._logs_in and "socket disconnected" in message and not self.cause:
            # The broker often hangs up before its refusal has been read.
            self.cause = "it hung up during the login, as it does for a wrong user name or password"


def _connect(topic: Topic, kind: Any, **config: Any) -> Any:
    """Return a client that has reached the cluster. It takes those of the topic's options that it knows."""
    known = KafkaConsumer.DEFAULT_CONFIG.keys() | KafkaProducer.DEFAULT_CONFIG.keys()
    for name in topic.options.keys() - (known - {"bootstrap_servers"}):
        raise unknown_name("Kafka option", name, known)
    config = {**_SHARED, "bootstrap_timeout_ms": _CONNECT_MS, **config, **topic.options}
    complaints = _Complaints(logs_in="sasl_mechanism" in config)
    logging.getLogger("kafka").addHandler(complaints)
    try:
        own = {name: value for name, value in config.items() if name in kind.DEFAULT_CONFIG}
        return kind(bootstrap_servers=topic.brokers.split(","), **own)
    except KafkaConfigurationError as error:
        raise InputError(f"a Kafka option is wrong: {error}") from None
    except (KafkaError, OSError) as error:
        raise topic.unreachable(complaints.cause or f"{type(error).__name__}: {error}") from None
    finally:
        logging.getLogger("kafka").removeHandler(complaints)


class PythonConsumer(client.Consumer):
    """A consumer over kafka-python."""

    def __init__(self, topic: Topic, group: str | None) -> None:
        self._topic, self._consumer = topic.name, _connect(topic, KafkaConsumer, group_id=group, **_CONSUMER)

    def partitions(self) -> int:
        return len(self._consumer.partitions_for_topic(self._topic))

    def earliest(self, partition: int) -> int:
        return self._consumer.beginning_offsets([TopicPartition(self._topic, partition)]).popitem()[1]

    def end(self, partition: int) -> int:
        return self._consumer.end_offsets([TopicPartition(self._topic, partition)]).popitem()[1]

    def first_since(self, partition: int, milliseconds: int) -> int | None:
        _, first = self._consumer.offsets_for_times({TopicPartition(self._topic, partition): milliseconds}).popitem()
        return first and first.offset

    def seek(self, partition: int, offset: int) -> None:
        self._part = TopicPartition(self._topic, partition)
        self._consumer.assign([self._part])
        self._consumer.seek(self._part, offset)

    def poll(self, most: int, seconds: float) -> client.Fetched:
        try:
            records = self._consumer.poll(timeout_ms=1000 * seconds, max_records=most).get(self._part, [])
            position = self._consumer.position(self._part, timeout_ms=0) or 0
        except OffsetOutOfRangeError:
            raise client.OffsetGoneError from None
        except KafkaError as error:
            raise client.ClientError(str(error)) from error
        highwater = self._consumer.highwater(self._part)
        offsets = np.array([record.offset for record in records], dtype=np.int64)
        drained = highwater is not None and position >= highwater
        envelopes = [(record.key, record.timestamp) for record in records] if self.wants_envelopes else ()
        return client.Fetched([record.value for record in records], offsets, position, drained, envelopes)

    def commit(self, offset: int, wait: bool) -> None:
        offsets = {self._part: OffsetAndMetadata(offset, "", -1)}
        try:
            self._consumer.commit(offsets, timeout_ms=3000) if wait else self._consumer.commit_async(offsets)
        except KafkaError as error:
            raise client.ClientError(str(error)) from error

    def close(self) -> None:
        self._consumer.close(timeout_ms=3000)


class PythonProducer(client.Producer):
    """A producer over kafka-python."""

    def __init__(self, topic: Topic) -> None:
        config = {"acks": "all", "linger_ms": 5, "batch_size": 2**17, "max_block_ms": _CONNECT_MS}
        self._topic, self._producer = topic, _connect(topic, KafkaProducer, **config)
        try:
            self._producer.partitions_for(topic.name)
        except KafkaError:
            self.close()
            raise topic.missing() from None

    def deliver(self, records: Sequence[tuple[bytes | None, bytes]]) -> None:
        try:
            futures = [self._producer.send(self._topic.name, value, key) for key, value in records]
            # flush() does not raise for a failed send: only the futures tell.
            self._producer.flush()
            for future in futures:
                future.get()
        except KafkaError as error:
            raise self._topic.refused(error) from error

    def close(self) -> None:
        self._producer.close(timeout=client.CONNECT_SECONDS)


def create_topic(topic: Topic, partitions: int) -> None:
    """Create a topic with the cluster's default replication, unless it exists."""
    try:
        with closing(_connect(topic, KafkaAdminClient)) as admin, suppress(TopicAlreadyExistsError):
            admin.create_topics({topic.name: {"num_partitions": partitions}}, wait_for_metadata=True)
    except KafkaError as error:
        raise InputError(f"cannot create topic {topic.name!r}: {error}") from None
