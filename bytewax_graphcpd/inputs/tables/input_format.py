"""What a user can say about an input that does not speak for itself."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal

import msgspec

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings, unknown_name
from bytewax_graphcpd.records.modes import Words
from bytewax_graphcpd.records.timestamps import Stamps

ASK_FOR_ENCODING = "not UTF-8: save it as that, or name its code page, such as --set encoding=cp1252"
_OF_TABLES = "decimal missing ignore time_format time_field vertex_field value_field where quality"


class InputFormat(msgspec.Struct, frozen=True, kw_only=True):
    """The settings for reading an input.

    `FileSource` describes each. A list may be given as text with commas.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: str | float | list[str | float] = []
    ignore: str | list[str] = []
    modes: str | list[str] = []
    header: str | list[str] = []
    sheet: str | None = None
    sort: bool | None = None
    timezone: str | None = None
    time_format: str | None = None
    time_field: str | None = None
    vertex_field: str | list[str] = []
    value_field: str | list[str] = []
    where: str | dict[str, Any] = {}
    quality: str | None = None
    schema_registry: str | None = None
    protobuf_descriptor: str | None = None
    protobuf_message: str | None = None
    decoder: Any = None

    def __post_init__(self) -> None:
        self.stamps()
        self.conditions()
        try:
            if self.encoding:
                codecs.lookup(self.encoding)
                b"".decode(self.encoding)
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}: give one such as cp1252 or shift_jis") from None

    def stamps(self, time_format: str | None = None, zone: str | None = None) -> Stamps:
        """Return the parser of times. `time_format` and `zone` are what the input itself suggests."""
        return Stamps(self.time_format or time_format, self.timezone, zone)

    def words(self) -> Words:
        """Return the reader of the values that may be words."""
        return Words(tuple(listed(self.modes)))

    def conditions(self) -> dict[str, set[str]]:
        """Return the values that pass, for each field of `where`."""
        if isinstance(self.where, dict):
            return dict(_flattened(self.where, ""))
        passing: dict[str, set[str]] = {}
        for name, equals, value in (each.partition("=") for each in listed(self.where)):
            if not equals:
                raise InputError(f"where takes FIELD=VALUE, not {name!r}")
            passing.setdefault(name.strip(), set()).add(value.strip())
        return passing

    def sentinels(self) -> list[float]:
        """Return the numbers that stand for a missing value."""
        numbers = []
        for each in listed(self.missing):
            with suppress(ValueError):
                numbers.append(float(each))
        return numbers

    @property
    def is_mapped(self) -> bool:
        """Whether records are in a shape of the user's own."""
        fields = self.time_field, self.vertex_field, self.value_field, self.where
        return any((*fields, self.schema_registry, self.protobuf_descriptor, self.protobuf_message, self.decoder))


def listed(given: Any) -> list[str]:
    """Return a setting as a list, which may have been given as text with commas."""
    if isinstance(given, list):
        return list(map(str, given))
    return [each.strip() for each in str(given).split(",") if each]


def as_word(value: Any) -> str:
    """Return a field's value as an id, or for comparing: 17, 17.0 and "17" are the same."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else str(value).strip()


def is_broken(text: str) -> bool:
    """Say whether it holds bytes that were not UTF-8."""
    return not text.isascii() and re.search("[\udc80-\udcff]", text) is not None


def table_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of some settings that also say how to read a data frame."""
    return {name: value for name, value in settings.items() if name in _OF_TABLES.split()}


def format_of_tables(settings: Mapping[str, Any]) -> InputFormat:
    """Return the settings for reading a data frame, and refuse any other."""
    for name in settings.keys() - table_settings(settings).keys():
        raise unknown_name("argument", name, _OF_TABLES.split())
    return parse_settings(InputFormat, settings, "argument") if settings else PLAIN_FORMAT


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, set[str]]]:
    """Yield each dotted path of a table, with the values that pass.

    TOML reads a dotted key as tables within tables.
    """
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, set(map(as_word, value if isinstance(value, list) else [value]))


PLAIN_FORMAT = InputFormat()
