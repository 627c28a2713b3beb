"""Readings out of records in other shapes: by dotted paths, from Telegraf, in Avro, or through a user's function."""

import importlib
import runpy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from bytewax_graphcpd.connectors.formats.avro import AvroRecords
from bytewax_graphcpd.connectors.formats.decoding import Decoder, parse_json
from bytewax_graphcpd.connectors.formats.input_format import InputFormat, as_word, listed
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.columns import Columns

KEY, TIMESTAMP = "@key", "@timestamp"
_ABSENT: Any = object()


def is_telegraf(record: Any) -> bool:
    """Say whether a record is one of Telegraf's metrics, or a batch of them."""
    match record:
        case {"fields": dict(), "timestamp": _} | {"metrics": [{"fields": dict()}, *_]}:
            return True
    return False


def _pick(record: Any, path: str) -> Any:
    """Return the value at a dotted path.

    A name may itself hold dots, and a number picks from a list.
    """
    if isinstance(record, dict) and path in record:
        return record[path]
    step, dot, rest = path.partition(".")
    if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
        return _pick(record[int(step)], rest) if dot else record[int(step)]
    return _pick(record[step], rest) if dot and isinstance(record, dict) and step in record else _ABSENT


def _required(record: Any, path: str) -> Any:
    if (value := _pick(record, path)) is _ABSENT or value is None:
        raise ValueError(f"no field {path!r}")
    return value


def _id(value: Any) -> str:
    if isinstance(value, dict | list | bool) or not as_word(value):
        raise ValueError(f"{value!r:.60} cannot be the id of a vertex")
    return as_word(value)


def as_number(value: Any) -> Any:
    """Turn a quoted number into a float, and leave anything else as it is."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


class Fields:
    """Picks readings out of parsed records. An id is its fields' values, and then its value's name, joined by dots."""

    def __init__(self, given: InputFormat) -> None:
        self._time, self._vertex, self._values = given.time_field, listed(given.vertex_field), listed(given.value_field)
        self._conditions = given.conditions()
        self.paths = {self._time, *self._vertex, *self._values, *self._conditions}

    def add(self, parsed: Any, envelope: dict[str, Any], position: int, record: bytes, columns: Columns) -> None:
        """Add the readings of one parsed record, or of a list. Their own fields hide those of the `envelope`."""
        parsed = parsed.get("metrics", parsed) if is_telegraf(parsed) else parsed
        for item in parsed if isinstance(parsed, list) and parsed else [parsed]:
            try:
                if not isinstance(item, dict):
                    raise ValueError("not a JSON object")
                fields = envelope | item
                if not all(as_word(_pick(fields, path)) in passing for path, passing in self._conditions.items()):
                    columns.filtered += 1
                    continue
                stamp = _required(fields, self._time or ("timestamp" if is_telegraf(item) else "time"))
                if not (readings := list(self._readings(fields))):
                    raise ValueError(f"no field {' or '.join(map(repr, self._values or ['value']))}")
            except ValueError as error:
                columns.reject("malformed", str(error), position, record)
            else:
                columns.add(stamp, readings, position, record)

    def _readings(self, fields: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        parts = [_id(_required(fields, path)) for path in self._vertex]
        if is_telegraf(fields):
            paths, tags = self._values or ["fields"], fields.get("tags")
            tags = [tags[name] for name in sorted(tags)] if isinstance(tags, dict) else []
            parts = parts or [_id(_required(fields, "name")), *map(_id, tags)]
        else:
            paths = self._values or ["values" if "values" in fields else "value"]
            if not parts and ("vertex" in fields or paths == ["value"]):
                parts = [_id(_required(fields, "vertex"))]
        for path in paths:
            if isinstance(value := _pick(fields, path), dict):
                yield from ((".".join([*parts, str(name)]), as_number(each)) for name, each in value.items())
            elif value is not _ABSENT:
                ending = [path.rpartition(".")[2]] if len(paths) > 1 or not parts else []
                yield ".".join(parts + ending), as_number(value)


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
    """Decodes records singly, as an `InputFormat` says. A user's decoder filters one out by returning None."""

    def __init__(self, partition: str, given: InputFormat, skip_blank: bool = True) -> None:
        super().__init__(partition, skip_blank)
        self._fields, self._is_users = Fields(given), bool(given.decoder)
        self._avro = AvroRecords(given.schema_registry) if given.schema_registry else None
        self._load = _users_function(given.decoder) if given.decoder else self._avro or parse_json
        self.needs_envelopes = any(path == TIMESTAMP or str(path).split(".")[0] == KEY for path in self._fields.paths)

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        parsed, envelope = self._load(record), self._envelope(position)
        if self._is_users and parsed in (None, []):
            columns.filtered += 1
        else:
            self._fields.add(parsed, envelope, position, record, columns)

    def _envelope(self, position: int) -> dict[str, Any]:
        if position not in self.envelopes:
            return {}
        key, moment = self.envelopes[position]
        if not key:
            return {TIMESTAMP: moment}
        if self._avro and key.startswith(b"\0"):
            return {TIMESTAMP: moment, KEY: self._avro(key)}
        with suppress(ValueError):
            return {TIMESTAMP: moment, KEY: parse_json(key) if key[:1] in b'{"' else key.decode()}
        return {TIMESTAMP: moment}
