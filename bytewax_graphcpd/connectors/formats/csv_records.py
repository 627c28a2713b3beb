"""Readings in CSV, long or wide. A record is one line."""

from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.dialect import split_cells
from bytewax_graphcpd.connectors.formats.headers import Header
from bytewax_graphcpd.connectors.formats.numbers import Numbers
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded


class CsvDecoder(Decoder):
    """Decodes the lines after a header."""

    def __init__(self, partition: str, header: Header, separator: str, numbers: Numbers) -> None:
        super().__init__(partition)
        self._header, self._separator, self._numbers = header, separator, numbers
        self._others = sorted(set(range(header.width)).difference(header.values), reverse=True)
        self._in_order = header.values == sorted(set(header.values))

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        if not (self._header.is_simple and self._in_order):
            return self._one_by_one(records, positions)
        header, cells = self._header, self._all_cells(records)
        stamps = cells[header.time :: header.width]
        if header.vertex:
            ids = list(map(str.strip, cells[header.vertex[0] :: header.width]))
            if not (all(ids) and "".join(ids).encode()):
                raise ValueError("a vertex is absent")
            vertices, cells = self.coded(ids), cells[header.values[0] :: header.width]
        else:
            for done, column in enumerate(self._others):
                del cells[column :: header.width - done]
            row = self.vocabulary.code_list("header", lambda: header.sensors)
            vertices = Coded(self.vocabulary, np.tile(row, len(records)))
        values = self._numbers.column(cells)
        return clean_batch(self.partition, self.stamps, vertices, stamps, values, positions, len(header.values))

    def _cells(self, record: bytes) -> list[str]:
        return split_cells(record.decode(errors="surrogateescape"), self._separator)

    def _all_cells(self, records: Sequence[bytes]) -> list[str]:
        """Return the cells of all records, row after row."""
        mark = self._separator.encode()
        text = mark.join(records)
        if b'"' in text:
            rows = list(map(self._cells, records))
            widths, cells = set(map(len, rows)), list(chain.from_iterable(rows))
        else:
            widths = {count + 1 for count in set(map(bytes.count, records, repeat(mark)))}
            cells = self._cells(text.replace(b"\r" + mark, mark))
        if widths != {self._header.width}:
            raise ValueError("a row has the wrong number of cells")
        return cells

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        try:
            row, width = self._cells(record), self._header.width
        except ValueError as error:
            raise ValueError(f"not CSV: {error}") from None
        if not any(map(str.strip, row)):
            return
        if len(row) < width or any(map(str.strip, row[width:])):
            raise ValueError(f"{len(row)} cells, but the header has {width}")
        self._header.add(row, self._numbers, position, record, columns)
