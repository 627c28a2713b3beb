"""Readings in CSV, long or wide. A record is one line."""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat

import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.dialect import SPACES, fitted, split_cells
from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.inputs.tables.headers import Header
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.timestamps import resembles_time
from bytewax_graphcpd.records.vocabulary import Coded


class CsvDecoder(Decoder):
    """Decodes the lines after a header. The `top` rows, which are the header and its units, may come again."""

    def __init__(
        self, partition: str, header: Header, separator: str, numbers: Numbers, top: Sequence[list[str]] = ()
    ) -> None:
        super().__init__(partition)
        self._header, self._separator, self._numbers = header, separator, numbers
        self._written, *self._units = top or [header.names]
        self._others = sorted(set(range(header.width)).difference(header.values), reverse=True)
        self._in_order = header.values == sorted(set(header.values))
        self._in_other_table = False

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        if self._in_other_table or not self._header.is_simple:
            return self._one_by_one(records, positions)
        header, cells = self._header, self._all_cells(records)
        times = [cells[column :: header.width] for column in header.time.columns]
        stamps = header.time.stamps(times) if times else positions - header.top - 1
        if header.vertex:
            vertices = self._ids(cells)
        else:
            self._check_labels(repeat(""), cells)
            row = self.vocabulary.code_list("header", lambda: header.sensors)
            vertices = Coded(self.vocabulary, np.tile(row, len(records)))
        if header.vertex and "$" in "".join(cells[:: header.width]):
            raise ValueError("a row may be the logger's own")
        bad = header.bad_cells(lambda column: cells[column :: header.width])
        values = self._numbers.column(self._values(cells))
        values = values if bad is None else np.where(bad.ravel(), np.nan, values)
        return clean_batch(self.partition, self.stamps, vertices, stamps, values, positions, len(header.values))

    def _ids(self, cells: list[str]) -> Coded:
        header = self._header
        if len(header.vertex) == 1:
            names = list(map(str.strip, cells[header.vertex[0] :: header.width]))
            if not (all(names) and "".join(names).encode()):
                raise ValueError("a vertex is absent")
        else:
            keys = list(zip(*(cells[column :: header.width] for column in header.vertex), strict=True))
            names = list(map({key: header.id_of(key) for key in set(keys)}.__getitem__, keys))
        self._check_labels(names, cells)
        if header.sensors:
            ids = {name: header.ids_of(name) for name in set(names)}
            names = list(chain.from_iterable(map(ids.__getitem__, names)))
        return self.coded(names)

    def _check_labels(self, names: Iterable[str], cells: list[str]) -> None:
        if columns := [cells[column :: self._header.width] for column in self._header.roles.guarded]:
            for name, *labels in dict.fromkeys(zip(names, *columns, strict=False)):
                self._header.check_labels(name, labels)

    def _values(self, cells: list[str]) -> list[str]:
        """Return the cells of values, row after row. It may use up `cells`."""
        header = self._header
        if len(header.values) == 1:
            return cells[header.values[0] :: header.width]
        if not self._in_order:
            return list(chain.from_iterable(zip(*(cells[n :: header.width] for n in header.values), strict=True)))
        for done, column in enumerate(self._others):
            del cells[column :: header.width - done]
        return cells

    def _cells(self, record: bytes) -> list[str]:
        return split_cells(record.decode(errors="surrogateescape"), self._separator)

    def _all_cells(self, records: Sequence[bytes]) -> list[str]:
        """Return the cells of all records, row after row."""
        mark = self._separator.encode()
        text = mark.join(records)
        if b'"' in text or self._separator in SPACES:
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
        if not any(map(str.strip, row)) or self._describes_table(row):
            return
        if self._in_other_table:
            raise ValueError("the row is of a second table, with other columns: give each table a file of its own")
        if len(row) < width or any(map(str.strip, row[width:])):
            raise ValueError(f"{len(row)} cells, but the header has {width}")
        self._header.add(row, self._numbers, position, record, columns)

    def _describes_table(self, row: list[str]) -> bool:
        """Say whether a row is a header, a row of units or a comment. After another header, columns have moved."""
        row[0] = row[0].removeprefix("\ufeff")
        if self._header.is_like(row):
            self._in_other_table = fitted(list(map(str.strip, row)), self._header.width) != self._written
            return True
        if row[0].startswith("#"):
            return not any(resembles_time(cell, self.stamps.time_format) for cell in row)
        return bool(self._units) and list(map(str.strip, row)) in self._units
