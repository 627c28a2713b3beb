"""The consumer and the producer of confluent-kafka, the faster client."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import confluent_kafka
import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.confluent_config import connect
from bytewax_graphcpd.connectors.kafka.topic import Topic

_CONSUMER = {
    # By default a full queue stops the fetching for a whole second.
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": client.FETCH_WAIT_MS,
    "queued.min.messages": 50_000,
    "queued.max.messages.kbytes": 8192,
}
_SAFE_CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "allow.auto.create.topics": False,
    # Any other policy would pass over deleted records in silence.
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "check.crcs": True,
}
# The same partition for a key as kafka-python and Java give.
_PRODUCER = {"partitioner": "murmur2_random", "delivery.timeout.ms": 1000 * client.DELIVERY_SECONDS}
# So many of the library's objects stay in the processor's cache.
_AT_ONCE, _MOST_ROUNDS = 1000, 20
_LOST = KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE, KafkaError._LOG_TRUNCATION
_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED
# The topic's watch tells whether these last.
_PASSING = (
    KafkaError._AUTHENTICATION,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.UNKNOWN_TOPIC_ID,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
)
_partition_of: Any = Message.partition
_DIVERGENCE = re.compile(r"broker end offset is (-?\d+)")
_FAILURES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: client.DeniedError,
    KafkaError.GROUP_AUTHORIZATION_FAILED: client.DeniedError,
    KafkaError.MSG_SIZE_TOO_LARGE: client.TooLargeError,
    KafkaError.RECORD_LIST_TOO_LARGE: client.TooLargeError,
}


def failure(error: Any) -> client.ClientError:
    """Return our exception for one of the library's errors."""
    return _FAILURES.get(error.code(), client.ClientError)(error.str())


def _news_in(message: Any) -> client.Fetched | client.Lost | None:
    """Return what a message says that is no record."""
    error = message.error()
    if error.code() == KafkaError._PARTITION_EOF:
        return client.Fetched([], np.empty(0, dtype=np.int64), message.offset())
    if error.code() in _LOST:
        divergence = _DIVERGENCE.search(error.str())
        return client.Lost(max(int(divergence[1]), 0) if divergence else 0 if "truncation" in error.str() else None)
    # An error without a topic is about the group's coordinator, which is of no use to this consumer.
    if error.fatal() or (message.topic() and error.code() not in _PASSING):
        raise failure(error)
    return None


class ConfluentConsumer(client.Consumer):
    """A consumer over confluent-kafka."""

    def __init__(self, topic: Topic, group: str | None = None, isolation: client.Isolation = "read_committed") -> None:
        # librdkafka insists on a group, and looks for its coordinator. It joins none, and commits nothing.
        self._topic, defaults = topic.name, _CONSUMER | {"group.id": group or "graphcpd"}
        fixed = _SAFE_CONSUMER | {"isolation.level": isolation}
        self._consumer, _, self.connections = connect(topic, confluent_kafka.Consumer, defaults, fixed)
        self._assigned: set[int] = set()
        self._accepted: set[int] = set()
        self._unchecked: list[int] = []

    def seek(self, partition: int, position: client.Position) -> None:
        part = TopicPartition(self._topic, partition, position.offset, leader_epoch=position.epoch)
        self._accepted.discard(partition)
        try:
            if partition in self._assigned:
                self.resume(partition)
                self._consumer.incremental_unassign([part])
            self._assigned.add(partition)
            self._consumer.incremental_assign([part])
            if position.epoch != client.NO_EPOCH:
                self._consumer.seek(part)  # Only this has the broker check the epoch.
        except KafkaException as error:
            if error.args[0].code() != KafkaError._STATE:
                raise failure(error.args[0]) from error
            # The first fetch has failed already.
            self._unchecked.append(partition)

    def pause(self, partition: int) -> None:
        self._consumer.pause([TopicPartition(self._topic, partition)])

    def resume(self, partition: int) -> None:
        self._consumer.resume([TopicPartition(self._topic, partition)])

    def poll(self, seconds: float) -> list[tuple[int, client.Fetched | client.Lost]]:
        found: list[tuple[int, client.Fetched | client.Lost]] = [(each, client.Lost()) for each in self._unchecked]
        self._unchecked = []
        try:
            for _ in range(_MOST_ROUNDS):
                messages: list[Any] = self._consumer.consume(_AT_ONCE, 0)
                if not messages and not found and seconds:
                    # `consume` waits for all that it asks for, so the wait is for one record.
                    messages, seconds = self._consumer.consume(1, seconds), 0
                if not messages:
                    break
                for partition, run in groupby(messages, _partition_of):
                    found += [(partition, each) for each in self._interpret(list(run))]
        except KafkaException as error:
            raise failure(error.args[0]) from error
        self._accepted.update(partition for partition, each in found if isinstance(each, client.Fetched))
        return found

    def _interpret(self, messages: list[Any]) -> Iterator[client.Fetched | client.Lost]:
        """Yield what a run of one partition's messages says. Ends and errors come among the records."""
        if not any(map(Message.error, messages)):
            yield self._fetched(messages)
            return
        for are_records, run in groupby(messages, lambda message: message.error() is None):
            if are_records:
                yield self._fetched(list(run))
            else:
                yield from filter(None, map(_news_in, run))

    def _fetched(self, messages: list[Any]) -> client.Fetched:
        first, last, epoch = messages[0].offset(), messages[-1].offset(), messages[-1].leader_epoch()
        unbroken = last - first + 1 == len(messages)
        offsets = np.arange(first, last + 1) if unbroken else np.array(list(map(Message.offset, messages)))
        if self.wants_ids:
            values = [dict(message.headers() or ()).get(client.ID_HEADER) for message in messages]
        else:
            values = list(map(Message.value, messages))
        envelopes = [(message.key(), message.timestamp()[1]) for message in messages] if self.wants_envelopes else ()
        return client.Fetched(values, offsets, last + 1, client.NO_EPOCH if epoch is None else epoch, envelopes)

    def end(self, partition: int) -> int | None:
        if partition not in self._accepted:
            return None
        end = self._consumer.get_watermark_offsets(TopicPartition(self._topic, partition), cached=True)[1]
        return end if end >= 0 else None

    def close(self) -> None:
        self._consumer.close()


class ConfluentProducer(client.Producer):
    """A producer over confluent-kafka."""

    def __init__(self, topic: Topic) -> None:
        self._topic, defaults = topic.name, _PRODUCER | {"enable.idempotence": True}
        self._producer, found, self.connections = connect(topic, confluent_kafka.Producer, defaults, {"acks": "all"})
        # A topic that the broker is creating on demand has another error.
        if found.error and found.error.code() in _MISSING:
            self.close()
            raise topic.missing()

    def deliver(self, records: Sequence[client.Outgoing]) -> dict[int, int]:
        outcomes: list[Any] = []
        try:
            for key, value, id_ in records:
                self._producer.produce(
                    self._topic,
                    value,
                    key,
                    headers=[(client.ID_HEADER, id_)] if id_ else None,
                    on_delivery=lambda *outcome: outcomes.append(outcome),
                )
            self._producer.flush()
        except KafkaException as error:
            raise failure(error.args[0]) from error
        except BufferError as error:
            raise client.ClientError(str(error)) from error
        for why, _ in outcomes:
            if why:
                raise failure(why)
        if len(outcomes) < len(records):
            raise client.ClientError("there was no confirmation")
        return {sent.partition(): sent.offset() + 1 for _, sent in outcomes if sent.offset() is not None}

    def close(self) -> None:
        self._producer.close()
