"""Readings from a Kafka topic."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from bytewax_graphcpd.alignment.readings import Batch, Status
from bytewax_graphcpd.connectors.json_records import JsonDecoder
from bytewax_graphcpd.connectors.kafka_topic import Topic
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.errors import DeliveryError

_RECORDS_AT_ONCE = 10_000
_CONSUMER = {
    "enable_auto_commit": False,
    "allow_auto_create_topics": False,
    # Any other policy would pass over deleted records in silence.
    "auto_offset_reset": "none",
    "metrics_enabled": False,
}


class KafkaSource(ReadingSource):
    """JSON readings and frames from `kafka://HOST:PORT/TOPIC`, from the earliest offset.

    :arg until_end: Stop at the offsets that are the end now.
    :arg options: Passed to kafka-python's consumer.
    """

    def __init__(self, url: str, *, until_end: bool = False, options: Mapping[str, Any] | None = None) -> None:
        self._topic = topic = Topic.at(url, options)
        with topic.connect(KafkaConsumer, **_CONSUMER) as consumer:
            parts = [TopicPartition(topic.name, number) for number in sorted(consumer.partitions_for_topic(topic.name))]
            if not parts:
                raise topic.missing()
            self._ends = consumer.end_offsets(parts) if until_end else {}
        self._parts = {f"{topic.name}/{part.partition}": part for part in parts}
        super().__init__(list(self._parts), is_live=not until_end)

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        part = self._parts[partition]
        return _KafkaReader(partition, self._topic, part, position and position["offset"], self._ends.get(part))


class _KafkaReader(Reader):
    def __init__(self, name: str, topic: Topic, part: TopicPartition, start: Any, end: int | None) -> None:
        self._name, self._part, self._end = name, part, end
        self._decoder = JsonDecoder(name, skip_blank=False)
        self._consumer = topic.connect(KafkaConsumer, **_CONSUMER)
        self._consumer.assign([part])
        self._offset: int = self._consumer.beginning_offsets([part])[part] if start is None else start
        self._consumer.seek(part, self._offset)

    def read(self) -> Batch:
        records = [] if self._status() == "ended" else self._poll()
        offsets = np.array([record.offset for record in records], dtype=np.int64)
        batch = self._decoder.decode([record.value or b"" for record in records], offsets)
        batch.status = self._status()
        return batch

    def _poll(self) -> list[Any]:
        try:
            records = self._consumer.poll(timeout_ms=0, max_records=_RECORDS_AT_ONCE).get(self._part, [])
            # The position also steps over transaction markers, which are not records.
            position = self._consumer.position(self._part, timeout_ms=0)
        except KafkaError as error:
            raise DeliveryError(f"cannot read {self._name} at offset {self._offset}: {error}") from error
        self._offset = max(self._offset, position or 0, records[-1].offset + 1 if records else 0)
        if self._end is not None and self._offset > self._end:
            self._offset = self._end
            return [record for record in records if record.offset < self._end]
        return records

    def _status(self) -> Status:
        if self._end is not None:
            return "ended" if self._offset >= self._end else "backlog"
        highwater = self._consumer.highwater(self._part)
        return "drained" if highwater is not None and self._offset >= highwater else "backlog"

    def position(self) -> dict[str, Any]:
        return {"offset": self._offset}

    def close(self) -> None:
        self._consumer.close()
