"""Reads lines of records from a file or from a pipe."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.layout import Layout, find_layout
from bytewax_graphcpd.connectors.formats.text import (
    LONGEST_LINE,
    Text,
    check_is_text,
    needs_conversion,
    spooled,
    too_long,
)
from bytewax_graphcpd.connectors.portable import PipeTap
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.headers import SizeCheck
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.records.readings import Batch

_CHUNK = 2**22


def with_line_end(text: bytes) -> bytes:
    """Return the text with a newline at its end, unless it is empty."""
    return text if not text or text.endswith(b"\n") else text + b"\n"


class FileReader(Reader):
    """Reads a file from a saved position."""

    def __init__(self, text: Text, layout: Layout, position: dict[str, Any] | None) -> None:
        self._text, self._decoder = text, layout.decoder()
        self.stamps = self._decoder.stamps
        self._bytes, self._lines = layout.offset, layout.lines
        if position and position["bytes"] > text.size:
            raise InputError(f"{text.name} is shorter than when the job last read it")
        if position and position["bytes"] > layout.offset:
            self._bytes, self._lines = position["bytes"], position["lines"]

    def read(self) -> Batch:
        chunk = self._text.lines_at(self._bytes, _CHUNK)
        batch, count = self._decoder.decode_lines(with_line_end(chunk), self._lines + 1)
        self._bytes, self._lines = self._bytes + len(chunk), self._lines + count
        return replace(batch, status="backlog" if chunk else "ended")

    def position(self) -> dict[str, Any]:
        return {"bytes": self._bytes, "lines": self._lines}


class Pipe:
    """A stream that can be read only once, so what training took is kept for the dataflow."""

    def __init__(self, name: str, stream: BinaryIO, given: InputFormat) -> None:
        self.name, self._tap, self._encoding, self._sheet = name, PipeTap(stream), given.encoding, given.sheet
        self.kept: deque[bytes] = deque()
        self._unfinished, self._has_begun = b"", False
        self._converted: Iterator[bytes] | None = None

    def as_text(self) -> Text:
        """Read all of it, waiting until it has ended."""
        return Text(self.name, self._encoding, spooled(chain([self._unfinished], self._tap.rest())), self._sheet)

    def read(self) -> bytes | None:
        """Read whole lines that are ready: None if there are none yet, and empty at the end."""
        if self._converted:
            return with_line_end(next(self._converted, b""))
        if (chunk := self._tap.ready(_CHUNK)) is None:
            return None
        self._unfinished += chunk
        if not self._has_begun and needs_conversion(self._unfinished):
            self._converted = self.as_text().chunks(0, _CHUNK)
            return self.read()
        end = self._unfinished.rfind(b"\n") + 1 if chunk else len(self._unfinished)
        if len(self._unfinished) - end > LONGEST_LINE:
            raise too_long(self.name)
        if chunk and not end:
            return None
        lines, self._unfinished = with_line_end(self._unfinished[:end]), self._unfinished[end:]
        if not self._has_begun:
            check_is_text(self.name, lines)
        self._has_begun = True
        return lines.decode(self._encoding, "replace").encode() if self._encoding else lines


class PipeReader(Reader):
    """Reads a pipe.

    Its layout, and the order of day and month, can come only from the first lines.
    """

    def __init__(self, pipe: Pipe, given: InputFormat, reads: str, keep: bool, check_size: SizeCheck | None) -> None:
        self._pipe, self._given, self._reads, self._keep = pipe, given, reads, keep
        self._check_size = check_size
        self._again = pipe.kept.copy() if keep else pipe.kept
        self._decoder: Decoder | None = None
        self._head, self._lines = b"", 0

    def _next_chunk(self) -> bytes | None:
        if self._again:
            return self._again.popleft()
        chunk = self._pipe.read()
        if self._keep and chunk is not None:
            self._pipe.kept.append(chunk)
        return chunk

    def read(self) -> Batch:
        if (chunk := self._next_chunk()) is None:
            return Batch(self._pipe.name, status="drained")
        lines = chunk
        if not self._decoder:
            self._head += chunk
            layout = find_layout(
                self._pipe.name, self._head, self._given, self._reads, not chunk, check_size=self._check_size
            )
            if not layout:
                return Batch(self._pipe.name, status="backlog")
            lines, self._head, self._lines = self._head[layout.offset :], b"", layout.lines
            self._decoder = layout.with_date_order([lines]).decoder()
            self.stamps = self._decoder.stamps
        batch, count = self._decoder.decode_lines(lines, self._lines + 1)
        self._lines += count
        return replace(batch, status="backlog" if chunk else "ended")

    def position(self) -> dict[str, Any]:
        return {"lines": self._lines}
