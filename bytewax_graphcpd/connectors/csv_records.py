"""Readings in CSV, long or wide. A record is one line, so a stray quote cannot swallow those after it."""

import csv
from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np

from bytewax_graphcpd.alignment.columns import Columns, clean_batch
from bytewax_graphcpd.alignment.readings import Batch
from bytewax_graphcpd.alignment.vocabulary import Coded
from bytewax_graphcpd.arrays import Ints
from bytewax_graphcpd.connectors.decoding import Decoder
from bytewax_graphcpd.connectors.headers import Header
from bytewax_graphcpd.errors import InputError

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
    """For the lines after a header."""

    def __init__(self, partition: str, header: bytes, line: int) -> None:
        super().__init__(partition)
        try:
            names = [name.strip() for name in _cells(header)]
        except ValueError as error:
            raise InputError(f"{partition}, line {line}: the header is not UTF-8 CSV: {error}") from None
        self._header = Header(names, f"{partition}, line {line}")

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        header, cells = self._header, self._all_cells(records)
        stamps = cells[header.time :: header.width]
        if header.vertex is None:
            del cells[header.time :: header.width]
            row = self.vocabulary.code_list("header", lambda: header.sensors)
            vertices = Coded(self.vocabulary, np.tile(row, len(records)))
        else:
            vertices = self.coded(list(map(str.strip, cells[header.vertex :: header.width])))
            cells = cells[header.values[0] :: header.width]
        values = list(map(float, cells)) if all(cells) else [float(cell) if cell else None for cell in cells]
        return clean_batch(self.partition, vertices, stamps, values, positions, len(header.values))

    def _all_cells(self, records: Sequence[bytes]) -> list[str]:
        """Row after row."""
        text = b",".join(records)
        if b'"' in text:
            rows = list(map(_cells, records))
            widths, cells = set(map(len, rows)), list(chain.from_iterable(rows))
        else:
            widths = {commas + 1 for commas in set(map(bytes.count, records, repeat(b",")))}
            cells = (text + b",").decode().replace("\r,", ",").split(",")[:-1]
        if widths != {self._header.width}:
            raise ValueError("a row has the wrong number of cells")
        return cells

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        header = self._header
        try:
            row = _cells(record)
        except ValueError as error:
            columns.reject("malformed", f"not UTF-8 CSV: {error}", position, record)
            return
        if len(row) != header.width:
            columns.reject("malformed", f"{len(row)} cells, but the header has {header.width}", position, record)
            return
        names = header.sensors if header.vertex is None else [row[header.vertex].strip()]
        values = (_number(row[number]) for number in header.values)
        columns.add(row[header.time], zip(names, values, strict=True), position, record)
