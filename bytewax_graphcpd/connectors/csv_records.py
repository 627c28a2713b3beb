"""Readings in CSV, long or wide. A record is one line, so a stray quote cannot swallow those after it."""

import csv
from collections import Counter
from collections.abc import Sequence

from bytewax_graphcpd.alignment.columns import Columns, clean_batch
from bytewax_graphcpd.alignment.readings import Batch
from bytewax_graphcpd.arrays import Ints
from bytewax_graphcpd.connectors.decoding import Decoder
from bytewax_graphcpd.errors import InputError

_LONG = ("time", "vertex", "value")
_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_MISSING = frozenset({"", "na", "n/a", "null", "none"})


def _cells(record: bytes) -> list[str]:
    line = record.decode().rstrip("\r")
    if '"' not in line:
        return line.split(",")
    try:
        return next(csv.reader([line], skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _number(cell: str) -> float | str | None:
    try:
        return float(cell)
    except ValueError:
        return None if cell.strip().lower() in _MISSING else cell


class CsvDecoder(Decoder):
    """Long if the header has `time`, `vertex` and `value`. Otherwise wide: the time, and a column per vertex."""

    def __init__(self, partition: str, header: bytes, line: int) -> None:
        super().__init__(partition)
        try:
            self._names = [name.strip() for name in _cells(header)]
        except ValueError as error:
            raise InputError(f"{partition}, line {line}: the header is not UTF-8 CSV: {error}") from None
        lowered = [name.lower() for name in self._names]
        self._long = [lowered.index(name) for name in _LONG] if set(_LONG) <= set(lowered) else None
        if len(self._names) < 2:
            raise InputError(
                f"{partition}, line {line}: expected a comma-separated header, either time,vertex,value "
                f"or the time and then a column per vertex, but found {header.decode()!r:.80}"
            )
        self._time = next((lowered.index(name) for name in _TIME_NAMES if name in lowered), 0)
        self._others = self._names[: self._time] + self._names[self._time + 1 :]
        name, count = Counter(self._others).most_common(1)[0]
        if count > 1:
            raise InputError(f"{partition}, line {line}: the header has {count} columns named {name!r}")

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        rows = list(map(_cells, records))
        if set(map(len, rows)) != {len(self._names)}:
            raise ValueError("a row has the wrong number of cells")
        if self._long:
            stamps, vertices, cells = ([row[column] for row in rows] for column in self._long)
            vertices = list(map(str.strip, vertices))
        else:
            stamps, vertices = [row.pop(self._time) for row in rows], self._others * len(rows)
            cells = [cell for row in rows for cell in row]
        values = [float(cell) if cell else None for cell in cells]
        return clean_batch(self.partition, vertices, stamps, values, positions, len(values) // len(rows))

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        try:
            row = _cells(record)
        except ValueError as error:
            columns.reject("malformed", f"not UTF-8 CSV: {error}", position, record)
            return
        if len(row) != len(self._names):
            columns.reject("malformed", f"{len(row)} cells, but the header has {len(self._names)}", position, record)
        elif self._long:
            stamp, vertex, cell = (row[column] for column in self._long)
            columns.add(stamp, {vertex.strip(): _number(cell)}, position, record)
        else:
            columns.add(row.pop(self._time), dict(zip(self._others, map(_number, row), strict=True)), position, record)
