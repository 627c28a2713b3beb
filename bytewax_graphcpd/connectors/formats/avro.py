"""Avro records in Confluent's framing: a zero byte, the id of a schema in a registry, and the data."""

import base64
import io
import json
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen

from bytewax_graphcpd.connectors.kafka.properties import resolve_secret
from bytewax_graphcpd.core.errors import DeliveryError, InputError
from bytewax_graphcpd.core.extras import require

_SECONDS = 10
_UNKNOWN_SCHEMA = 40403


class AvroRecords:
    """A record that cannot be read raises ValueError. A registry that fails raises DeliveryError, so none is lost."""

    def __init__(self, address: str) -> None:
        self._avro = require("fastavro", "avro", "schema_registry")
        url = urlsplit(resolve_secret("schema_registry", address) or address)
        if url.scheme not in ("http", "https") or not url.hostname:
            raise InputError("schema_registry must be an http:// or https:// address")
        if url.password and address.startswith("http"):
            raise InputError("schema_registry holds a password: give it as env:NAME or file:PATH")
        login = base64.b64encode(unquote(f"{url.username}:{url.password or ''}").encode()).decode()
        self._login = f"Basic {login}" if url.username else None
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2]).geturl().rstrip("/")
        self._schemas: dict[int, Any] = {}

    def __call__(self, record: bytes) -> Any:
        if len(record) < 5 or record[0]:
            raise ValueError("not Avro from a schema registry, which begins with a zero byte and a schema's id")
        number = int.from_bytes(record[1:5])
        if number not in self._schemas:
            self._schemas[number] = self._schema(f"schemas/ids/{number}", {})
        try:
            return self._avro.schemaless_reader(content := io.BytesIO(record[5:]), self._schemas[number])
        except Exception as error:  # fastavro raises many kinds for damaged data.
            raise ValueError(f"not Avro of schema {number}, at byte {5 + content.tell()}: {error!r:.120}") from None

    def _schema(self, path: str, named: dict[str, Any]) -> Any:
        entry = self._fetch(path)
        if entry.get("schemaType", "AVRO") != "AVRO":
            raise ValueError(f"its schema is {entry['schemaType']}, not Avro: give a decoder of your own")
        for other in entry.get("references") or []:
            if other["name"] not in named:
                self._schema(f"subjects/{quote(other['subject'], safe='')}/versions/{other['version']}", named)
        return self._avro.parse_schema(json.loads(entry["schema"]), named)

    def _fetch(self, path: str) -> dict[str, Any]:
        request = Request(f"{self._url}/{path}")
        if self._login:
            request.add_unredirected_header("Authorization", self._login)
        try:
            with urlopen(request, timeout=_SECONDS) as answer:
                return json.load(answer)
        except (OSError, ValueError) as error:
            # Any other 404 is a wrong address, which would make a dead letter of every record.
            if isinstance(error, HTTPError) and str(_UNKNOWN_SCHEMA).encode() in error.read():
                raise ValueError(f"the registry has no {path}") from None
            raise DeliveryError(f"cannot get {path} from the schema registry at {self._url}: {error}") from None
