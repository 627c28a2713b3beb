"""Avro records, as a schema registry frames them."""

import io
import json
import re
import secrets
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from bytewax_graphcpd.connectors.formats.avro_schemas import adapted, add_lenient_readers, fields_of
from bytewax_graphcpd.connectors.formats.framing import HEADER
from bytewax_graphcpd.connectors.formats.paths import Parsed, pick_all
from bytewax_graphcpd.core.errors import DeliveryError
from bytewax_graphcpd.core.extras import require

_PLAIN = "string", "int", "long", "float", "double"
_CONTENT, _MARK = "graphcpd_content", "graphcpd_mark"
# Put between the records of a batch. If each is met where it should be, no record was too short or too long.
_SEPARATOR = secrets.token_bytes(8)


class AvroSchema:
    """Reads the records of one schema."""

    def __init__(self, number: int, texts: list[str], wanted: set[str], latest: Callable[[], list[str]]) -> None:
        """Parse the last of `texts`, which may refer to those before it.

        A name that is `wanted` may be an alias of a field, here or in the `latest` schemas of the same subjects.
        """
        self._avro, self._number, named = require("fastavro", "avro", "Avro"), number, dict[str, Any]()
        add_lenient_readers(self._avro.read.LOGICAL_READERS)
        try:
            synonyms = _names_in(texts)
            synonyms += _names_in(latest()) if synonyms and wanted.difference(*synonyms) else []
            *others, schema = (adapted(json.loads(text), wanted, synonyms) for text in texts)
            for other in others:
                self._avro.parse_schema(other, named)
            # fastavro keeps named types only with a record, and a record is written just as its fields are.
            self._single = self._avro.parse_schema(_record("graphcpd_single", [_field(_CONTENT, schema)]), named)
            self._is_record = isinstance(schema, dict) and schema.get("type") == "record"
            mark = _field(_MARK, {"type": "fixed", "name": _MARK, "size": len(_SEPARATOR) + HEADER})
            item = _record("graphcpd_item", [mark, _field(_CONTENT, schema)])
            if self._is_record:
                self._plain = {field["name"] for field in schema["fields"] if field["type"] in _PLAIN}
                namespace = schema["name"].rpartition(".")[0] or schema.get("namespace", "")
                item |= {"fields": [mark, *schema["fields"]], "namespace": namespace}
            batch = _record("graphcpd_batch", [_field(_CONTENT, {"type": "array", "items": item})])
            self._batch = self._avro.parse_schema(batch, named)
        except DeliveryError:
            raise
        except Exception as error:  # fastavro raises many kinds for a schema that it cannot use.
            raise ValueError(f"schema {number} is not usable Avro: {error!r:.160}") from None

    def read(self, record: bytes) -> Any:
        (content := io.BytesIO(record)).seek(HEADER)
        return self._read(content, self._single)

    def read_all(self, records: Sequence[bytes]) -> Parsed:
        """Read records as one array, since a call of fastavro costs more than a short record does."""
        self._avro.schemaless_writer(count := io.BytesIO(), "long", len(records))
        content = io.BytesIO(data := _SEPARATOR.join([count.getvalue(), *records]) + b"\0")
        items = self._read(content, self._batch)
        marks = list(map(itemgetter(_MARK), items))
        if content.tell() < len(data) or marks != [_SEPARATOR + records[0][:HEADER]] * len(records):
            raise ValueError("a record is too short or too long")
        return Parsed(items, _pick_field, True, self._plain) if self._is_record else Parsed(pick_all(items, _CONTENT))

    def _read(self, content: io.BytesIO, schema: Any) -> Any:
        try:
            return self._avro.schemaless_reader(content, schema)[_CONTENT]
        except Exception as error:  # And many kinds for damaged data.
            cause = re.sub(r" from <.*>", "", repr(error))  # A replay must give the same dead letter.
            raise ValueError(f"not Avro of schema {self._number}, at byte {content.tell()}: {cause:.120}") from None


def _names_in(texts: list[str]) -> list[set[str]]:
    """Return the name and the aliases of each field of some schemas."""
    return [{field["name"], *field.get("aliases", ())} for field in fields_of(list(map(json.loads, texts)))]


def _pick_field(records: list[Any], path: str) -> list[Any]:
    """Do `pick_all` for records of one schema."""
    step, dot, rest = path.partition(".")
    if step not in records[0] or (dot and path in records[0]):
        return pick_all(records, path)
    found = [record[step] for record in records]
    return pick_all(found, rest) if dot else found


def _record(name: str, fields: list[Any]) -> dict[str, Any]:
    return {"type": "record", "name": name, "fields": fields}


def _field(name: str, schema: Any) -> dict[str, Any]:
    return {"name": name, "type": schema}
