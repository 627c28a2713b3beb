"""Readings from files and standard input."""

import logging
import re
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.connectors import folders, parquet, sorting
from bytewax_graphcpd.connectors.corrections import Corrected
from bytewax_graphcpd.connectors.formats.decoding import record_decoder
from bytewax_graphcpd.connectors.formats.layout import Layout, find_layout
from bytewax_graphcpd.connectors.formats.stacked_tables import as_one_table, other_headers
from bytewax_graphcpd.connectors.formats.text import Text, open_for_reading
from bytewax_graphcpd.connectors.line_readers import FileReader, Pipe, PipeReader, with_line_end
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.settings import parse_settings
from bytewax_graphcpd.inputs.tables.headers import Header, SizeCheck
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.timestamps import likely_date_format

log = logging.getLogger(__name__)

_HEAD, _PROBE, _PROBED_IN_ALL = 2**19, 1024, 2**24
# Of the lines from all through a file, this many bytes go into judging its columns.
_JUDGED = 2**20
_DESCRIBED = 10


class _Sampled(NamedTuple):
    """A file that has been opened, in whatever format."""

    reader: Callable[[dict[str, Any] | None], Reader]
    description: str
    head: Batch
    probes: list[Floats]
    """The times of a few records at places all through it."""
    header: Header | None


@dataclass
class _File:
    """What a look at a file has shown."""

    given: InputFormat
    reader: Callable[[dict[str, Any] | None], Reader]
    description: str
    descending: bool
    unsorted: bool
    label: folders.Label | None = None

    def _labelled(self, position: dict[str, Any] | None) -> Reader:
        return folders.Labelled(self.reader(position), self.label) if self.label else self.reader(position)

    @cached_property
    def _sorted(self) -> Batch:
        return sorting.read_sorted(Corrected(self._labelled(None), self.given, None, self.descending), self.descending)

    def open(self, position: dict[str, Any] | None) -> Reader:
        """Open a reader, sorted or not as it was when the job began."""
        if "sorted" in position if position else self.unsorted:
            return sorting.SortedReader(self._sorted, position)
        return Corrected(self._labelled(position), self.given, position)

    def __str__(self) -> str:
        return self.description + (f"; its path gives the ids {self.label.text!r}" if self.label else "")


class FileSource(ReadingSource):
    """A source of readings in JSON Lines, CSV, Excel or Parquet files, for `detect` and `align`.

    :arg paths: Files, folders or patterns such as `logs/*.csv`. Each file is a partition. "-" is standard input.
    :arg reads: "graphs" for `graph-stream`, "messages" for `reception`, and "binary" to take true and false.
    :arg settings: Those below, for input that does not speak for itself. A list may be text with commas.
    :arg encoding: The code page, such as "cp1252", of a file that is not UTF-8, UTF-16 or UTF-32.
    :arg decimal: The decimal mark, "." or ",", where the numbers leave it open.
    :arg missing: Further words, or numbers such as -9999, that stand for a missing value.
    :arg ignore: Columns, or names in an object of values, that are no sensors.
    :arg modes: Ids or patterns of the drivers whose values are words, or true and false.
    :arg header: The names of the columns, for a table that has no header.
    :arg sheet: The sheet of a workbook, if several have readings. Workbooks need the `excel` extra.
    :arg sort: Whether to sort the file by time first, in memory. The default goes by a sample of it.
    :arg timezone: The zone, such as "Europe/Paris", of dates that have no offset. The default is UTC.
    :arg time_format: "day-first", "month-first", "spreadsheet" or a `strptime` pattern.
    :arg time_field: The column, columns or dotted path of the time. "@row" is a row's place in its table, and
        "@timestamp" is a Kafka record's own.
    :arg vertex_field: The columns or paths whose values, joined by dots, make an id. "@file" is the file's name,
        and "@key" is a Kafka record's key.
    :arg value_field: The columns or paths of the values. With several, each name ends an id.
    :arg where: FIELD=VALUE, or a dict whose values may be lists. Other records are counted as filtered.
    :arg quality: The column or path that marks bad readings, which are then missing. FIELD=MARK says which marks are
        good, and "none" uses every reading. The default goes by the usual names and marks.
    :arg schema_registry: The URL of a Confluent registry, for JSON, or with their extras, Avro or Protobuf.
    :arg protobuf_descriptor: For Protobuf on Kafka with no registry, a file from `protoc --descriptor_set_out`.
    :arg protobuf_message: The name of the records' message. Records that are framed as another are filtered out.
    :arg decoder: A function, "module:function" or "file.py:function", which turns the bytes of a record into a dict, a
        list of them, or None to filter it out.
    """

    def __init__(self, paths: str | Path | Iterable[str | Path], *, reads: str = "readings", **settings: Any) -> None:
        self._has_readings = record_decoder(reads, skip_blank=True) is None
        self._given = parse_settings(InputFormat, settings)
        stated = list(map(str, [paths] if isinstance(paths, str | Path) else paths))
        found = list(dict.fromkeys(file for path in stated for file in folders.files_of(path)))
        names = [name for name in found if folders.passes(name, self._given)]
        if found and not names:
            raise InputError(f"the filter passes none of the input's {len(found):,} files")
        folders.allow_open_files(len(names))
        super().__init__(names, reads=reads)
        self._pipes: dict[str, Pipe] = {}
        self._files: dict[str, _File] = {}
        self._together = set(names).difference(stated)
        self._check_size: SizeCheck | None = None
        self._lock = threading.Lock()
        for name in names:
            stream = sys.stdin.buffer if name == "-" else open_for_reading(name)
            if name == "-" or not stream.seekable():
                self._pipes[name] = Pipe(name, stream, self._given)
            else:
                stream.close()

    def _streams(self, partition: str) -> bool:
        return partition in self._pipes and not self._given.sort

    @property
    def is_at_hand(self) -> bool:
        return not self._pipes

    @property
    def partitions_kept(self) -> list[str]:
        return [name for name, pipe in self._pipes.items() if pipe.kept]

    def limit_sensors(self, check_size: SizeCheck) -> None:
        """Have a table refused by its header alone, if `check_size` refuses so many sensors."""
        self._check_size = check_size

    def describe(self) -> list[str]:
        names = self.list_parts()
        lines = [f"{name}: {'a pipe' if self._streams(name) else self._file(name)}" for name in names[:_DESCRIBED]]
        return lines + ([f"{len(names) - _DESCRIBED:,} more files"] if len(names) > _DESCRIBED else [])

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        if self._streams(partition):
            reader = PipeReader(self._pipes[partition], self._given, self.reads, keep, self._check_size)
            return Corrected(reader, self._given, None)
        return self._file(partition).open(position)

    def _file(self, name: str) -> _File:
        with self._lock:
            if not self._files:
                self._files = self._look_at_files()
            return self._files[name]

    def _look_at_files(self) -> dict[str, _File]:
        """Look at all files at once, since a file's ids depend on whether another has the same."""
        files, glimpses = {}, {}
        for name in filterfalse(self._streams, self.list_parts()):
            is_parquet = name not in self._pipes and self._has_readings and parquet.is_parquet(name)
            sample = self._sample_parquet if is_parquet else self._sample_text
            files[name] = self._judged(name, found := sample(name, folders.for_contents(name, self._given)))
            if len(found.head.values) and (
                len(self.list_parts()) > 1 or re.search("[=@]", f"{name}{self._given.vertex_field}")
            ):
                times, is_wide = (
                    np.concatenate([found.head.times, *found.probes]),
                    bool(found.header and not found.header.vertex),
                )
                glimpses[name] = folders.Glimpse.of(found.head, times, is_wide)
        for name, label in folders.labels_of(glimpses, self._together, self._given).items() if glimpses else ():
            files[name].label = label
        return files

    def _sample_parquet(self, name: str, given: InputFormat) -> _Sampled:
        reader = partial(parquet.ParquetReader, name, binary=self.reads == "binary", given=given)
        with closing(reader(None, check_size=self._check_size)) as first:
            header = first.header
            return _Sampled(partial(reader, header=header), f"Parquet, {header}", first.read(), first.probes(), header)

    def _sample_text(self, name: str, given: InputFormat) -> _Sampled:
        text = self._pipes[name].as_text() if name in self._pipes else Text(name, given.encoding, sheet=given.sheet)
        head, pieces, layout = self._layout(text, given)
        if (
            layout.header
            and layout.place
            and (others := other_headers(text, layout.offset, layout.header, layout.place))
        ):
            text.rewrite("several tables", partial(as_one_table, place=layout.place, others=others))
            head, pieces, layout = self._layout(text, given)
        layout = layout.with_date_order(map(with_line_end, text.chunks(layout.offset, _HEAD)))
        decoder = layout.decoder()
        first = decoder.decode_lines(with_line_end(head[layout.offset :]), layout.lines + 1)[0]
        probes = [decoder.decode_lines(piece, 1)[0].times for piece in pieces]
        description = ", ".join([*text.conversions, layout.description])
        return _Sampled(partial(FileReader, text, layout), description, first, probes, layout.header)

    def _layout(self, text: Text, given: InputFormat) -> tuple[bytes, list[bytes], Layout]:
        """Return a file's first lines, a few lines from each of many places in it, and the layout that they show."""
        # A header may be longer than any fixed size.
        head, pieces = text.lines_at(0, text.line_after(_HEAD) + _PROBE), []
        further = b""
        if len(head) < text.size:
            count = int(np.clip(_PROBED_IN_ALL * head.count(b"\n") // len(head), 8, sorting.PROBES))
            starts = [text.line_after(place) for place in sorting.probe_places(text.size, count)]
            pieces = [with_line_end(text.lines_at(start, _PROBE)) for start in starts]
            # Each line is judged once, and the last ones are where a logger notes that it was stopped.
            reached, later = len(head), []
            for start in [*starts, text.line_after(max(text.size - 2 * _PROBE, 0))]:
                later.append(text.lines_at(start := max(start, reached), 2 * _PROBE))
                reached = start + len(later[-1])
            step = sum(map(len, later)) // _JUDGED + 1
            further = b"".join(map(with_line_end, later[step - 1 :: step])) or b"\n"
        layout = find_layout(text.name, head, given, self.reads, True, further, self._check_size)
        assert layout
        return head, pieces, layout

    def _judged(self, name: str, found: _Sampled) -> _File:
        head, description = found.head, found.description
        descending, unsorted = sorting.is_descending(head), self._given.sort
        if unsorted is None and found.header and not (found.header.roles.has_one_time and found.header.time.columns):
            unsorted = not found.header.roles.has_one_time
        if unsorted is None:
            # Each stream of graphs has an order of its own.
            unsorted = descending or (self.reads != "graphs" and sorting.is_unsorted(head, found.probes))
        if unsorted:
            log.info("%s is read in order of time, which takes memory for all of it", name)
            description += "; sorted by time first"
        names = [found.header.names[column] for column in found.header.time.columns] if found.header else []
        is_named_date = any("date" in name.lower() for name in names)
        if not head.dates and (likely := likely_date_format(np.unique(head.times)[:500], is_named_date)):
            warn_once(
                f"{name}: its times are read as plain numbers. If they are dates, give --set time_format={likely}"
            )
        return _File(self._given, found.reader, description, descending, unsorted)
