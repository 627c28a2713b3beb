"""Readings and frames in JSON."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder, parse_json
from bytewax_graphcpd.connectors.formats.input_format import PLAIN_FORMAT
from bytewax_graphcpd.connectors.formats.payloads import Fields, as_number, is_telegraf
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch


class _Reading(msgspec.Struct, gc=False):
    vertex: str | int
    time: float | str
    value: float | None


class _Frame(msgspec.Struct, gc=False):
    time: float | str
    values: dict[str, float | None]
    vertex: None = None


_reading_decoder = msgspec.json.Decoder(_Reading)
_USUAL_FIELDS = Fields(PLAIN_FORMAT)
_decode_frame = msgspec.json.Decoder(_Frame).decode


class JsonDecoder(Decoder):
    """Decodes readings in JSON.

    Each record is `{"vertex", "time", "value"}` or `{"time", "values"}`, a list of those, or Telegraf's.
    """

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        with suppress(msgspec.ValidationError):
            return self._as_batch(list(map(_reading_decoder.decode, records)), positions)
        frames = list(map(_decode_frame, records))
        vertices: list[str] = []
        values: list[float | None] = []
        for frame in frames:
            vertices += frame.values
            values += frame.values.values()
        sizes = [len(frame.values) for frame in frames]
        if not all(sizes):
            raise ValueError("a frame is empty")
        stamps = [frame.time for frame in frames]
        return clean_batch(self.partition, self.stamps, self.coded(vertices), stamps, values, positions, sizes)

    def decode_piece(self, text: bytes, first: int) -> tuple[Batch, int]:
        """Decode lines without cutting the text up, if it is plain that each line is one reading."""
        content = np.frombuffer(text, np.uint8)
        ends = np.flatnonzero(content == ord("\n"))
        last = content[ends - 1 - (content[ends - 1] == ord("\r"))]
        if len(ends) and (last == ord("}")).all() and (content[ends[:-1] + 1] == ord("{")).all():
            with suppress(ValueError, RecursionError):
                if len(readings := _reading_decoder.decode_lines(text)) == len(ends):
                    return self._as_batch(readings, first + np.arange(len(ends))), len(ends)
        return super().decode_piece(text, first)

    def _as_batch(self, readings: list[_Reading], positions: Ints) -> Batch:
        vertices = self.coded([reading.vertex for reading in readings])
        stamps, values = [reading.time for reading in readings], [reading.value for reading in readings]
        return clean_batch(self.partition, self.stamps, vertices, stamps, values, positions)

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        match parsed := parse_json(record):
            case {"vertex": str() | int() as vertex, "time": stamp, "value": value} if not isinstance(vertex, bool):
                columns.add(stamp, [(str(vertex), as_number(value))], position, record)
            case {"vertex": float() as vertex, "time": stamp, "value": value} if vertex.is_integer():
                columns.add(stamp, [(str(int(vertex)), as_number(value))], position, record)
            case {"time": stamp, "values": dict() as values} if values:
                columns.add(stamp, zip(values, map(as_number, values.values()), strict=True), position, record)
            case _ if is_telegraf(parsed) or (isinstance(parsed, list) and parsed):
                _USUAL_FIELDS.add(parsed, {}, position, record, columns)
            case _:
                raise ValueError(_what_is_wrong(parsed))


def _what_is_wrong(parsed: Any) -> str:
    if not isinstance(parsed, dict):
        return "not a JSON object"
    for field, detector in {"graph": "graph-stream", "heard_by": "reception"}.items():
        if field in parsed:
            return f"not a reading: records with {field!r} are for --detector {detector}"
    expected = ("time", "values") if "values" in parsed else ("vertex", "time", "value")
    if absent := [name for name in expected if name not in parsed]:
        setting = f"{absent[0].removesuffix('s')}_field"
        return f"no field {absent[0]!r}: if it is among {list(parsed)!r:.120}, give --set {setting}=NAME"
    return "'values' must map one or more vertices to numbers" if "values" in parsed else "'vertex' must be a string"


def encode(record: object) -> bytes:
    """Encode one line of JSON. The standard library's escapes can write any text that a bad record may hold."""
    return json.dumps(record, separators=(",", ":"), allow_nan=False).encode()
