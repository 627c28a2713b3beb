"""Readings in Parquet, long or wide."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.text import open_for_reading
from bytewax_graphcpd.connectors.sorting import PROBES, probe_places
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.inputs.tables.headers import Header, SizeCheck, check_width
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat, as_word, listed
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.roles import Sample
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.timestamps import Stamps
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary

_CELLS_AT_ONCE, _FEWEST_ROWS = 2**18, 64
_PROBED_GROUPS = 12
_SAMPLED_CELLS, _FEWEST_SAMPLED = 2**15, 8


def is_parquet(name: str) -> bool:
    """Say whether a file begins as Parquet does."""
    with open_for_reading(name) as file:
        return file.read(4) == b"PAR1"


class ParquetReader(Reader):
    """A position is a row, from 1."""

    def __init__(
        self,
        name: str,
        position: dict[str, Any] | None,
        binary: bool = False,
        given: InputFormat = PLAIN_FORMAT,
        header: Header | None = None,
        check_size: SizeCheck | None = None,
    ) -> None:
        """Open a file. Its `header` is worked out from a sample, unless an earlier reader has done so."""
        self._binary, self._numbers = binary, Numbers(given.decimal, listed(given.missing), is_stated=True)
        self._words = given.words()
        self._name, self._arrow = name, require("pyarrow", "parquet", f"reading {name}")
        self._rows: int = position["rows"] if position else 0
        try:
            # What Arrow buffers ahead it keeps to the end of the file.
            parquet = require("pyarrow.parquet", "parquet", name)
            self._file = parquet.ParquetFile(
                name if Path(name).exists() else open_for_reading(name), buffer_size=2**16, pre_buffer=False
            )
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a usable Parquet file: {error}") from None
        # pandas stores an unnamed index under such a name.
        fields = [field for field in self._file.schema_arrow if self._is_data(field)]
        self._columns = [field.name for field in fields]
        check_width(len(fields), given, check_size)
        self.header = header or self._find_header(given)
        self.stamps: Stamps = given.stamps(self.header.date_order, self.header.roles.zone)
        self._vocabulary, self._dictionary = Vocabulary(), None
        sizes = [self._file.metadata.row_group(group).num_rows for group in range(self._file.num_row_groups)]
        if self._rows > sum(sizes):
            raise InputError(f"{name} is shorter than when the job last read it")
        done = int(np.searchsorted(np.cumsum(sizes), self._rows, side="right"))
        self._skip = self._rows - sum(sizes[:done])
        rows = max(_FEWEST_ROWS, _CELLS_AT_ONCE // len(fields))
        groups = range(done, len(sizes))
        self._tables = self._file.iter_batches(rows, groups, use_threads=False) if groups else iter(())

    def _find_header(self, given: InputFormat) -> Header:
        """Judge the columns by the first rows, and unless that settles it, by rows from all through the file."""
        count, total = max(_FEWEST_SAMPLED, _SAMPLED_CELLS // max(len(self._columns), 1)), self._file.metadata.num_rows
        try:
            first = next(self._file.iter_batches(count, columns=self._columns, use_threads=False), None)
            sample = Sample(self._as_text(first) if first else [], count >= total, binary=self._binary)
            header = Header(self._columns, self._name, given, sample)
            is_all_read = header.width == len(header.time.columns + header.vertex + header.values)
            if not (sample.is_whole or (header.roles.is_plain and is_all_read)):
                rows = [*sample.rows, *self._further_rows(count)]
                header = Header(self._columns, self._name, given, sample := replace(sample, rows=rows))
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{self._name} is not a usable Parquet file: {error}") from None
        header.prime(sample, self._numbers)
        header.learn_date_order(sample)
        return header

    def _further_rows(self, after: int) -> Iterator[Sequence[str]]:
        groups = probe_places(self._file.num_row_groups, _PROBED_GROUPS)
        for group in groups:
            table = self._file.read_row_group(group, self._columns, use_threads=False).slice(0 if group else after)
            rows = np.add.outer(probe_places(table.num_rows, PROBES // len(groups)), np.arange(_FEWEST_SAMPLED))
            yield from self._as_text(table.take(np.unique(rows[rows < table.num_rows])))

    def _as_text(self, table: Any) -> list[Sequence[str]]:
        columns = (self._plain(column) for column in table.select(self._columns).columns)
        return list(zip(*(["" if cell is None else as_word(cell) for cell in cells] for cells in columns), strict=True))

    def _plain(self, column: Any) -> list[Any]:
        """Return a column as Python's values, with dates and times of day as text."""
        is_time = self._is_date(column.type) or self._arrow.types.is_time(column.type)
        return (column.cast(self._arrow.string()) if is_time else column).to_pylist()

    def _value(self, cell: Any) -> Any:
        return self._numbers(cell) if isinstance(cell, str) else None if cell != cell else cell

    def _is_date(self, kind: Any) -> bool:
        return self._arrow.types.is_timestamp(kind) or self._arrow.types.is_date(kind)

    def _is_data(self, field: Any) -> bool:
        return not field.name.startswith("__index_level_") or self._is_date(field.type)

    def read(self) -> Batch:
        try:
            table = next(self._tables, None)
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{self._name} is damaged after row {self._rows:,}: {error}") from None
        if table is None:
            return Batch(self._name, status="ended")
        skipped = min(self._skip, table.num_rows)
        table, self._skip = table.slice(skipped).select(self._columns), self._skip - skipped
        positions = self._rows + 1 + np.arange(table.num_rows)
        self._rows += table.num_rows
        try:
            batch = self._all_at_once(table.columns, positions) if table.num_rows else Batch(self._name)
        except (ValueError, self._arrow.ArrowException):
            batch = self._row_by_row(table.columns, positions)
        return replace(batch, status="backlog")

    def _all_at_once(self, columns: list[Any], positions: Ints) -> Batch:
        header = self.header
        times, cells = ([columns[number] for number in role] for role in (header.time.columns, header.values))
        if not header.is_simple or any(column.null_count for column in times):
            raise ValueError("a time is absent")
        if not all(self._is_number(column.type) for column in cells):
            raise ValueError("a value is not a number")
        values = np.column_stack([column.to_numpy(zero_copy_only=False) for column in cells]).astype(float).ravel()
        if (bad := header.bad_cells(lambda number: self._plain(columns[number]))) is not None:
            values[bad.ravel()] = np.nan
        if len(header.vertex) == 1 and not (header.sensors or header.roles.guarded):
            codes = self._codes(columns[header.vertex[0]])
        elif header.vertex or header.roles.guarded:
            codes = self._joined_codes(columns)
        else:
            codes = np.tile(self._vocabulary.code_list("header", lambda: header.sensors), len(positions))
        vertices, stamps = Coded(self._vocabulary, codes), self._times(times) if times else positions - 1
        batch = clean_batch(self._name, self.stamps, vertices, stamps, values, positions, len(cells))
        return replace(batch, dates=batch.dates or any(self._is_date(column.type) for column in times))

    def _joined_codes(self, columns: list[Any]) -> Ints:
        """Return the codes of ids that are made of several parts."""
        header, parts = self.header, len(self.header.vertex)
        keys = list(zip(*(self._plain(columns[n]) for n in (*header.vertex, *header.roles.guarded)), strict=True))
        codes = {}
        for key in dict.fromkeys(keys):
            header.check_labels(name := header.id_of(key[:parts]) if parts else "", key[parts:])
            codes[key] = self._vocabulary.code(header.ids_of(name))
        return np.concatenate([codes[key] for key in keys])

    def _codes(self, ids: Any) -> Ints:
        ids = ids.cast(self._arrow.int64()) if self._arrow.types.is_floating(ids.type) else ids
        if (ids := ids.dictionary_encode()).null_count:
            raise ValueError("a vertex is absent")
        if self._dictionary is None or not ids.dictionary.equals(self._dictionary):
            self._vocabulary = Vocabulary() if self._vocabulary.is_mostly_unknown else self._vocabulary
            self._dictionary, self._entries = ids.dictionary, self._vocabulary.code(ids.dictionary.to_pylist())
        return self._entries[ids.indices.to_numpy()]

    def _is_number(self, kind: Any) -> bool:
        return self._arrow.types.is_floating(kind) or self._arrow.types.is_integer(kind)

    def _times(self, columns: list[Any]) -> Array | list[str]:
        if self.header.time.join:
            return self.header.time.stamps(list(map(self._plain, columns)))
        stamps = columns[0]
        if self._is_date(stamps.type) and (not self.stamps.zone or getattr(stamps.type, "tz", None)):
            return stamps.to_numpy(zero_copy_only=False).astype("datetime64[us]").astype(np.int64) / 1e6
        return stamps.to_numpy() if self._is_number(stamps.type) else stamps.cast(self._arrow.string()).to_pylist()

    def _row_by_row(self, arrays: list[Any], positions: Ints) -> Batch:
        columns = Columns(self._name, self._binary, self.stamps, self._words)
        for position, *row in zip(positions.tolist(), *map(self._plain, arrays), strict=True):
            self.header.add(row, self._value, position, row, columns)
        return columns.batch()

    def probes(self) -> list[Floats]:
        """Return the times of a few rows at places all through the file."""
        found, groups = [], probe_places(self._file.num_row_groups, _PROBED_GROUPS) if self._file.num_row_groups else []
        if not (names := [self._columns[number] for number in self.header.time.columns]):
            return []
        with suppress(ValueError, self._arrow.ArrowException, OSError):
            for group in groups:
                table = self._file.read_row_group(group, names, use_threads=False).select(names)
                for place in probe_places(table.num_rows, PROBES // len(groups)):
                    times = self._times([column.slice(place, 5).combine_chunks() for column in table.columns])
                    found.append(np.array([self.stamps.parse(time)[0] for time in times]))
        return found

    def position(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def close(self) -> None:
        self._file.close()
