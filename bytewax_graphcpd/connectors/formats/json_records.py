"""Readings and frames in JSON."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from bytewax_graphcpd.connectors.formats.decoding import parse_json
from bytewax_graphcpd.connectors.formats.fields import Plan, as_number, is_telegraf
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch


class _Reading(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    vertex: str | int
    time: float | str
    value: float | None


class _Frame(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    time: float | str
    values: dict[str, float | None]


_reading_decoder = msgspec.json.Decoder(_Reading)
_decode_frame = msgspec.json.Decoder(_Frame).decode


class JsonDecoder(PayloadDecoder):
    """Decodes readings in JSON.

    Each record is `{"vertex", "time", "value"}` or `{"time", "values"}`, a list of those, Telegraf's or Prometheus's.
    """

    def __init__(self, partition: str, skip_blank: bool = True, given: InputFormat = PLAIN_FORMAT) -> None:
        """Take settings that state no paths."""
        super().__init__(partition, given, skip_blank)

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        if self._is_line_protocol(records[0]) or self._fields.ignored:
            return super().decode_clean(records, positions)
        with suppress(msgspec.ValidationError):
            return self._as_batch(list(map(_reading_decoder.decode, records)), positions)
        try:
            frames = list(map(_decode_frame, records))
        except msgspec.ValidationError:
            self._check_is_payload(records[0])
            return super().decode_clean(records, positions)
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

    def _decode_objects(self, text: bytes, positions: Ints) -> Batch:
        try:
            readings = _reading_decoder.decode_lines(text)
        except msgspec.ValidationError:
            self._check_is_payload(text[: text.index(b"\n")])
            return super()._decode_objects(text, positions)
        if len(readings) != len(positions):
            raise ValueError("a line is not one reading")
        return self._as_batch(readings, positions)

    def _check_is_payload(self, record: bytes) -> None:
        """Raise ValueError unless a record is read as any payload is."""
        if not _is_payload(parse_json(record)):
            raise ValueError("it is no payload")

    def _plan(self, parsed: dict[str, Any]) -> Plan:
        kinds = "vertex" in parsed, "values" in parsed, is_telegraf(parsed)
        if sum(kinds) != 1:
            raise ValueError("its values decide which kind of record it is")
        return super()._plan(parsed)

    def _as_batch(self, readings: list[_Reading], positions: Ints) -> Batch:
        vertices = self.coded([reading.vertex for reading in readings])
        stamps, values = [reading.time for reading in readings], [reading.value for reading in readings]
        return clean_batch(self.partition, self.stamps, vertices, stamps, values, positions)

    def _add(self, parsed: Any, record: bytes, position: int, columns: Columns) -> None:
        match parsed:
            case _ if _is_payload(parsed):
                super()._add(parsed, record, position, columns)
            case {"vertex": str() | int() as vertex, "time": stamp, "value": value} if not isinstance(vertex, bool):
                columns.add(stamp, [(str(vertex), as_number(value))], position, record)
            case {"vertex": float() as vertex, "time": stamp, "value": value} if vertex.is_integer():
                columns.add(stamp, [(str(int(vertex)), as_number(value))], position, record)
            case {"time": stamp, "values": dict() as values} if values:
                own = [(name, as_number(each)) for name, each in values.items()]
                own = [each for each in own if not self._fields.is_ignored(each[0], "values")]
                columns.add(stamp, self._fields.of_sensors(own, columns), position, record)
            case _ if self._is_prometheus(parsed):
                super()._add(parsed, record, position, columns)
            case _:
                raise ValueError(self._what_is_wrong(parsed))

    def _what_is_wrong(self, parsed: Any) -> str:
        if not isinstance(parsed, dict):
            return "not a JSON object"
        for field, detector in {"graph": "graph-stream", "heard_by": "reception"}.items():
            if field in parsed:
                return f"not a reading: records with {field!r} are for --detector {detector}"
        expected = ("time", "values") if "values" in parsed else ("vertex", "time", "value")
        if absent := [name for name in expected if name not in parsed]:
            return f"no field {absent[0]!r} among {list(parsed)!r:.120}: {self._fields.advice(parsed)}"
        return (
            "'values' must map one or more vertices to numbers" if "values" in parsed else "'vertex' must be a string"
        )


def _is_payload(parsed: Any) -> bool:
    """Say whether a record is a list, Telegraf's, or one of our own with further fields, which may bear on it."""
    match parsed:
        case {"time": _, "vertex": str() | int(), "value": _, **further} if "values" not in further:
            return bool(further)
        case {"time": _, "values": dict() as values, **further} if values:
            # A null in its place is no vertex.
            return further.get("vertex", "") is not None and (bool(further) or dict in map(type, values.values()))
    return is_telegraf(parsed) or (isinstance(parsed, list) and bool(parsed))


def encode(record: object) -> bytes:
    """Encode one line of JSON. The standard library's escapes can write any text that a bad record may hold."""
    return json.dumps(record, separators=(",", ":"), allow_nan=False).encode()
