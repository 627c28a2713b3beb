"""Readings from files and standard input."""

import logging
import re
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors import parquet, sorting
from bytewax_graphcpd.connectors.corrections import Corrected
from bytewax_graphcpd.connectors.formats.decoding import record_decoder
from bytewax_graphcpd.connectors.formats.input_format import InputFormat
from bytewax_graphcpd.connectors.formats.layout import find_layout
from bytewax_graphcpd.connectors.formats.text import Text, open_for_reading
from bytewax_graphcpd.connectors.line_readers import FileReader, Pipe, PipeReader, with_line_end
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.records.readings import Batch

log = logging.getLogger(__name__)

_HEAD, _PROBE, _PROBED_IN_ALL = 2**19, 1024, 2**24
_RUN_TOGETHER = re.compile(r"(199|20[0-4])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?")


@dataclass
class _File:
    """What a look at a file has shown."""

    given: InputFormat
    reader: Callable[[dict[str, Any] | None], Reader]
    description: str
    descending: bool
    unsorted: bool

    @cached_property
    def _sorted(self) -> Batch:
        return sorting.read_sorted(Corrected(self.reader(None), self.given, None, self.descending), self.descending)

    def open(self, position: dict[str, Any] | None) -> Reader:
        """Open a reader, sorted or not as it was when the job began."""
        if "sorted" in position if position else self.unsorted:
            return sorting.SortedReader(self._sorted, position)
        return Corrected(self.reader(position), self.given, position)


class FileSource(ReadingSource):
    """A source of readings in JSON Lines, CSV or Parquet files, for `detect` and `align`.

    :arg paths: One file or several, each of which is a partition. "-" is standard input.
    :arg reads: "graphs" for `graph-stream`, "messages" for `reception`, and "binary" to take true and false.
    :arg settings: Those below, for input that does not speak for itself. A list may be text with commas.
    :arg encoding: The code page, such as "cp1252", of a file that is not UTF-8, UTF-16 or UTF-32.
    :arg decimal: The decimal mark, "." or ",", where the numbers leave it open.
    :arg missing: Further words, or numbers such as -9999, that stand for a missing value.
    :arg ignore: Columns that are no sensors.
    :arg sort: Whether to sort the file by time first, in memory. The default goes by a sample of it.
    :arg timezone: The zone, such as "Europe/Paris", of dates that have no offset. The default is UTC.
    :arg time_format: "day-first", "month-first", "spreadsheet" or a `strptime` pattern.
    :arg time_field: The column or dotted path of the time. "@timestamp" is a Kafka record's own.
    :arg vertex_field: The columns or paths whose values, joined by dots, make an id. "@key" is a Kafka record's key.
    :arg value_field: The columns or paths of the values. With several, each name ends an id.
    :arg where: FIELD=VALUE, or a dict whose values may be lists. Other records are counted as filtered.
    :arg schema_registry: The URL of a Confluent registry, for Avro. It needs the `avro` extra.
    :arg decoder: A function, "module:function" or "file.py:function", which turns the bytes of a record into a dict, a
        list of them, or None to filter it out.
    """

    def __init__(self, paths: str | Path | Iterable[str | Path], *, reads: str = "readings", **settings: Any) -> None:
        self._has_readings = record_decoder(reads, skip_blank=True) is None
        self._given = parse_settings(InputFormat, settings)
        names = list(dict.fromkeys(map(str, [paths] if isinstance(paths, str | Path) else paths)))
        super().__init__(names, reads=reads)
        self._pipes: dict[str, Pipe] = {}
        self._files: dict[str, _File] = {}
        self._lock = threading.Lock()
        for name in names:
            stream = sys.stdin.buffer if name == "-" else open_for_reading(name)
            if name == "-" or not stream.seekable():
                self._pipes[name] = Pipe(name, stream, self._given.encoding)
            else:
                stream.close()

    def _streams(self, partition: str) -> bool:
        return partition in self._pipes and not self._given.sort

    @property
    def is_at_hand(self) -> bool:
        return not self._pipes

    def describe(self) -> list[str]:
        return [
            f"{name}: {'a pipe' if self._streams(name) else self._file(name).description}" for name in self.list_parts()
        ]

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        if self._streams(partition):
            return Corrected(PipeReader(self._pipes[partition], self._given, self.reads, keep), self._given, None)
        return self._file(partition).open(position)

    def _file(self, name: str) -> _File:
        with self._lock:
            if name not in self._files:
                is_parquet = name not in self._pipes and self._has_readings and parquet.is_parquet(name)
                sample = self._sample_parquet if is_parquet else self._sample_text
                self._files[name] = self._judged(name, *sample(name))
            return self._files[name]

    def _sample_parquet(self, name: str) -> tuple[Callable[..., Reader], str, Batch, list[Floats]]:
        reader = partial(parquet.ParquetReader, name, binary=self.reads == "binary", given=self._given)
        with closing(reader(None)) as first:
            return reader, f"Parquet, {first.header}", first.read(), first.probes()

    def _sample_text(self, name: str) -> tuple[Callable[..., Reader], str, Batch, list[Floats]]:
        text = self._pipes[name].as_text() if name in self._pipes else Text(name, self._given.encoding)
        # A header may be longer than any fixed size.
        head = text.lines_at(0, text.line_after(_HEAD) + _PROBE)
        layout = find_layout(name, head, self._given, self.reads, is_all=True)
        assert layout
        layout = layout.with_date_order(map(with_line_end, text.chunks(layout.offset, _HEAD)))
        decoder, probes = layout.decoder(), []
        first, lines = decoder.decode_lines(with_line_end(head[layout.offset :]), 1)
        if len(head) < text.size:
            count = int(np.clip(_PROBED_IN_ALL * lines // len(head), 8, sorting.PROBES))
            for place in sorting.probe_places(text.size - layout.offset, count):
                sample = text.lines_at(text.line_after(layout.offset + place), _PROBE)
                probes.append(decoder.decode_lines(with_line_end(sample), 1)[0].times)
        return partial(FileReader, text, layout), ", ".join([*text.conversions, layout.description]), first, probes

    def _judged(
        self, name: str, reader: Callable[..., Reader], description: str, head: Batch, probes: list[Floats]
    ) -> _File:
        descending, unsorted = sorting.is_descending(head), self._given.sort
        if unsorted is None:
            # Each stream of graphs has an order of its own.
            unsorted = descending or (self.reads != "graphs" and sorting.is_unsorted(head, probes))
        if unsorted:
            log.info("%s is read in order of time, which takes memory for all of it", name)
            description += "; sorted by time first"
        if not head.dates and (likely := _likely_date_format(np.unique(head.times)[:500])):
            warn_once(
                f"{name}: its times are read as plain numbers. If they are dates, give --set time_format={likely}"
            )
        return _File(self._given, reader, description, descending, unsorted)


def _likely_date_format(times: Floats) -> str | None:
    """Return the `time_format` of dates that these numbers look like."""
    if len(times) < 3:
        return None
    if 32_000 < times[0] < times[-1] < 55_000 and (times % 1).any():
        return "spreadsheet"
    words = [f"{time:.15g}" for time in times.tolist()]
    return "%Y%m%d%H%M%S"[: len(words[0]) - 2] if all(map(_RUN_TOGETHER.fullmatch, words)) else None
