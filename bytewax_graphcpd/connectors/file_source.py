"""Readings from files and standard input."""

import codecs
import os
import select
import sys
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bytewax_graphcpd.alignment.readings import Batch
from bytewax_graphcpd.arrays import Ints
from bytewax_graphcpd.connectors import parquet
from bytewax_graphcpd.connectors.csv_records import CsvDecoder
from bytewax_graphcpd.connectors.decoding import Decoder, record_decoder
from bytewax_graphcpd.connectors.json_records import JsonDecoder
from bytewax_graphcpd.connectors.source import Reader, ReadingSource
from bytewax_graphcpd.errors import InputError

_CHUNK = 2**22
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def open_for_reading(path: str | Path) -> BinaryIO:
    """Open a user's file, or say why not."""
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


class _Pipe:
    """A stream that can be read only once, so what training took is kept for the dataflow."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.kept: deque[bytes] = deque()

    def read(self) -> bytes | None:
        """What is ready: None if nothing is yet, and empty at the end."""
        chunk = b""
        while len(chunk) < _CHUNK and select.select([self.stream], [], [], 0.002 if chunk else 0)[0]:
            if not (more := os.read(self.stream.fileno(), _CHUNK)):
                return chunk
            chunk += more
        return chunk or None


class _LineReader(Reader):
    """Cuts chunks of bytes into lines, and decodes them as the file's first lines suggest."""

    def __init__(self, name: str, reads: str) -> None:
        self._name, self._reads = name, reads
        self._decoder: Decoder | None = None
        self._unfinished = b""
        self._lines = self._bytes = 0

    def _next_chunk(self) -> bytes | None:
        raise NotImplementedError

    def read(self) -> Batch:
        chunk = self._next_chunk()
        if chunk is None:
            return Batch(self._name, status="drained")
        text = self._unfinished + chunk
        whole = text.rfind(b"\n") + 1 if chunk else len(text)
        text, self._unfinished, first = text[:whole], text[whole:], self._lines + 1
        self._bytes += whole
        text += b"\n" if text and not chunk else b""
        if self._decoder:
            batch, count = self._decoder.decode_lines(text, first)
        else:
            lines = text.split(b"\n")[:-1]
            count, numbers = len(lines), first + np.arange(len(lines))
            header = self._choose_decoder(lines, numbers)
            if self._decoder:
                self._decoder.binary = self._reads == "binary"
            batch = self._decoder.decode(lines[header:], numbers[header:]) if self._decoder else Batch(self._name)
        self._lines += count
        batch.status = "backlog" if chunk else "ended"
        return batch

    def _choose_decoder(self, lines: list[bytes], numbers: Ints) -> int:
        """Returns how many lines were header."""
        if lines:
            lines[0] = lines[0].removeprefix(codecs.BOM_UTF8)
        first = next((row for row, line in enumerate(lines) if line.strip()), None)
        if first is None:
            return 0
        if b"\0" in lines[first] or lines[first].startswith(b"\x1f\x8b"):
            raise InputError(f"{self._name} is compressed, UTF-16 or binary: save it as plain UTF-8 text")
        if records := record_decoder(self._reads, skip_blank=True):
            self._decoder = records(self._name)
            return 0
        suffix = Path(self._name).suffix.lower()
        has_objects = any(line.lstrip().startswith(b"{") for line in lines[first : first + 10])
        if suffix in _JSON_SUFFIXES or lines[first].lstrip().startswith(b"{") or (has_objects and suffix != ".csv"):
            self._decoder = JsonDecoder(self._name)
            return 0
        self._decoder = CsvDecoder(self._name, lines[first], int(numbers[first]))
        return first + 1

    def position(self) -> dict[str, Any]:
        return {"bytes": self._bytes, "lines": self._lines}


class _FileReader(_LineReader):
    def __init__(self, name: str, reads: str, position: dict[str, Any] | None) -> None:
        super().__init__(name, reads)
        self._file = open_for_reading(name)
        if position:
            if position["bytes"] > os.fstat(self._file.fileno()).st_size:
                raise InputError(f"{name} is shorter than when the job last read it")
            # The format, and a CSV's header, are at the top.
            while not self._decoder and self._bytes < position["bytes"]:
                self.read()
            self._bytes, self._lines, self._unfinished = position["bytes"], position["lines"], b""
            self._file.seek(self._bytes)

    def _next_chunk(self) -> bytes:
        # Ending at the end of a line spares copying the chunk to cut it there.
        start = self._file.tell()
        self._file.seek(start + _CHUNK)
        size = _CHUNK + len(self._file.readline())
        self._file.seek(start)
        return self._file.read(size)

    def close(self) -> None:
        self._file.close()


class _PipeReader(_LineReader):
    def __init__(self, name: str, reads: str, pipe: _Pipe, keep: bool) -> None:
        super().__init__(name, reads)
        self._pipe, self._keep = pipe, keep
        self._again = pipe.kept.copy() if keep else pipe.kept

    def _next_chunk(self) -> bytes | None:
        if self._again:
            return self._again.popleft()
        chunk = self._pipe.read()
        if self._keep and chunk is not None:
            self._pipe.kept.append(chunk)
        return chunk

    def close(self) -> None:
        """The pipe stays open for the next reader."""


class FileSource(ReadingSource):
    """Readings from JSON Lines, CSV or Parquet files, each a partition. "-" is standard input.

    :arg reads: "graphs" for `graph-stream`, "messages" for `reception`, and "binary" to take true and false.
    """

    def __init__(self, paths: str | Path | Iterable[str | Path], *, reads: str = "readings") -> None:
        self._has_readings = record_decoder(reads, skip_blank=True) is None
        names = list(dict.fromkeys(map(str, [paths] if isinstance(paths, str | Path) else paths)))
        super().__init__(names, reads=reads)
        self._pipes: dict[str, _Pipe] = {}
        for name in names:
            stream = sys.stdin.buffer if name == "-" else open_for_reading(name)
            if name == "-" or not stream.seekable():
                self._pipes[name] = _Pipe(stream)
            else:
                stream.close()

    def _open(self, partition: str, position: dict[str, Any] | None, keep: bool) -> Reader:
        if partition in self._pipes:
            return _PipeReader(partition, self.reads, self._pipes[partition], keep)
        with open_for_reading(partition) as file:
            is_parquet = file.read(len(parquet.MAGIC)) == parquet.MAGIC
        if is_parquet and self._has_readings:
            return parquet.ParquetReader(partition, position, self.reads == "binary")
        return _FileReader(partition, self.reads, position)
