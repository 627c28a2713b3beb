"""The consumer and the producer of kafka-python, which is always installed."""

from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition, errors

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.kafka_python_config import connect
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.core.errors import InputError

_CONSUMER = {
    # With a group, it would read nothing until it had found the group's coordinator.
    "group_id": None,
    "group_instance_id": None,
    "enable_auto_commit": False,
    "allow_auto_create_topics": False,
    # Any other policy would pass over deleted records in silence.
    "auto_offset_reset": "none",
}
_PRODUCER = {"linger_ms": 5, "batch_size": 2**17, "max_block_ms": 1000 * client.CONNECT_SECONDS}
_AT_ONCE = 20_000


class PythonConsumer(client.Consumer):
    """A consumer over kafka-python."""

    def __init__(self, topic: Topic, group: str | None = None, isolation: client.Isolation = "read_committed") -> None:
        defaults, fixed = {"fetch_max_wait_ms": client.FETCH_WAIT_MS}, _CONSUMER | {"isolation_level": isolation}
        self._topic, (self._consumer, _, self.connections) = topic, connect(topic, KafkaConsumer, defaults, fixed)
        # The public `seek` drops the leader epoch, and the public `position` can wait and raise.
        self._subscription = self._consumer._subscription
        self._states: dict[int, Any] = {}
        self._positions: dict[int, int] = {}

    def seek(self, partition: int, position: client.Position) -> None:
        part = TopicPartition(self._topic.name, partition)
        self._consumer.assign([*self._consumer.assignment() - {part}, part])
        self._subscription.seek(part, OffsetAndMetadata(position.offset, "", position.epoch))
        self._states[partition], self._positions[partition] = self._subscription.assignment[part], position.offset
        self._states[partition].highwater = None
        self.resume(partition)

    def pause(self, partition: int) -> None:
        self._consumer.pause(TopicPartition(self._topic.name, partition))

    def resume(self, partition: int) -> None:
        self._consumer.resume(TopicPartition(self._topic.name, partition))

    def poll(self, seconds: float) -> list[tuple[int, client.Fetched | client.Lost]]:
        try:
            polled = self._consumer.poll(timeout_ms=1000 * seconds, max_records=_AT_ONCE)
        except errors.OffsetOutOfRangeError as error:
            return [(part.partition, client.Lost()) for part in error.args[0]]
        except errors.LogTruncationError as error:
            cuts = error.divergent_offsets.items()
            return [(part.partition, client.Lost(cut.offset if cut else 0)) for part, cut in cuts]
        except errors.TopicAuthorizationFailedError as error:
            raise client.DeniedError(str(error)) from error
        except errors.KafkaError as error:
            raise client.ClientError(str(error)) from error
        by_partition = {part.partition: records for part, records in polled.items()}
        found: list[tuple[int, client.Fetched | client.Lost]] = []
        for partition, state in self._states.items():
            if (position := state.position.offset) != self._positions[partition]:
                self._positions[partition] = position
                found.append((partition, self._fetched(by_partition.get(partition, []), position)))
        return found

    def _fetched(self, records: list[Any], position: int) -> client.Fetched:
        if self.wants_ids:
            values = [dict(record.headers).get(client.ID_HEADER) for record in records]
        else:
            values = [record.value for record in records]
        offsets = np.array([record.offset for record in records], dtype=np.int64)
        envelopes = [(record.key, record.timestamp) for record in records] if self.wants_envelopes else ()
        epoch = records[-1].leader_epoch if records else client.NO_EPOCH
        return client.Fetched(values, offsets, position, epoch, envelopes)

    def end(self, partition: int) -> int | None:
        return self._states[partition].highwater

    def close(self) -> None:
        self._consumer.close(timeout_ms=1000 * client.ANSWER_SECONDS)


class PythonProducer(client.Producer):
    """A producer over kafka-python."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._producer, _, self.connections = connect(topic, KafkaProducer, _PRODUCER, {"acks": "all"})
        try:
            self._producer.partitions_for(topic.name)
        except errors.KafkaError:
            self.close()
            raise topic.missing() from None

    def deliver(self, records: Sequence[client.Outgoing]) -> dict[int, int]:
        try:
            futures = [
                self._producer.send(self._topic.name, value, key, [(client.ID_HEADER, id_)] if id_ else None)
                for key, value, id_ in records
            ]
            # flush() does not raise for a failed send: only the futures tell.
            self._producer.flush()
            return {sent.partition: sent.offset + 1 for sent in (future.get() for future in futures)}
        except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError) as error:
            raise client.TooLargeError(str(error)) from error
        except errors.TopicAuthorizationFailedError as error:
            raise client.DeniedError(str(error)) from error
        except errors.KafkaError as error:
            raise client.ClientError(str(error)) from error

    def close(self) -> None:
        self._producer.close(timeout=client.CONNECT_SECONDS)


def create_topic(topic: Topic, partitions: int) -> None:
    """Create a topic with the cluster's default replication, unless it exists."""
    try:
        with closing(connect(topic, KafkaAdminClient, {}, {})[0]) as admin, suppress(errors.TopicAlreadyExistsError):
            admin.create_topics({topic.name: {"num_partitions": partitions}}, wait_for_metadata=True)
    except errors.KafkaError as error:
        raise InputError(f"cannot create topic {topic.name!r}: {error}") from None
