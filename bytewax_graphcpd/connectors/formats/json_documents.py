"""Files of JSON that are not one record a line, turned into such lines."""

import json
import re
from collections.abc import Iterator
from typing import Any

from bytewax_graphcpd.core.errors import InputError

_START = rb"(?:\xef\xbb\xbf)?\s*"
DOCUMENT = re.compile(_START + rb'(?:\[\s*\{|\{(?:[^\n]*[{,[])?[ \t\r]*\n\s*(?:"|\{\s*"metric"))')
"""How an array of records begins, or an object that runs over several lines."""
_SERIES = re.compile(_START + rb'\{\s*"metric"\s*:\s*\{[^\n]*?"values"\s*:\s*\[\s*\[')
_INDENTED = re.compile(_START + rb"(?:\[\s*)?\{[ \t\r]*\n")
_SPACE = re.compile(r"\s*")


def is_document(head: bytes) -> bool:
    """Say whether a file that begins so may need `as_lines`."""
    return bool(DOCUMENT.match(head) or _SERIES.match(head))


def as_lines(name: str, content: bytes) -> Iterator[bytes] | None:
    """Return a line for each record, or None to leave the file as it is.

    Prometheus's series stay together as one record, since each spans the whole time and they must be merged.
    """
    try:
        text = content.decode("utf-8-sig")
        documents = list(documents_in(text))
    except (ValueError, RecursionError) as error:
        if not _INDENTED.match(content):
            return None
        # None of its lines is a record, so their dead letters would only hide the cause.
        cause = (
            "it is not UTF-8: give a setting such as --set encoding=cp1252"
            if isinstance(error, UnicodeError)
            else error
        )
        raise InputError(f"{name} is not usable JSON: {cause}") from None
    if isinstance(documents[0], list) and len(documents) > 1 and text.strip().count("\n") < len(documents):
        return None  # Each line holds an array, and is a record already.
    records = documents[0] if len(documents) == 1 and isinstance(documents[0], list) else documents
    if all(map(_is_range, records)):
        records = [records]
    return (json.dumps(record).encode() + b"\n" for record in records)


def documents_in(text: str) -> Iterator[Any]:
    """Yield JSON values that follow each other, or raise ValueError."""
    decoder, end = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        document, end = decoder.raw_decode(text, space.end())
        yield document


def _is_range(record: Any) -> bool:
    match record:
        case {"metric": dict(), "values": list()} | {"metric": dict(), "histograms": list()}:
            return "time" not in record
    return False
