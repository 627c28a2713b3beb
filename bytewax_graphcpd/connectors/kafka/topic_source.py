"""Readings from Kafka topics."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.corrections import Corrected
from bytewax_graphcpd.connectors.formats.compact_frames import TopicDecoder
from bytewax_graphcpd.connectors.formats.decoding import Decoder, record_decoder
from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.connectors.kafka.client import (
    DEFAULT_CLIENT,
    ClientError,
    Consumer,
    Fetched,
    OffsetGoneError,
    client_named,
)
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.core.clock import parse_time
from bytewax_graphcpd.core.errors import DeliveryError, InputError
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.records.readings import Batch, Status

log = logging.getLogger(__name__)

_MOST_RECORDS, _BYTES_AT_ONCE = 20_000, 2**21
_COMMIT_SECONDS = 5
# Asking again at once for records that are on their way would keep the client's own thread from fetching them.
_WAIT_IN_BACKLOG = 0.002


@dataclass(frozen=True)
class _Assignment:
    topic: Topic
    partition: int
    siblings: int
    """How many partitions its topic had at start-up."""
    start: int | None
    """None is the earliest offset that is left."""
    end: int | None
    skip_deleted: bool


class KafkaSource(ReadingSource):
    """A source of the committed readings and frames in Kafka topics, for `detect` and `align`.

    :arg url: One `kafka://HOST:PORT/TOPIC`, or several.
    :arg start: "earliest", "latest", or an ISO 8601 time for the records' own timestamps. A snapshot overrides it.
    :arg until_end: Whether to stop at the offsets that are the end now.
    :arg group: A consumer group to commit offsets to, for lag tools. They are never read back.
    :arg skip_deleted: Whether to go on with a warning, and not fail, when records were deleted unread.
    :arg options: Settings for the client's consumer.
    :arg client: "kafka-python", or "confluent-kafka" from the `fast` extra.
    :arg reads: "graphs" for `graph-stream`, "messages" for `reception`, and "binary" to take true and false.
    :arg settings: Those of `FileSource`, such as `value_field`, `schema_registry` or `decoder`.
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
        client: str = DEFAULT_CLIENT,
        reads: str = "readings",
        **settings: Any,
    ) -> None:
        self._given = given = parse_settings(InputFormat, settings)
        usual = partial(PayloadDecoder, given=given, skip_blank=False) if given.is_mapped else TopicDecoder
        make = record_decoder(reads, skip_blank=False) or usual

        def decoder(partition: str) -> Decoder:
            return make(partition).using(given.stamps(), reads == "binary")

        topics = [Topic.at(each, options) for each in ([url] if isinstance(url, str) else url)]
        self._group, self._topics = group, TopicReaders(topics, decoder, client, start, until_end, skip_deleted)
        super().__init__(self._topics.partitions, is_unbounded=not until_end, reads=reads)

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        return Corrected(self._topics.open(partition, position, None if keep else self._group), self._given, position)


class TopicReaders:
    """Makes a reader for each partition that some topics have now."""

    def __init__(
        self,
        topics: list[Topic],
        decoder: Callable[[str], Decoder],
        client: str,
        start: str = "earliest",
        until_end: bool = False,
        skip_deleted: bool = False,
    ) -> None:
        self._decoder, self._skip_deleted, self._consumer = decoder, skip_deleted, client_named(client)[0]
        if len({topic.name for topic in topics}) < len(topics):
            raise InputError("two input topics have the same name")
        if start not in ("earliest", "latest") and not _is_date(start):
            raise InputError(f"start cannot be {start!r}: give earliest, latest or an ISO 8601 time")
        found = (each for topic in topics for each in self._assign(topic, start, until_end))
        self._assignments = {f"{each.topic.name}/{each.partition}": each for each in found}
        self.partitions = list(self._assignments)

    def _assign(self, topic: Topic, start: str, until_end: bool) -> Iterable[_Assignment]:
        with closing(self._consumer(topic, None)) as consumer:
            if not (count := consumer.partitions()):
                raise topic.missing()
            for partition in range(count):
                end = consumer.end(partition)
                since = consumer.first_since(partition, int(parse_time(start)[0] * 1000)) if _is_date(start) else None
                first = None if start == "earliest" else end if since is None else since
                yield _Assignment(topic, partition, count, first, end if until_end else None, self._skip_deleted)

    def open(self, partition: str, position: dict[str, Any] | None, group: str | None) -> Reader:
        """Return a reader at `position`, or at the start."""
        assigned = self._assignments[partition]
        assigned = replace(assigned, start=position["offset"]) if position else assigned
        return _KafkaReader(self._consumer(assigned.topic, group), self._decoder(partition), assigned, group)


def _is_date(text: str) -> bool:
    try:
        return parse_time(text)[1]
    except InputError:
        return False


class _KafkaReader(Reader):
    def __init__(self, consumer: Consumer, decoder: Decoder, assigned: _Assignment, group: str | None) -> None:
        self._consumer, self._decoder, self._name, self._assigned = consumer, decoder, decoder.partition, assigned
        self._group = group
        self.stamps, consumer.wants_envelopes = decoder.stamps, decoder.needs_envelopes
        self._offset = consumer.earliest(assigned.partition) if assigned.start is None else assigned.start
        consumer.seek(assigned.partition, self._offset)
        self._committed, self._next_commit = -1, 0.0
        self._drained, self._most = False, 8

    def read(self) -> Batch:
        fetched = None if self._status() == "ended" else self._poll()
        if fetched is None:
            return Batch(self._name, status=self._status())
        end, records = self._assigned.end, fetched.values
        self._offset, self._drained = max(self._offset, fetched.position), fetched.drained
        if end is None and self._consumer.partitions() > self._assigned.siblings:
            # Bytewax fixes the partitions at start-up, and ticks would close without the readings of a new one.
            topic = self._assigned.topic.name
            raise DeliveryError(f"topic {topic!r} has gained partitions: start the job again to read them")
        if end is not None and self._offset > end:
            self._offset, records = end, records[: np.searchsorted(fetched.offsets, end)]
        if not all(records):
            # A tombstone holds no reading, so it is reported like any other such record.
            records = [b"null" if record is None else record for record in records]
        if sample := records[:: 1 + len(records) // 8]:
            size = 1 + sum(len(record or b"") for record in sample) // len(sample)
            self._most = min(_BYTES_AT_ONCE // size + 1, _MOST_RECORDS)
        if fetched.envelopes:
            dated = (
                (key, datetime.fromtimestamp(ms / 1000, UTC) if 0 <= ms < 2**47 else None)
                for key, ms in fetched.envelopes
            )
            self._decoder.envelopes = dict(zip(fetched.offsets.tolist(), dated, strict=True))
        batch = self._decoder.decode(records, fetched.offsets[: len(records)])  # type: ignore[arg-type]
        batch.status = self._status()
        return batch

    def _poll(self) -> Fetched | None:
        try:
            try:
                return self._consumer.poll(self._most, 0 if self._drained else _WAIT_IN_BACKLOG)
            except OffsetGoneError:
                self._cross_deleted_records()
                return None
        except ClientError as error:
            raise DeliveryError(f"cannot read {self._name} at offset {self._offset}: {error}") from error

    def _cross_deleted_records(self) -> None:
        earliest = self._consumer.earliest(self._assigned.partition)
        if earliest <= self._offset:
            raise DeliveryError(f"{self._name} no longer reaches offset {self._offset}: was the topic made anew?")
        gap = f"{earliest - self._offset:,} records of {self._name} were deleted unread, from offset {self._offset}"
        if not self._assigned.skip_deleted:
            raise DeliveryError(f"{gap}. To go on without them, use --set skip_deleted=true")
        log.warning("%s", gap)
        self._offset = earliest
        self._consumer.seek(self._assigned.partition, earliest)

    def _status(self) -> Status:
        if self._assigned.end is not None:
            return "ended" if self._offset >= self._assigned.end else "backlog"
        return "drained" if self._drained else "backlog"

    def position(self) -> dict[str, Any]:
        if self._offset != self._committed and time.monotonic() >= self._next_commit:
            self._committed, self._next_commit = self._offset, time.monotonic() + _COMMIT_SECONDS
            self._commit(wait=False)
        return {"offset": self._offset}

    def _commit(self, wait: bool) -> None:
        try:
            if self._group:
                self._consumer.commit(self._offset, wait)
        except ClientError as error:
            log.warning(
                "Could not commit %s to group %s, which only lag tools read: %s", self._name, self._group, error
            )

    def close(self) -> None:
        self._commit(wait=True)
        self._consumer.close()
