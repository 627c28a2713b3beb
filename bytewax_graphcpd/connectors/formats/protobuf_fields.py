"""The fields of Protobuf messages as plain values.

The library's `MessageToDict` would leave out a reading of 0, and turn large integers and times into text.
"""

from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from operator import attrgetter, methodcaller
from typing import Any

from bytewax_graphcpd.connectors.formats.fields import as_number
from bytewax_graphcpd.connectors.formats.paths import ABSENT, pick_all
from bytewax_graphcpd.records.columns import UnixTime

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String")


def _any_value(message: Any) -> Any:
    kind = message.WhichOneof("kind")
    if kind in (None, "null_value"):
        return None
    return as_plain(getattr(message, kind)) if kind in ("struct_value", "list_value") else getattr(message, kind)


_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{name}Value": attrgetter("value") for name in _WRAPPED},
    "google.protobuf.Timestamp": lambda time: UnixTime(time.seconds + time.nanos / 1e9),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 1e9,
    "google.protobuf.Value": _any_value,
    "google.protobuf.ListValue": lambda items: list(map(_any_value, items.values)),
    "google.protobuf.Struct": lambda table: {name: _any_value(value) for name, value in table.fields.items()},
    "google.type.Decimal": lambda number: as_number(number.value),
    "confluent.type.Decimal": lambda number: Decimal(f"{int.from_bytes(number.value, signed=True)}e{-number.scale}"),
}


def as_plain(message: Any) -> Any:
    """Return a message as a dict. A field that can tell that it was not set is then None."""
    if special := _WELL_KNOWN.get(message.DESCRIPTOR.full_name):
        return special(message)
    return {field.name: _column([message], field)[0] for field in message.DESCRIPTOR.fields}


def pick_fields(messages: list[Any], path: str) -> list[Any]:
    """Do `pick_all` on `as_plain` of messages of one type, converting only the field that is wanted."""
    if not messages or messages[0].DESCRIPTOR.full_name in _WELL_KNOWN:
        return pick_all(list(map(as_plain, messages)), path)
    step, dot, rest = path.partition(".")
    if (field := messages[0].DESCRIPTOR.fields_by_name.get(step)) is None:
        return [ABSENT] * len(messages)
    if dot and field.message_type and field.has_presence and all(map(methodcaller("HasField", step), messages)):
        return pick_fields(list(map(attrgetter(step), messages)), rest)
    return pick_all(_column(messages, field), rest) if dot else _column(messages, field)


def plain_fields(kind: Any) -> set[str]:
    """Return the names of a message's fields that always hold one number or one text."""
    singles = (field for field in kind.fields if not (field.has_presence or field.is_repeated))
    return {field.name for field in singles if field.type not in (field.TYPE_BOOL, field.TYPE_BYTES)}


def _column(messages: list[Any], field: Any) -> list[Any]:
    values, convert = list(map(attrgetter(field.name), messages)), _converter(field)
    if not field.has_presence or all(present := list(map(methodcaller("HasField", field.name), messages))):
        return list(map(convert, values)) if convert else values
    pairs = zip(values, present, strict=True)
    return [(convert(value) if convert else value) if is_set else None for value, is_set in pairs]


@lru_cache(maxsize=4096)
def _converter(field: Any) -> Callable[[Any], Any] | None:
    """Return what makes a field's content plain, or None if it is so already."""
    if field.message_type and field.message_type.GetOptions().map_entry:
        entry = _item_converter(field.message_type.fields_by_name["value"])
        return lambda table: {str(name): entry(table[name]) if entry else table[name] for name in sorted(table)}
    item = _item_converter(field)
    if field.is_repeated:
        return lambda items: list(map(item, items) if item else items)
    return item


def _item_converter(field: Any) -> Callable[[Any], Any] | None:
    if field.enum_type:
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return lambda number: names.get(number, number)
    return _WELL_KNOWN.get(field.message_type.full_name, as_plain) if field.message_type else None
