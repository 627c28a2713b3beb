"""Records whose schemas are in a Confluent schema registry."""

import base64
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen

from bytewax_graphcpd.connectors.formats.avro import AvroSchema
from bytewax_graphcpd.connectors.formats.decoding import parse_json
from bytewax_graphcpd.connectors.formats.framing import HEADER, Schema, have_prefix
from bytewax_graphcpd.connectors.formats.paths import Parsed
from bytewax_graphcpd.connectors.formats.protobuf import ProtobufSchema
from bytewax_graphcpd.connectors.kafka.properties import resolve_secret
from bytewax_graphcpd.core.errors import DeliveryError, InputError

_SECONDS = 10
_UNKNOWN_SCHEMA = b"40403"
# A schema that was missing is asked for again this soon, since a registry's replica may trail its leader.
_RETRY_SECONDS = 5
_MOST_FAILURES = 1000
# In seconds, between the tries of one request, unless the registry asks for another pause.
_PAUSES, _LONGEST_PAUSE = (0.5, 1, 2, 4), 30
_BUSY = 408, 429, 500, 502, 503, 504


class _RefusalError(DeliveryError):
    """An answer that asking again would not change."""

    def __init__(self, message: str, body: bytes = b"") -> None:
        super().__init__(message)
        self.body = body


class _JsonSchema:
    def read(self, record: bytes) -> Any:
        return parse_json(record[HEADER:])

    def read_all(self, records: Sequence[bytes]) -> Parsed:
        return Parsed(list(map(self.read, records)))


class Registry:
    """Reads Avro, Protobuf and JSON by the schemas that their records name.

    A record that cannot be read raises ValueError. A registry that fails raises DeliveryError, so none is lost.
    """

    def __init__(self, address: str, message: str | None, wanted: set[str]) -> None:
        """Connect on first use. Protobuf records of another type than `message` are filtered out.

        The names that are `wanted` may be aliases in Avro.
        """
        url = urlsplit(resolve_secret("schema_registry", address) or address)
        if url.scheme not in ("http", "https") or not url.hostname:
            raise InputError("schema_registry must be an http:// or https:// address")
        if url.password and address.startswith("http"):
            raise InputError("schema_registry holds a password: give it as env:NAME or file:PATH")
        login = base64.b64encode(unquote(f"{url.username}:{url.password or ''}").encode()).decode()
        self._login = f"Basic {login}" if url.username else None
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2]).geturl().rstrip("/")
        self._message, self._wanted = message, wanted
        self._schemas: dict[bytes, Schema] = {}
        self._failures: dict[bytes, tuple[float, str]] = {}

    def read(self, record: bytes) -> Any:
        return self._schema(record[:HEADER]).read(record)

    def read_key(self, key: bytes) -> Any:
        """Return a record's key, whose type of message is its own."""
        schema = self._schema(key[:HEADER])
        return schema.read_any(key) if isinstance(schema, ProtobufSchema) else schema.read(key)

    def read_all(self, records: Sequence[bytes]) -> Parsed:
        if have_prefix(records, header := records[0][:HEADER]):
            return self._schema(header).read_all(records)
        return Parsed(list(map(self.read, records)))

    def _schema(self, header: bytes) -> Schema:
        if header in self._schemas:
            return self._schemas[header]
        if len(header) < HEADER or header[0]:
            raise ValueError("not from a schema registry, whose records begin with a zero byte and a schema's id")
        if header not in self._failures or time.monotonic() > self._failures[header][0]:
            try:
                return self._schemas.setdefault(header, self._load(int.from_bytes(header)))
            except InputError as error:
                raise DeliveryError(str(error)) from None  # A library is missing, which is no fault of the record.
            except ValueError as error:
                if len(self._failures) > _MOST_FAILURES:
                    self._failures.clear()
                self._failures[header] = time.monotonic() + _RETRY_SECONDS, str(error)
        raise ValueError(self._failures[header][1])

    def _load(self, number: int) -> Schema:
        entry = self._fetch(path := f"schemas/ids/{number}")
        match entry.get("schemaType") or "AVRO":
            case "AVRO":
                texts = [*self._references(entry, "").values(), entry["schema"]]
                return AvroSchema(number, texts, self._wanted, partial(self._latest, number))
            case "PROTOBUF":
                # The default form is the text of a .proto file, which only protoc can read.
                entry = self._fetch(f"{path}?format=serialized")
                files = self._references(entry, "&format=serialized") | {f"schema-{number}.proto": entry["schema"]}
                return ProtobufSchema.from_registry(files, self._message)
            case "JSON":
                return _JsonSchema()
        raise ValueError(f"its schema is {entry['schemaType']}, not Avro, Protobuf or JSON: give a decoder of your own")

    def _references(self, entry: dict[str, Any], query: str) -> dict[str, str]:
        """Return the schemas that one refers to by their names, each after those that it refers to in turn."""
        found: dict[str, str] = {}
        seen = set()

        def visit(entry: dict[str, Any]) -> None:
            for other in entry.get("references") or []:
                if other["name"] not in seen:
                    seen.add(other["name"])
                    # Records still need a schema that has been soft-deleted.
                    version = f"subjects/{quote(other['subject'], safe='')}/versions/{other['version']}"
                    inner = self._fetch(f"{version}?deleted=true{query}")
                    visit(inner)
                    found[other["name"]] = inner["schema"]

        visit(entry)
        return found

    def _latest(self, number: int) -> list[str]:
        """Return the latest schema of each subject that has this one, as far as the registry will say."""
        found = []
        with suppress(_RefusalError):
            for each in self._get(f"schemas/ids/{number}/versions"):
                found.append(self._get(f"subjects/{quote(each['subject'], safe='')}/versions/latest")["schema"])
        return found

    def _fetch(self, path: str) -> dict[str, Any]:
        try:
            entry = self._get(path)
        except _RefusalError as refusal:
            # Any other 404 is a wrong address, which would make a dead letter of every record.
            if _UNKNOWN_SCHEMA in refusal.body:
                raise ValueError(f"the registry has no {path}") from None
            raise
        if not (isinstance(entry, dict) and isinstance(entry.get("schema"), str)):
            raise DeliveryError(self._cannot_get(path, "its answer holds no schema"))
        return entry

    def _get(self, path: str) -> Any:
        """Return the JSON at a path, and ask again for a while if the registry is busy or away."""
        request = Request(f"{self._url}/{path}")
        if self._login:
            request.add_unredirected_header("Authorization", self._login)
        for pause in (*_PAUSES, None):
            try:
                with urlopen(request, timeout=_SECONDS) as answer:
                    return json.load(answer)
            except HTTPError as error:
                if error.code not in _BUSY:
                    raise _RefusalError(self._cannot_get(path, error), error.read()) from None
                failure, asked = str(error), error.headers.get("Retry-After", "")
            except ValueError as error:
                raise DeliveryError(self._cannot_get(path, error)) from None
            except (OSError, HTTPException) as error:
                failure, asked = str(error), ""
            if pause:
                time.sleep(min(int(asked), _LONGEST_PAUSE) if asked.isdecimal() else pause)
        raise DeliveryError(self._cannot_get(path, failure))

    def _cannot_get(self, path: str, cause: object) -> str:
        return f"cannot get {path} from the schema registry at {self._url}: {cause}"
