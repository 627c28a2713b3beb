"""Questions about a topic, through confluent-kafka."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import (
    ConsumerGroupState,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AclOperation, AdminClient, OffsetSpec  # type: ignore[attr-defined]

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.client import ANSWER_SECONDS
from bytewax_graphcpd.connectors.kafka.confluent import failure
from bytewax_graphcpd.connectors.kafka.confluent_config import connect
from bytewax_graphcpd.connectors.kafka.topic import Topic

_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED
_SPECS = {"earliest": OffsetSpec.earliest, "stable": OffsetSpec.latest, "end": OffsetSpec.latest}


class ConfluentAdmin(client.Admin):
    """An admin client over confluent-kafka."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic.name
        self._admin, _, self.connections = connect(topic, AdminClient, {}, {"allow.auto.create.topics": False})

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise failure(error.args[0]) from error
        finally:
            # This is when the library reports failed connections, and asks for tokens.
            self._admin.poll(0)

    def describe(self, only_leaders: bool = False) -> client.TopicInfo | None:
        with self._asking():
            # Any broker answers this one. It also renews the library's idea of the broker that answers the next.
            listed = self._admin.list_topics(self._topic, ANSWER_SECONDS).topics[self._topic]
            if listed.error and listed.error.code() in _MISSING:
                return None
            if listed.error:
                raise failure(listed.error)
            leaders = {number: each.leader if each.leader >= 0 else None for number, each in listed.partitions.items()}
            if only_leaders:
                return client.TopicInfo(leaders)
            topic = self._admin.describe_topics(
                TopicCollection([self._topic]), include_authorized_operations=True, request_timeout=ANSWER_SECONDS
            )[self._topic].result()
        halves = topic.topic_id.get_most_significant_bits(), topic.topic_id.get_least_significant_bits()
        identity = uuid.UUID(bytes=b"".join(half.to_bytes(8, signed=True) for half in halves))
        may_read = not topic.authorized_operations or AclOperation.READ in topic.authorized_operations
        return client.TopicInfo(leaders, identity.hex if identity.int else None, may_read)

    def locate(self, info: client.TopicInfo, landmark: client.Landmark) -> dict[int, client.Position]:
        spec = OffsetSpec.for_timestamp(landmark) if isinstance(landmark, int) else _SPECS[landmark]()
        isolation = IsolationLevel.READ_UNCOMMITTED if landmark == "end" else IsolationLevel.READ_COMMITTED
        futures: dict[TopicPartition, Any] = {}
        found = {}
        with self._asking():
            # A call fails as a whole if one of its brokers is away.
            for partitions in info.by_leader().values():
                asked = {TopicPartition(self._topic, partition): spec for partition in partitions}
                futures |= self._admin.list_offsets(asked, isolation_level=isolation, request_timeout=ANSWER_SECONDS)
            for part, future in futures.items():
                if not future.exception():
                    offset, epoch = future.result().offset, future.result().leader_epoch
                    found[part.partition] = client.Position(offset, client.NO_EPOCH if epoch is None else epoch)
        return found

    def commit(self, group: str, offsets: Mapping[int, int]) -> None:
        parts = [TopicPartition(self._topic, partition, offset) for partition, offset in offsets.items()]
        with self._asking():
            request = [ConsumerGroupTopicPartitions(group, parts)]
            done = self._admin.alter_consumer_group_offsets(request, request_timeout=ANSWER_SECONDS)[group].result()
        for part in done.topic_partitions:
            if part.error:
                raise failure(part.error)

    def every_broker_answers(self) -> bool:
        with self._asking():
            self._admin.list_topics(self._topic, ANSWER_SECONDS)
            # This is the one question that goes to every broker and needs no ACL. The filter keeps the answer short.
            asked = self._admin.list_consumer_groups(states={ConsumerGroupState.DEAD}, request_timeout=ANSWER_SECONDS)
            return not asked.result().errors

    def close(self) -> None:
        """Drop the library's client, which has no other way to close."""
        self._admin = None
