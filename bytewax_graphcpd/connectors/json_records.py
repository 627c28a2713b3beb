"""Readings and frames in JSON."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from bytewax_graphcpd.alignment.columns import Columns, clean_batch
from bytewax_graphcpd.alignment.readings import Batch
from bytewax_graphcpd.arrays import Ints
from bytewax_graphcpd.connectors.decoding import Decoder


class _Reading(msgspec.Struct, gc=False):
    vertex: str | int
    time: float | str
    value: float | None


class _Frame(msgspec.Struct, gc=False):
    time: float | str
    values: dict[str, float | None]
    vertex: None = None


_decode_reading = msgspec.json.Decoder(_Reading).decode
_decode_frame = msgspec.json.Decoder(_Frame).decode


class JsonDecoder(Decoder):
    """Each record is `{"vertex", "time", "value"}` or `{"time", "values"}`. Other fields are ignored."""

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        with suppress(msgspec.ValidationError):
            readings = list(map(_decode_reading, records))
            vertices = [str(reading.vertex) for reading in readings]
            stamps, values = [reading.time for reading in readings], [reading.value for reading in readings]
            return clean_batch(self.partition, vertices, stamps, values, positions)
        frames = list(map(_decode_frame, records))
        vertices, values = [], []
        for frame in frames:
            vertices += frame.values
            values += frame.values.values()
        sizes = [len(frame.values) for frame in frames]
        if not all(sizes):
            raise ValueError("a frame is empty")
        return clean_batch(self.partition, vertices, [frame.time for frame in frames], values, positions, sizes)

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        try:
            # Unlike msgspec, this reads NaN and Infinity, which deserve a reason of their own.
            parsed = json.loads(record.decode("utf-8-sig"))
        except (ValueError, RecursionError) as error:
            columns.reject("malformed", f"not JSON: {error}", position, record)
            return
        match parsed:
            case {"vertex": str() | int() as vertex, "time": stamp, "value": value} if not isinstance(vertex, bool):
                columns.add(stamp, {str(vertex): value}, position, record)
            case {"time": stamp, "values": dict() as values} if values:
                columns.add(stamp, values, position, record)
            case _:
                columns.reject("malformed", _what_is_wrong(parsed), position, record)


def _what_is_wrong(parsed: Any) -> str:
    if not isinstance(parsed, dict):
        return "not a JSON object"
    expected = ("time", "values") if "values" in parsed else ("vertex", "time", "value")
    if absent := [name for name in expected if name not in parsed]:
        return f"no field {absent[0]!r}"
    return "'values' must map one or more vertices to numbers" if "values" in parsed else "'vertex' must be a string"


def encode(record: object) -> bytes:
    """One line of JSON. The standard library's escapes can write any text that a bad record may hold."""
    return json.dumps(record, separators=(",", ":"), allow_nan=False).encode()
