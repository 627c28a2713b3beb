"""Makes one table of several that follow each other in a file, each under a header of its own."""

import csv
import io
from collections.abc import Iterator

from bytewax_graphcpd.connectors.formats.dialect import SPACES, Found, rows_of
from bytewax_graphcpd.connectors.formats.text import Text
from bytewax_graphcpd.inputs.tables.headers import Header

_CHUNK = 2**22


def _lines(chunk: bytes) -> list[str]:
    return chunk.decode(errors="surrogateescape").replace("\ufeff", "").removesuffix("\n").split("\n")


def other_headers(text: Text, offset: int, header: Header, place: Found) -> list[list[str]]:
    """Return the headers after `offset` that differ from the first. They are known by the name of the time."""
    if not header.time.columns or place.separator in SPACES or not (name := header.names[header.time.columns[0]]):
        return []
    found: list[list[str]] = []
    for chunk in text.chunks(offset, _CHUNK):
        if name.encode(errors="surrogateescape") in chunk:
            for _, row in rows_of([line for line in _lines(chunk) if name in line], place.separator):
                if header.is_like(row) and row != place.names and row not in found:
                    found.append(row)
    return found


def as_one_table(text: Text, place: Found, others: list[list[str]]) -> Iterator[bytes]:
    """Yield the file with every row under the columns of all headers. Each record keeps its line."""
    names = list(dict.fromkeys(name for header in (place.names, *others) for name in header))
    columns, number = place.names, 0
    for chunk in text.chunks(0, _CHUNK):
        writer = csv.writer(written := io.StringIO(), delimiter=place.separator, lineterminator="\n")
        lines = _lines(chunk)
        rows = dict(rows_of(lines, place.separator))
        for index, line in enumerate(lines):
            row = rows.get(index, [])
            if number + index == place.row:
                writer.writerow(names)
            elif row == place.names or row in others:
                columns = row
                written.write("\n")
            elif number + index > place.row and len(row) == len(columns):
                cells = dict(zip(columns, row, strict=True))
                writer.writerow([cells.get(name, "") for name in names])
            else:
                written.write(line + "\n")
        number += len(lines)
        yield written.getvalue().encode(errors="surrogateescape")
