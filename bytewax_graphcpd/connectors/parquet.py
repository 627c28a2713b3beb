"""Readings in Parquet, long or wide."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.headers import Header
from bytewax_graphcpd.connectors.formats.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.connectors.formats.text import open_for_reading
from bytewax_graphcpd.connectors.sorting import PROBES, probe_places
from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.extras import require
from bytewax_graphcpd.records.columns import Columns, clean_batch
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.timestamps import Stamps
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary

_CELLS_AT_ONCE, _FEWEST_ROWS = 2**18, 64
_PROBED_GROUPS = 12


def is_parquet(name: str) -> bool:
    """Say whether a file begins as Parquet does."""
    with open_for_reading(name) as file:
        return file.read(4) == b"PAR1"


class ParquetReader(Reader):
    """A position is a row, from 1."""

    def __init__(
        self, name: str, position: dict[str, Any] | None, binary: bool = False, given: InputFormat = PLAIN_FORMAT
    ) -> None:
        self._binary = binary
        self.stamps: Stamps = given.stamps()
        self._name, self._arrow = name, require("pyarrow", "parquet", f"reading {name}")
        self._rows: int = position["rows"] if position else 0
        try:
            self._file = require("pyarrow.parquet", "parquet", name).ParquetFile(name, buffer_size=2**16)
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a usable Parquet file: {error}") from None
        # pandas stores an unnamed index under such a name.
        fields = [field for field in self._file.schema_arrow if self._is_data(field)]
        self._columns = [field.name for field in fields]
        dated = [number for number, field in enumerate(fields) if self._is_date(field.type)]
        self.header = Header(self._columns, name, given, *dated[:1])
        self._vocabulary, self._dictionary = Vocabulary(), None
        sizes = [self._file.metadata.row_group(group).num_rows for group in range(self._file.num_row_groups)]
        if self._rows > sum(sizes):
            raise InputError(f"{name} is shorter than when the job last read it")
        done = int(np.searchsorted(np.cumsum(sizes), self._rows, side="right"))
        self._skip = self._rows - sum(sizes[:done])
        rows = max(_FEWEST_ROWS, _CELLS_AT_ONCE // len(fields))
        groups = range(done, len(sizes))
        self._tables = self._file.iter_batches(rows, groups, use_threads=False) if groups else iter(())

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
        stamps = columns[header.time]
        cells = [columns[number] for number in header.values]
        if not header.is_simple or stamps.null_count or not all(self._is_number(column.type) for column in cells):
            raise ValueError("a time is absent, or a value is not a number")
        values = np.column_stack([column.to_numpy(zero_copy_only=False) for column in cells]).astype(float).ravel()
        if not header.vertex:
            codes = np.tile(self._vocabulary.code_list("header", lambda: header.sensors), len(positions))
        else:
            codes = self._codes(columns[header.vertex[0]])
        vertices = Coded(self._vocabulary, codes)
        batch = clean_batch(self._name, self.stamps, vertices, self._times(stamps), values, positions, len(cells))
        return replace(batch, dates=batch.dates or self._is_date(stamps.type))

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

    def _times(self, stamps: Any) -> Array | list[str]:
        if self._is_date(stamps.type) and (not self.stamps.zone or getattr(stamps.type, "tz", None)):
            return stamps.to_numpy(zero_copy_only=False).astype("datetime64[us]").astype(np.int64) / 1e6
        return stamps.to_numpy() if self._is_number(stamps.type) else stamps.cast(self._arrow.string()).to_pylist()

    def _row_by_row(self, arrays: list[Any], positions: Ints) -> Batch:
        columns = Columns(self._name, self._binary, self.stamps)
        arrays = [array.cast(self._arrow.string()) if self._is_date(array.type) else array for array in arrays]
        for position, *row in zip(positions.tolist(), *(array.to_pylist() for array in arrays), strict=True):
            self.header.add(row, lambda cell: None if cell != cell else cell, position, row, columns)
        return columns.batch()

    def probes(self) -> list[Floats]:
        """Return the times of a few rows at places all through the file."""
        found, groups = [], probe_places(self._file.num_row_groups, _PROBED_GROUPS) if self._file.num_row_groups else []
        with suppress(ValueError, self._arrow.ArrowException, OSError):
            for group in groups:
                stamps = self._file.read_row_group(group, [self._columns[self.header.time]], use_threads=False)[0]
                for place in probe_places(len(stamps), PROBES // len(groups)):
                    times = self._times(stamps.slice(place, 5).combine_chunks())
                    found.append(np.array([self.stamps.parse(time)[0] for time in times]))
        return found

    def position(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def close(self) -> None:
        self._file.close()
