"""Protobuf records, by the schemas of a registry or of a descriptor file. The library is imported on use."""

import base64
import importlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from bytewax_graphcpd.connectors.formats.framing import FILTERED, HEADER, have_prefix
from bytewax_graphcpd.connectors.formats.paths import Parsed
from bytewax_graphcpd.connectors.formats.protobuf_fields import as_plain, pick_fields, plain_fields
from bytewax_graphcpd.connectors.formats.text import open_for_reading
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.core.settings import set_flag, unknown_name

# Producers do not register these, which every client is expected to have.
_BUILT_IN = {
    "google/protobuf/": "google.protobuf.",
    "google/type/": "google.type.",
    "confluent/meta": "confluent_kafka.schema_registry.confluent.meta",
    "confluent/type/": "confluent_kafka.schema_registry.confluent.type.",
}
# Confluent's clients have moved this file between releases, and a job need not have one of them.
_CONFLUENT_FILES = {
    "confluent/type/decimal.proto": """
        package: "confluent.type" syntax: "proto3"
        message_type {
            name: "Decimal"
            field { name: "value" number: 1 type: TYPE_BYTES }
            field { name: "precision" number: 2 type: TYPE_UINT32 }
            field { name: "scale" number: 3 type: TYPE_INT32 }
        }""",
    "confluent/types/decimal.proto": 'syntax: "proto3" dependency: "confluent/type/decimal.proto" public_dependency: 0',
}
_MOST_SUGGESTED = 8
# What goes before an item of a list in field 1: its tag, and its length as a varint that is padded to five bytes.
_ITEM_HEADER = np.array([0x0A, 0x80, 0x80, 0x80, 0x80, 0], np.uint8)


def _library(module: str) -> Any:
    return require(f"google.protobuf.{module}", "protobuf", "Protobuf")


class ProtobufSchema:
    """Reads the messages of one .proto file, bare or in a registry's framing."""

    def __init__(self, file: Any, message: str | None) -> None:
        """Take a file's descriptor. A bare record is a `message`, and framed ones of other types are filtered out."""
        self._file, self._message = file, message
        self._lists: dict[Any, Any] = {}
        self._class_of, self._error = _library("message_factory").GetMessageClass, _library("message").DecodeError

    @classmethod
    def from_registry(cls, texts: dict[str, str], message: str | None) -> Self:
        """Build one from files in base64 by their names, of which the last may import the others."""
        parse, error = _library("descriptor_pb2").FileDescriptorProto.FromString, _library("message").DecodeError
        try:
            files = {name: parse(base64.b64decode(text, validate=True)) for name, text in texts.items()}
        except (ValueError, error):
            raise InputError(
                "the registry does not serve Protobuf schemas with format=serialized: "
                f"give {set_flag('protobuf_descriptor', 'FILE')}"
            ) from None
        return cls(_linked(files)[-1], message)

    @classmethod
    def from_file(cls, path: str, message: str | None) -> Self:
        """Build one from what `protoc --descriptor_set_out` writes."""
        parse, error = _library("descriptor_pb2").FileDescriptorSet.FromString, _library("message").DecodeError
        with open_for_reading(path) as stream:
            try:
                files = _linked({file.name: file for file in parse(stream.read()).file})
            except (ValueError, error) as cause:
                how = "protoc --include_imports --descriptor_set_out=FILE YOUR.proto"
                raise InputError(f"{path} is not a usable descriptor set ({cause}): make one with {how}") from None
        chosen = _chosen(path, files, message)
        return cls(chosen.file, chosen.full_name)

    def read(self, record: bytes) -> Any:
        return self.read_any(record) if self._is_wanted(self._type_of(record)[0]) else FILTERED

    def read_any(self, record: bytes) -> Any:
        """Return a record as dicts and lists, whatever its type."""
        kind, start = self._type_of(record)
        return as_plain(self._parsed(record[start:], kind))

    def read_all(self, records: Sequence[bytes]) -> Parsed:
        kind, start = self._type_of(records[0])
        is_uniform = have_prefix(records, records[0][:start]) if start else min(records)[:1] > b"\0"
        if is_uniform and self._is_wanted(kind):
            return Parsed(self._parsed_together(records, kind, start), pick_fields, True, plain_fields(kind))
        return Parsed(list(map(self.read, records)))

    def _is_wanted(self, kind: Any) -> bool:
        return self._message in (None, kind.full_name, kind.name)

    def _parsed(self, data: bytes, kind: Any) -> Any:
        try:
            return self._class_of(kind).FromString(data)
        except self._error:
            raise ValueError(f"not a Protobuf message of type {kind.full_name}") from None

    def _parsed_together(self, records: Sequence[bytes], kind: Any, start: int) -> list[Any]:
        """Parse records as one list of messages, since a call of the library costs more than a short record does."""
        if start != len(_ITEM_HEADER):  # The usual framing is just as long, and is overwritten.
            room = bytes(len(_ITEM_HEADER))
            records = [room + record[start:] for record in records]
        sizes = np.fromiter(map(len, records), np.int64, len(records))
        data, starts = np.frombuffer(bytearray().join(records), np.uint8), sizes.cumsum() - sizes
        data[starts] = _ITEM_HEADER[0]
        for place, flag in enumerate(_ITEM_HEADER[1:].tolist()):
            data[starts + 1 + place] = (sizes - len(_ITEM_HEADER)) >> 7 * place & 0x7F | flag
        if kind not in self._lists:
            self._lists[kind] = _list_of(kind)
        return self._parsed(data.tobytes(), self._lists[kind]).items[:]

    def _type_of(self, record: bytes) -> tuple[Any, int]:
        """Return the descriptor of a record's message, and where that begins. No message begins with a zero byte."""
        if not record.startswith(b"\0"):
            return self._file.pool.FindMessageTypeByName(self._message), 0
        try:
            # The framing goes on with the message's place in the file, as a list in which [0] is written as empty.
            count, start = _zigzag(record, HEADER)
            kinds = list(self._file.message_types_by_name.values())
            kind = kinds[0]
            for _ in range(count):
                index, start = _zigzag(record, start)
                kind, kinds = kinds[index], list(kinds[index].nested_types)
        except IndexError:
            raise ValueError("its framing names a message that its Protobuf schema does not have") from None
        return kind, start


def _list_of(kind: Any) -> Any:
    """Return the descriptor of a new message, whose field 1 is a list of that kind."""
    file = _library("descriptor_pb2").FileDescriptorProto(
        name=f"graphcpd/{kind.full_name}", dependency=[kind.file.name]
    )
    file.package = f"graphcpd_lists.{kind.full_name}"
    field = file.message_type.add(name="List").field.add(name="items", number=1, type_name=f".{kind.full_name}")
    field.type, field.label = field.TYPE_MESSAGE, field.LABEL_REPEATED
    kind.file.pool.Add(file)
    return kind.file.pool.FindMessageTypeByName(f"{file.package}.List")


def _zigzag(record: bytes, start: int) -> tuple[int, int]:
    """Return a zigzag varint and its end. Raises IndexError if it is cut short or negative."""
    number = 0
    for shift in range(0, 35, 7):
        number, start = number | (record[start] & 0x7F) << shift, start + 1
        if record[start - 1] < 0x80 and number % 2 == 0:
            return number // 2, start
    raise IndexError


def _linked(files: dict[str, Any]) -> list[Any]:
    """Return the descriptor of each file, in a pool of their own. Raises ValueError."""
    pool, added = _library("descriptor_pool").DescriptorPool(), set()

    def add(name: str) -> None:
        if name not in added:
            added.add(name)
            file = files[name] if name in files else _built_in(name)
            for other in file.dependency:
                add(other)
            file.name = name
            pool.Add(file)

    try:
        for name in files:
            add(name)
        return list(map(pool.FindFileByName, files))
    except (TypeError, KeyError) as error:
        raise ValueError(f"its Protobuf schema is not usable: {error!s:.160}") from None


def _built_in(name: str) -> Any:
    """Return a file that ships with a library. One that does not is left empty, which serves if it only has options."""
    file = _library("descriptor_pb2").FileDescriptorProto()
    if name in _CONFLUENT_FILES:
        return _library("text_format").Parse(_CONFLUENT_FILES[name], file)
    for folder, package in _BUILT_IN.items():
        if name.startswith(folder):
            with suppress(ImportError):
                module = importlib.import_module(f"{package}{name.removeprefix(folder).removesuffix('.proto')}_pb2")
                module.DESCRIPTOR.CopyToProto(file)
    return file


def _messages(kinds: Any) -> Iterator[Any]:
    for kind in kinds:
        if not kind.GetOptions().map_entry:
            yield kind
            yield from _messages(kind.nested_types)


def _chosen(path: str, files: list[Any], message: str | None) -> Any:
    """Return the message that is named, or else the only one that is neither imported nor part of another."""
    kinds = [kind for file in files for kind in _messages(file.message_types_by_name.values())]
    if message:
        likely = [kind for kind in kinds if kind.full_name == message] or [k for k in kinds if k.name == message]
        if not likely:
            raise unknown_name("protobuf_message", message, [kind.full_name for kind in kinds])
    else:
        imported = {other.name for file in files for other in file.dependencies}
        parts = {field.message_type for kind in kinds for field in kind.fields if field.message_type is not kind}
        own = [kind for kind in kinds if kind.file.name not in imported]
        likely = [kind for kind in own if kind not in parts and not kind.containing_type] or own
    if not likely:
        raise InputError(f"{path} describes no Protobuf message")
    if len(likely) > 1:
        flags = " or ".join(set_flag("protobuf_message", kind.full_name) for kind in likely[:_MOST_SUGGESTED])
        raise InputError(f"{path} describes several messages, and the records hold one: give {flags}")
    return likely[0]
