"""Questions about a topic, through kafka-python.

The library's own admin calls wait up to 30 seconds for a broker that is away, and fail for all partitions if one is
offline. So this sends the protocol's requests over the admin client's connections.
"""

import time
from collections.abc import Mapping
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.admin import ACLOperation
from kafka.protocol.consumer import IsolationLevel, ListOffsetsRequest, OffsetCommitRequest, OffsetSpec
from kafka.protocol.metadata import FindCoordinatorRequest, MetadataRequest

from bytewax_graphcpd.connectors.kafka import client
from bytewax_graphcpd.connectors.kafka.kafka_python_config import connect
from bytewax_graphcpd.connectors.kafka.topic import Topic

_TIMESTAMPS = {"earliest": OffsetSpec.EARLIEST, "stable": OffsetSpec.LATEST, "end": OffsetSpec.LATEST}
_MISSING = errors.UnknownTopicOrPartitionError.errno, errors.TopicAuthorizationFailedError.errno
_DENIED = errors.GroupAuthorizationFailedError.errno, errors.TopicAuthorizationFailedError.errno


def _check(code: int) -> None:
    if code:
        raise (client.DeniedError if code in _DENIED else client.ClientError)(errors.for_code(code).__name__)


class PythonAdmin(client.Admin):
    """An admin client over kafka-python."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic.name
        self._admin, self._manager, self.connections = connect(topic, KafkaAdminClient, {}, {})

    def _ask_each(self, requests: Mapping[int | None, Any]) -> dict[int | None, Any]:
        """Send requests to their brokers at once, or to any for None, and return the answers that come in time."""

        async def ask() -> dict[int | None, Any]:
            futures, answers, deadline = {}, {}, time.monotonic() + client.ANSWER_SECONDS
            for broker, request in requests.items():
                if broker is None or self._manager.cluster.broker_metadata(broker):
                    futures[broker] = self._manager.send(request, broker)
            for broker, future in futures.items():
                try:
                    answers[broker] = await self._manager.wait_for(future, 1000 * max(deadline - time.monotonic(), 0))
                except errors.KafkaError:
                    continue
            return answers

        return self._manager.run(ask)

    def _ask(self, request: Any, broker: int | None = None) -> Any:
        if not (answers := self._ask_each({broker: request})):
            raise client.ClientError(self.connections.last_error or "there was no answer")
        return answers[broker]

    def _metadata_request(self, with_rights: bool = False) -> Any:
        return MetadataRequest(
            topics=[MetadataRequest.MetadataRequestTopic(name=self._topic)],
            allow_auto_topic_creation=False,
            include_cluster_authorized_operations=False,
            include_topic_authorized_operations=with_rights,
        )

    def describe(self, only_leaders: bool = False) -> client.TopicInfo | None:
        answer = self._ask(self._metadata_request(with_rights=not only_leaders))
        if {broker.node_id for broker in answer.brokers} != {each.node_id for each in self._manager.cluster.brokers()}:
            self._manager.cluster.request_update()
        (topic,) = answer.topics
        if topic.error_code in _MISSING:
            return None
        _check(topic.error_code)
        leaders = {each.partition_index: each.leader_id if each.leader_id >= 0 else None for each in topic.partitions}
        may_read = not topic.authorized_operations or ACLOperation.READ in topic.authorized_operations
        return client.TopicInfo(leaders, topic.topic_id.hex if topic.topic_id else None, may_read)

    def locate(self, info: client.TopicInfo, landmark: client.Landmark) -> dict[int, client.Position]:
        timestamp = landmark if isinstance(landmark, int) else _TIMESTAMPS[landmark]
        isolation = IsolationLevel.READ_UNCOMMITTED if landmark == "end" else IsolationLevel.READ_COMMITTED
        topic = ListOffsetsRequest.ListOffsetsTopic

        def request(partitions: list[int]) -> Any:
            asked = [topic.ListOffsetsPartition(partition_index=each, timestamp=timestamp) for each in partitions]
            topics = [topic(name=self._topic, partitions=asked)]
            return ListOffsetsRequest(replica_id=-1, isolation_level=isolation.value, topics=topics, min_version=2)

        answers = self._ask_each({leader: request(partitions) for leader, partitions in info.by_leader().items()})
        return {
            each.partition_index: client.Position(each.offset, each.leader_epoch)
            for answer in answers.values()
            for each in answer.topics[0].partitions
            if not each.error_code
        }

    def commit(self, group: str, offsets: Mapping[int, int]) -> None:
        coordinator = self._ask(FindCoordinatorRequest(key=group, key_type=0, max_version=3))
        _check(coordinator.error_code)
        topic = OffsetCommitRequest.OffsetCommitRequestTopic
        partitions = [
            topic.OffsetCommitRequestPartition(partition_index=each, committed_offset=offset, committed_metadata="")
            for each, offset in offsets.items()
        ]
        request = OffsetCommitRequest(
            group_id=group,
            generation_id_or_member_epoch=-1,
            member_id="",
            retention_time_ms=-1,
            topics=[topic(name=self._topic, partitions=partitions)],
            max_version=8,
        )
        for each in self._ask(request, coordinator.node_id).topics[0].partitions:
            _check(each.error_code)

    def every_broker_answers(self) -> bool:
        brokers = self._ask(self._metadata_request()).brokers
        return len(self._ask_each({broker.node_id: self._metadata_request() for broker in brokers})) == len(brokers)

    def close(self) -> None:
        self._admin.close()
