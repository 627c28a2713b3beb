"""Sends a file's readings to a topic."""

import json
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from bytewax_graphcpd.connectors import FileSource, KafkaSource
from bytewax_graphcpd.connectors.formats.compact_frames import encode_compact
from bytewax_graphcpd.connectors.formats.text import Text
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.connectors.kafka.topic_sink import TopicWriter
from bytewax_graphcpd.connectors.parquet import is_parquet
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.core.arrays import run_starts
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.records.columns import as_floats
from bytewax_graphcpd.records.readings import Batch, reading_record

# Keeps a frame well under Kafka's default limit of 1 MB a record.
_FRAME_READINGS = 5000

Shape: TypeAlias = Literal["readings", "frames", "compact"]


def open_file(path: str, binary: bool, settings: dict[str, str]) -> FileSource:
    """Open a file of any kind of record. True and false become 1 and 0 only with `binary`."""
    reads = "readings" if "sheet" in settings else _kind_of_record(path)
    return FileSource(path, reads="binary" if binary and reads == "readings" else reads, **settings)


def replay_file(
    source: FileSource,
    topic: Topic,
    summary: Summary,
    shape: Shape,
    rate: float | None,
    partitions: int | None,
    resume: bool = False,
) -> None:
    """Send a file's records to a topic. Readings are keyed by vertex, and `rate` is in timestamps a second.

    With `resume`, readings that the topic has already count as filtered.
    """
    if resume and source.reads not in ("readings", "binary"):
        raise InputError(f"--resume is for readings, and the file has {source.reads}")
    if partitions:
        from bytewax_graphcpd.connectors.kafka.kafka_python import create_topic  # Slow to import.

        create_topic(topic, partitions)
    sent = _AlreadySent(topic) if resume else None
    started, sent_times = time.monotonic(), 0
    with closing(TopicWriter(topic)) as writer, read_through(source, keep=False) as batches:
        for whole in filter(None, batches):
            batch = sent.removed_from(whole) if sent else whole
            moments = list(_whole_records(batch, source.reads) if batch.records else _moments(batch, shape))
            if rate:
                for records in moments:
                    time.sleep(max(0, started + sent_times / rate - time.monotonic()))
                    writer.write_batch(records)
                    sent_times += 1
            else:
                writer.write_batch([record for records in moments for record in records])
            summary.count(batch)


class _AlreadySent:
    """What an earlier replay left in a topic: each vertex's first readings, since a key keeps them in order."""

    def __init__(self, topic: Topic) -> None:
        self._counts: Counter[str] = Counter()
        self._latest: dict[str, float] = {}
        source = KafkaSource(f"kafka://{topic.brokers}/{topic.name}", until_end=True, options=topic.options)
        with read_through(source, keep=False) as batches:
            for batch in filter(None, batches):
                self._counts.update(batch.vertices)
                for vertex, moment in zip(batch.vertices, batch.times.tolist(), strict=True):
                    self._latest[vertex] = max(moment, self._latest.get(vertex, -math.inf))

    def removed_from(self, batch: Batch) -> Batch:
        """Return the rest of the file's next batch. A reading later than all of its vertex's is always new."""
        new = np.ones(len(batch.times), dtype=bool)
        for row, (vertex, moment) in enumerate(zip(batch.vertices, batch.times.tolist(), strict=True)):
            if self._counts[vertex] and moment <= self._latest[vertex]:
                self._counts[vertex] -= 1
                new[row] = False
        return replace(
            batch,
            vertices=list(compress(batch.vertices, new)),
            times=batch.times[new],
            values=batch.values[new],
            positions=batch.positions[new],
            filtered=batch.filtered + int((~new).sum()),
        )


def _kind_of_record(path: str) -> str:
    """Tell what a regular file holds by its first record. Anything else could not be read a second time."""
    if Path(path).is_file() and not is_parquet(path):
        start = Text(path).bytes_at(0, 2**20).lstrip(b"\xef\xbb\xbf \r\n").partition(b"\n")[0]
        for field, reads in {b'"heard_by"': "messages", b'"nodes"': "graphs"}.items():
            if start.startswith(b"{") and field in start and b'"value' not in start.partition(field)[0]:
                return reads
    return "readings"


def _whole_records(batch: Batch, reads: str) -> Iterator[list[tuple[str | None, Any]]]:
    """Yield graphs or messages to send. Graphs are keyed by stream, which keeps each in order."""
    for time_, (identity, content) in zip(batch.times.tolist(), batch.records, strict=True):
        stamp = {"time": format_time(time_, batch.dates)}
        if reads == "graphs":
            yield [(content[0], stamp | {"stream": content[0], "graph": json.loads(content[1])})]
        else:
            yield [(None, stamp | {"heard_by": content} | ({"id": identity} if identity else {}))]


def _moments(batch: Batch, shape: Shape) -> Iterator[list[tuple[str | None, Any]]]:
    """Yield the keyed records of each run of readings that share a time."""
    columns = zip(batch.vertices, batch.times.tolist(), batch.values.tolist(), strict=True)
    readings = [reading_record(*reading, batch.dates) for reading in columns]
    starts = run_starts(batch.times).tolist()
    for start, stop in zip(starts, [*starts[1:], len(readings)], strict=False):
        moment = readings[start:stop]
        yield [(str(each["vertex"]), each) for each in moment] if shape == "readings" else _frames(moment, shape)


def _frames(readings: list[dict[str, Any]], shape: Shape) -> list[tuple[str | None, Any]]:
    parts: list[dict[str, Any]] = [{}]
    for reading in readings:
        if reading["vertex"] in parts[-1] or len(parts[-1]) == _FRAME_READINGS:
            parts.append({})
        parts[-1][reading["vertex"]] = reading["value"]
    stamp = readings[0]["time"]
    frames = (
        encode_compact(stamp, list(part), as_floats(list(part.values())))
        if shape == "compact"
        else {"time": stamp, "values": part}
        for part in parts
    )
    return [(f"frame-{number}", frame) for number, frame in enumerate(frames)]
