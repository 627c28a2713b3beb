"""Readings from Kafka topics."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, OffsetOutOfRangeError

from bytewax_graphcpd.alignment.readings import Batch, Status
from bytewax_graphcpd.clock import parse_time
from bytewax_graphcpd.connectors.decoding import Decoder
from bytewax_graphcpd.connectors.json_records import JsonDecoder
from bytewax_graphcpd.connectors.kafka_topic import Topic
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.errors import DeliveryError, InputError

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 10_000
_COMMIT_SECONDS = 5
_CONSUMER = {
    "enable_auto_commit": False,
    "allow_auto_create_topics": False,
    # Any other policy would pass over deleted records in silence.
    "auto_offset_reset": "none",
    "isolation_level": "read_committed",
    "metadata_max_age_ms": 10_000,
    "reconnect_backoff_max_ms": 2000,
    "metrics_enabled": False,
}


@dataclass(frozen=True)
class _Assignment:
    topic: Topic
    part: TopicPartition
    siblings: int
    """How many partitions its topic had at start-up."""
    start: int | None
    """None is the earliest offset that is left."""
    end: int | None


class KafkaSource(ReadingSource):
    """Committed JSON readings and frames from one or more `kafka://HOST:PORT/TOPIC`.

    :arg start: "earliest", "latest", or an ISO 8601 time for the records' own timestamps. A snapshot overrides it.
    :arg until_end: Stop at the offsets that are the end now.
    :arg group: Commit offsets to this consumer group, for lag tools. They are never read back.
    :arg skip_deleted: Go on with a warning, and not fail, when records were deleted before they could be read.
    :arg options: Passed to kafka-python's consumer.
    """

    def __init__(
        self,
        url: str | Iterable[str],
        *,
        start: str = "earliest",
        until_end: bool = False,
        group: str | None = None,
        skip_deleted: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        urls, decoder = [url] if isinstance(url, str) else url, partial(JsonDecoder, skip_blank=False)
        self._group, self._topics = group, TopicReaders(urls, decoder, start, until_end, skip_deleted, options)
        super().__init__(self._topics.partitions, is_live=not until_end)

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        return self._topics.open(partition, position, None if keep else self._group)


class TopicReaders:
    """Makes a reader for each partition that some topics have now."""

    def __init__(
        self,
        urls: Iterable[str],
        decoder: Callable[[str], Decoder],
        start: str = "earliest",
        until_end: bool = False,
        skip_deleted: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._decoder, self._skip_deleted = decoder, skip_deleted
        topics = [Topic.at(url, options) for url in urls]
        if len({topic.name for topic in topics}) < len(topics):
            raise InputError("two input topics have the same name")
        found = (each for topic in topics for each in _assignments(topic, start, until_end))
        self._assignments = {f"{each.part.topic}/{each.part.partition}": each for each in found}
        self.partitions = list(self._assignments)

    def open(self, partition: str, position: dict[str, Any] | None, group: str | None) -> Reader:
        """A reader at `position`, or at the start."""
        offset = position["offset"] if position else None
        return _KafkaReader(self._decoder(partition), self._assignments[partition], offset, group, self._skip_deleted)


def _assignments(topic: Topic, start: str, until_end: bool) -> list[_Assignment]:
    if start not in ("earliest", "latest") and not _is_date(start):
        raise InputError(f"start cannot be {start!r}: give earliest, latest or an ISO 8601 time")
    with topic.connect(KafkaConsumer, **_CONSUMER) as consumer:
        parts = [TopicPartition(topic.name, number) for number in sorted(consumer.partitions_for_topic(topic.name))]
        if not parts:
            raise topic.missing()
        ends = consumer.end_offsets(parts)
        starts = {} if start == "earliest" else dict(ends)
        if _is_date(start):
            found = consumer.offsets_for_times(dict.fromkeys(parts, int(parse_time(start)[0] * 1000)))
            starts |= {part: first.offset for part, first in found.items() if first}
    return [_Assignment(topic, part, len(parts), starts.get(part), ends[part] if until_end else None) for part in parts]


def _is_date(text: str) -> bool:
    try:
        return parse_time(text)[1]
    except InputError:
        return False


class _KafkaReader(Reader):
    def __init__(
        self, decoder: Decoder, assigned: _Assignment, offset: int | None, group: str | None, skip_deleted: bool
    ) -> None:
        self._name, self._assigned, self._part = decoder.partition, assigned, assigned.part
        self._group, self._skip_deleted = group, skip_deleted
        self._decoder = decoder
        self._consumer = assigned.topic.connect(KafkaConsumer, group_id=group, **_CONSUMER)
        self._consumer.assign([self._part])
        offset = assigned.start if offset is None else offset
        self._offset: int = self._earliest() if offset is None else offset
        self._consumer.seek(self._part, self._offset)
        self._committed, self._next_commit = -1, 0.0

    def _earliest(self) -> int:
        return self._consumer.beginning_offsets([self._part])[self._part]

    def read(self) -> Batch:
        records = [] if self._status() == "ended" else self._poll()
        offsets = np.array([record.offset for record in records], dtype=np.int64)
        # A tombstone holds no reading, so it is reported like any other such record.
        batch = self._decoder.decode([b"null" if record.value is None else record.value for record in records], offsets)
        batch.status = self._status()
        if batch.status == "drained" or records:
            self._check_partitions()
        return batch

    def _poll(self) -> list[Any]:
        try:
            records = self._consumer.poll(timeout_ms=0, max_records=_RECORDS_AT_ONCE).get(self._part, [])
            # The position also steps over transaction markers and aborted records.
            position = self._consumer.position(self._part, timeout_ms=0)
        except OffsetOutOfRangeError:
            self._cross_deleted_records()
            return []
        except KafkaError as error:
            raise DeliveryError(f"cannot read {self._name} at offset {self._offset}: {error}") from error
        self._offset = max(self._offset, position or 0, records[-1].offset + 1 if records else 0)
        end = self._assigned.end
        if end is not None and self._offset > end:
            self._offset = end
            return [record for record in records if record.offset < end]
        return records

    def _cross_deleted_records(self) -> None:
        earliest = self._earliest()
        if earliest <= self._offset:
            raise DeliveryError(f"{self._name} no longer reaches offset {self._offset}: was the topic made anew?")
        gap = f"{earliest - self._offset:,} records of {self._name} were deleted unread, from offset {self._offset}"
        if not self._skip_deleted:
            raise DeliveryError(f"{gap}. To go on without them, use --set skip_deleted=true")
        log.warning("%s", gap)
        self._offset = earliest
        self._consumer.seek(self._part, earliest)

    def _check_partitions(self) -> None:
        """Bytewax fixes the partitions at start-up, and ticks would close without the readings of a new one."""
        if (
            self._assigned.end is None
            and len(self._consumer.partitions_for_topic(self._part.topic)) > self._assigned.siblings
        ):
            raise DeliveryError(f"topic {self._part.topic!r} has gained partitions: start the job again to read them")

    def _status(self) -> Status:
        if self._assigned.end is not None:
            return "ended" if self._offset >= self._assigned.end else "backlog"
        highwater = self._consumer.highwater(self._part)
        return "drained" if highwater is not None and self._offset >= highwater else "backlog"

    def position(self) -> dict[str, Any]:
        if self._group and self._offset != self._committed and time.monotonic() >= self._next_commit:
            self._committed, self._next_commit = self._offset, time.monotonic() + _COMMIT_SECONDS
            self._consumer.commit_async({self._part: OffsetAndMetadata(self._offset, "", -1)})
        return {"offset": self._offset}

    def close(self) -> None:
        if self._group:
            try:
                self._consumer.commit({self._part: OffsetAndMetadata(self._offset, "", -1)}, timeout_ms=3000)
            except KafkaError as error:
                log.warning(
                    "Could not commit %s to group %s, which only lag tools read: %s", self._name, self._group, error
                )
        self._consumer.close(timeout_ms=3000)
