"""Changes of a live graph, from a file or a topic."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.decoding import RecordDecoder
from bytewax_graphcpd.connectors.formats.table import Table
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT
from bytewax_graphcpd.connectors.kafka.topic import Topic, is_kafka
from bytewax_graphcpd.connectors.kafka.topic_readers import TopicReaders
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.whole_records import add_change


class TopologySource(ReadingSource):
    """A source of changes to the graph, from their start, for the `topology` of `detect`.

    :arg address: A file of JSON Lines or CSV, or `kafka://HOST:PORT/TOPIC`.
    :arg until_end: Whether to stop at the present end. Otherwise a file, too, is watched for further lines.
    :arg options: For a topic, settings for the client's consumer.
    :arg client: "kafka-python", "confluent-kafka", or "auto" for the latter where it can serve.
    :arg skip_deleted: For a topic, as for `KafkaSource`.
    """

    def __init__(
        self,
        address: str | Path,
        *,
        until_end: bool = False,
        options: Mapping[str, Any] | None = None,
        client: str = DEFAULT_CLIENT,
        skip_deleted: bool = False,
    ) -> None:
        self._topic = None
        if is_kafka(address):
            decoder = partial(RecordDecoder, add=add_change, skip_blank=False)
            topics = [Topic.at(str(address), options)]
            self._topic = TopicReaders(topics, decoder, client, until_end=until_end, skip_deleted=skip_deleted)
        else:
            _read_changes(str(address), finished=until_end)
        super().__init__(self._topic.partitions if self._topic else [str(address)], is_unbounded=not until_end)

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        if self._topic:
            return self._topic.open(partition, position, group=None)
        return WatchedFile(partition, position, self.is_unbounded)


def _read_changes(path: str, finished: bool) -> list[tuple[int, Any]]:
    """Return each record with its line.

    Unless the file is `finished`, a last line without its end may be half written.
    """
    text = read_text(path)
    if not text.strip() or text.lstrip().startswith("{"):
        return json_lines(text, finished)
    table = Table(path, ("time", "action"), text=text if finished or "\n" not in text else text[: text.rfind("\n")])
    if not {"time", "action"} <= set(table.header):
        raise table.wrong_header("time, action, and any of vertex, source, target and weight")
    for name in ("vertex", "source", "target"):
        table.column(name)
    return [(table.line, {name: cell for name, cell in zip(table.header, row, strict=False) if cell}) for row in table]


def json_lines(text: str, finished: bool) -> list[tuple[int, Any]]:
    """Return each line's number and its JSON, or its text if it has none. See `_read_changes` for `finished`."""
    *lines, last = text.split("\n")
    if finished or isinstance(_parsed(last), dict):
        lines.append(last)
    return [(number, _parsed(line)) for number, line in enumerate(lines, 1) if line.strip()]


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return line.strip()


class WatchedFile(Reader):
    """Reads the whole file again whenever it changes, since editors replace a file and do not append to it."""

    def __init__(self, name: str, position: dict[str, Any] | None, is_unbounded: bool) -> None:
        self._name, self._is_unbounded = name, is_unbounded
        self._count: int = position["records"] if position else 0
        self._digest: str = position["digest"] if position else digest()
        self._version: object = None

    def read(self) -> Batch:
        columns = Columns(self._name)
        if self._has_changed():
            self._read_into(columns)
        return replace(columns.batch(), status="drained" if self._is_unbounded else "ended")

    def _read_into(self, columns: Columns) -> None:
        if records := _read_changes(self._name, finished=not self._is_unbounded):
            if digest(*(record for _, record in records[: self._count])) != self._digest:
                raise InputError(f"{self._name} no longer begins with the changes already read: only add to its end")
            for line, record in records[self._count :]:
                add_change(record, line, columns)
            self._count, self._digest = len(records), digest(*(record for _, record in records))

    def _has_changed(self) -> bool:
        try:
            found = Path(self._name).stat()
        except FileNotFoundError:
            return False  # It is being replaced.
        before, self._version = self._version, (found.st_ino, found.st_size, found.st_mtime_ns)
        return before != self._version

    def position(self) -> dict[str, Any]:
        return {"records": self._count, "digest": self._digest}
