"""Controls, from a file or a topic."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.decoding import RecordDecoder
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT
from bytewax_graphcpd.connectors.kafka.topic import Topic, is_kafka
from bytewax_graphcpd.connectors.kafka.topic_readers import TopicReaders
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.connectors.topology_source import WatchedFile, json_lines
from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.controls import add_control, as_text
from bytewax_graphcpd.records.readings import Batch


class ControlSource(ReadingSource):
    """A source of controls, from their start, for the `controls` of `detect`.

    :arg address: A file of JSON Lines, which need not exist yet, or `kafka://HOST:PORT/TOPIC`.
    :arg until_end: Whether to stop at the present end. Otherwise a file, too, is watched for further lines.
    :arg timezone: The zone of dates without an offset. The default is UTC.
    :arg options: For a topic, settings for the client's consumer.
    :arg client: "kafka-python", "confluent-kafka", or "auto" for the latter where it can serve.
    """

    def __init__(
        self,
        address: str | Path,
        *,
        until_end: bool = False,
        timezone: str | None = None,
        options: Mapping[str, Any] | None = None,
        client: str = DEFAULT_CLIENT,
    ) -> None:
        self._topic, self._add = None, partial(add_control, timezone)
        if is_kafka(address):
            topics, decoder = [Topic.at(str(address), options)], partial(_ControlDecoder, add=self._add)
            # Controls that a topic no longer keeps were applied long ago, or are too old to apply.
            self._topic = TopicReaders(topics, decoder, client, until_end=until_end, skip_deleted=True)
        elif Path(address).is_dir() or not Path(address).parent.is_dir():
            raise InputError(f"control cannot be {address}: give a file in a folder that exists, or a topic")
        self._leader: ReadingSource | None = None
        super().__init__(self._topic.partitions if self._topic else [str(address)], is_unbounded=not until_end)

    def end_with(self, leader: ReadingSource) -> None:
        """End when another source of this process does, such as a pipe."""
        self._leader = leader

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        reader = (
            self._topic.open(partition, position, group=None)
            if self._topic
            else _ControlFile(partition, position, self.is_unbounded, self._add)
        )
        return _Following(reader, self._leader) if self._leader else reader


class _ControlDecoder(RecordDecoder):
    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        """Leave it to `add` to refuse what is not JSON, so that it has the reason of a control."""
        for _, parsed in json_lines(record.decode(errors="replace").replace("\n", " "), finished=True):
            self._add(parsed, position, columns)


class _ControlFile(WatchedFile):
    """Takes each record once, wherever an edit has moved it to. Deleting one does not undo it."""

    def __init__(
        self, name: str, position: dict[str, Any] | None, is_unbounded: bool, add: Callable[[Any, int, Columns], None]
    ) -> None:
        super().__init__(name, None, is_unbounded)
        self._add, self._seen = add, Counter[str](position["seen"] if position else {})

    def _read_into(self, columns: Columns) -> None:
        now = Counter[str]()
        for line, record in json_lines(read_text(self._name), finished=not self._is_unbounded):
            now[key := digest(as_text(record))] += 1
            if now[key] > self._seen[key]:
                self._add(record, line, columns)
        # An editor may empty the file for a moment.
        self._seen |= now

    def position(self) -> dict[str, Any]:
        return {"seen": dict(self._seen)}


class _Following(Reader):
    def __init__(self, reader: Reader, leader: ReadingSource) -> None:
        self._reader, self._leader = reader, leader

    def read(self) -> Batch:
        batch = self._reader.read()
        return replace(batch, status="ended") if batch.status == "drained" and self._leader.has_ended else batch

    def position(self) -> dict[str, Any]:
        return self._reader.position()

    def close(self) -> None:
        self._reader.close()
