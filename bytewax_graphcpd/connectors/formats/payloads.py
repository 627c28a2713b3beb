"""Decodes records in other shapes than our own: JSON, line protocol, Avro, Protobuf, or by a user's function."""

import importlib
import runpy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.columnwise import Columnwise
from bytewax_graphcpd.connectors.formats.decoding import Decoder, parse_json
from bytewax_graphcpd.connectors.formats.fields import KEY, TIMESTAMP, Fields, Plan
from bytewax_graphcpd.connectors.formats.framing import FILTERED, HEADER, Schema
from bytewax_graphcpd.connectors.formats.line_batches import LineBatches
from bytewax_graphcpd.connectors.formats.line_protocol import add_points, begins_with_a_point
from bytewax_graphcpd.connectors.formats.nesting import is_senml
from bytewax_graphcpd.connectors.formats.prometheus import add_series, is_prometheus
from bytewax_graphcpd.connectors.formats.protobuf import ProtobufSchema
from bytewax_graphcpd.connectors.formats.registry import Registry
from bytewax_graphcpd.connectors.formats.stencils.outlines import json_stencil, point_stencil
from bytewax_graphcpd.connectors.formats.stencils.reader import StencilReader
from bytewax_graphcpd.connectors.formats.stencils.stencil import Stencil
from bytewax_graphcpd.connectors.formats.typed_json import JsonShapes
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Batch

_REMEMBERED_KEYS = 2**17
# So much text stays in the processor's cache, and spreads the cost of NumPy's calls.
_BYTES_FOR_A_STENCIL = 2**19
# Kafka's serializers write an integer in this many bytes, with the most significant first.
_INTEGER_SIZES = (4, 8)


def _users_function(given: Any) -> Callable[[bytes], Any]:
    """Load the user's decoder from a callable, "module:function" or "file.py:function"."""
    function = given
    if isinstance(given, str):
        place, _, name = given.rpartition(":")
        try:
            function = (runpy.run_path(place) if place.endswith(".py") else vars(importlib.import_module(place)))[name]
        except Exception as error:
            raise InputError(f"cannot load the decoder {given!r}, as MODULE:NAME or FILE.py:NAME: {error!r}") from None
    if not callable(function):
        raise InputError(f"the decoder {given!r} is not a function")

    def load(record: bytes) -> Any:
        try:
            return function(record)
        except Exception as error:
            raise ValueError(f"the decoder raised {error!r:.200}") from None

    return load


class PayloadDecoder(Decoder):
    """Decodes records as an `InputFormat` says. A user's decoder filters one out by returning None.

    Only a topic has no blank records to skip, and only there may any record turn out to be line protocol.
    """

    def __init__(self, partition: str, given: InputFormat, skip_blank: bool = True) -> None:
        super().__init__(partition, skip_blank)
        self._fields = fields = Fields(given, lambda name: name in self._vocabulary)
        self._function = _users_function(given.decoder) if given.decoder else None
        address = given.schema_registry
        self._registry = Registry(address, given.protobuf_message, fields.names) if address else None
        self._schema: Schema | None = self._registry
        if given.protobuf_descriptor:
            self._schema = ProtobufSchema.from_file(given.protobuf_descriptor, given.protobuf_message)
        elif given.protobuf_message and not self._registry:
            raise InputError("protobuf_message needs protobuf_descriptor or schema_registry")
        if given.protobuf_descriptor and skip_blank:
            raise InputError(f"Protobuf is read from Kafka, and {partition} is a file")
        self._needs_key = any(path.partition(".")[0] == KEY for path in fields.paths)
        self.needs_envelopes = self._needs_key or TIMESTAMP in fields.paths
        self._key = lru_cache(_REMEMBERED_KEYS)(self._parse_key)
        self._columnwise, self._lines = Columnwise(self, fields, self._envelope), LineBatches(self, fields)
        self._shapes = JsonShapes(fields)
        is_text_alone = not (self._function or self._schema or self.needs_envelopes)
        self._stencil = StencilReader(self, self._outline) if is_text_alone else None

    def decode(self, records: Sequence[bytes], positions: Ints) -> Batch:
        def checked(count: int) -> Ints:
            if count != len(records):
                raise ValueError("a record holds the byte that should end it")
            return positions

        stencil = self._stencil_for(len(records) * len(records[0])) if records else None
        found = stencil and stencil.decode(b"\0".join([*records, b""]), checked)
        return found[0] if found else self.decode_records(records, positions)

    def decode_lines(self, text: bytes, first: int) -> tuple[Batch, int]:
        return self._in_pieces(self._try_stencil, _BYTES_FOR_A_STENCIL, text, first)

    def _try_stencil(self, text: bytes, first: int) -> tuple[Batch, int]:
        stencil = self._stencil_for(len(text))
        found = stencil and stencil.decode(text, lambda count: np.arange(first, first + count))
        return found or super().decode_lines(text, first)

    def _stencil_for(self, size: int) -> StencilReader | None:
        return self._stencil if self._stencil and self._stencil.is_worth_trying(size) else None

    def _outline(self, sample: bytes) -> Stencil:
        """Make the stencil of a record and the byte that ends it, or raise ValueError."""
        if self._is_line_protocol(sample):
            if not self._lines.serves:
                raise ValueError("the settings need each line")
            return point_stencil(sample, self._fields)
        if (
            not isinstance(parsed := parse_json(sample[:-1]), dict)
            or "metrics" in parsed
            or self._is_prometheus(parsed)
        ):
            raise ValueError("it is not one object")
        self._check_is_flat(parsed)
        return json_stencil(sample, self._plan(parsed), self._fields, self.stamps)

    def _plan(self, parsed: dict[str, Any]) -> Plan:
        """Return the plan by which any record with the same names is read, or raise ValueError."""
        return self._fields.plan(parsed)

    def _is_line_protocol(self, record: bytes) -> bool:
        return not self._skip_blank and begins_with_a_point(record)

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        if self._function:
            # It may keep state, so it must not see a record twice.
            return super().decode_clean(records, positions)
        if self._schema:
            if not isinstance(first := self._schema.read(records[0]), dict) or self._is_prometheus(first):
                raise ValueError("it has no fast path")
            self._check_is_flat(first)
            return self._columnwise.of_parsed(first, self._schema.read_all(records), positions)
        if self._is_line_protocol(records[0]):
            ended = [record if record.endswith(b"\n") else record + b"\n" for record in records]
            if (text := b"".join(ended)).count(b"\n") > len(records):
                positions = positions.repeat([record.count(b"\n") for record in ended])
            return self._lines.decode(text, positions)
        return self._decode_json(records[0], records, positions)

    def decode_piece(self, text: bytes, first: int) -> tuple[Batch, int]:
        """Decode lines without cutting the text up, if it is plain that each line is one object."""
        content = np.frombuffer(text, np.uint8)
        ends = np.flatnonzero(content == ord("\n"))
        last = content[ends - 1 - (content[ends - 1] == ord("\r"))]
        if len(ends) and (last == ord("}")).all() and (content[ends[:-1] + 1] == ord("{")).all():
            with suppress(ValueError, RecursionError):
                return self._decode_objects(text, first + np.arange(len(ends))), len(ends)
        return super().decode_piece(text, first)

    def _decode_objects(self, text: bytes, positions: Ints) -> Batch:
        """Do `decode_clean` for lines that each begin and end as a JSON object does."""
        if self._function or self._schema:
            raise ValueError("they are not to be read as JSON")
        return self._decode_json(text[: text.index(b"\n")], text, positions)

    def _decode_json(self, first: bytes, records: Sequence[bytes] | bytes, positions: Ints) -> Batch:
        if self._is_prometheus(parsed := parse_json(first)):
            raise ValueError("its series must be merged")
        self._check_is_flat(parsed)
        return self._columnwise.of_one_kind(*self._shapes.decode(parsed, records, positions))

    def _check_is_flat(self, parsed: Any) -> None:
        """Raise ValueError if a record must be unfolded, which is done for one at a time."""
        first = parsed[0] if isinstance(parsed, list) and parsed else parsed
        if is_senml(parsed) or (isinstance(first, dict) and self._fields.items_of(first) is not None):
            raise ValueError("it has a list of readings")

    def _is_prometheus(self, parsed: Any) -> bool:
        return not (self._fields.time or self._fields.values) and is_prometheus(parsed)

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        if self._function:
            parsed = self._function(record)
            self._add(FILTERED if parsed in (None, []) else parsed, record, position, columns)
        elif self._schema:
            self._add(self._schema.read(record), record, position, columns)
        elif self._is_line_protocol(record):
            add_points(record, self._fields, self._envelope(position), position, columns)
        else:
            self._add(parse_json(record), record, position, columns)

    def _add(self, parsed: Any, record: bytes, position: int, columns: Columns) -> None:
        if parsed is FILTERED:
            columns.filtered += 1
        elif self._is_prometheus(parsed):
            add_series(parsed, self._fields, position, columns)
        else:
            self._fields.add(parsed, self._envelope(position), position, record, columns)

    def _envelope(self, position: int) -> dict[str, Any]:
        if position not in self.envelopes:
            return {}
        key, moment = self.envelopes[position]
        return {TIMESTAMP: moment, KEY: self._key(key)} if key and self._needs_key else {TIMESTAMP: moment}

    def _parse_key(self, key: bytes) -> Any:
        """Return a Kafka record's key, or None if it cannot be read."""
        may_be_integer = key.startswith(b"\0") and len(key) in _INTEGER_SIZES
        # No schema has the id 0, which is how most integers begin.
        if self._registry and key.startswith(b"\0") and len(key) >= HEADER and any(key[:HEADER]):
            try:
                return self._registry.read_key(key)
            except ValueError:
                if not may_be_integer:
                    raise
        if may_be_integer:
            return int.from_bytes(key)
        with suppress(ValueError):
            return parse_json(key) if key[:1] in b'{"' else key.decode()
        return None


class LineProtocolDecoder(PayloadDecoder):
    """Decodes a file of line protocol."""

    def _is_line_protocol(self, record: bytes) -> bool:
        return True

    def decode_piece(self, text: bytes, first: int) -> tuple[Batch, int]:
        with suppress(ValueError):
            return self._lines.decode(text, first + np.arange(count := text.count(b"\n"))), count
        return super().decode_piece(text, first)
