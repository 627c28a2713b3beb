"""CSV files other than readings, which are read whole."""

import io
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from bytewax_graphcpd.connectors.formats.dialect import MOST_TITLE_LINES, Found, best_header, long_csv
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.column_names import plain_name
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING, PLAIN_FORMAT, InputFormat, is_broken
from bytewax_graphcpd.inputs.tables.numbers import Numbers

_SAMPLED_ROWS = 50_000


class Table:
    """A CSV file with named columns.

    Its header is the row with the most of the `expected` names. Its faults are reported with their line.
    """

    def __init__(
        self, path: str | Path, expected: Sequence[str], given: InputFormat = PLAIN_FORMAT, text: str | None = None
    ) -> None:
        self.path, self._given = path, given
        text = read_text(path, given.encoding) if text is None else text
        self._is_broken, self._is_composed = is_broken(text), unicodedata.is_normalized("NFC", text)
        # A StringIO would hold four bytes for each character.
        self._content = text.encode(errors="surrogateescape")
        lines = [line.rstrip("\r\n") for line in islice(self._lines(), MOST_TITLE_LINES)]

        def merit(cells: list[str], _: object) -> int | None:
            return len(set(map(plain_name, cells)).intersection(expected)) or None

        first = next((number for number, line in enumerate(lines) if line.strip()), 0)
        self._place = best_header(lines, merit) or Found(",", first, "".join(lines[first:][:1]).split(","))
        self.header = [plain_name(name.strip()) for name in self._place.names]
        self._reader, self._used = self._open(), set[int]()
        self._spellings: dict[str, str] = {}

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), "utf-8", "surrogateescape", newline="")

    def _open(self) -> Any:
        lines = islice(self._lines(), self._place.row + 1, None)
        return long_csv.reader(lines, delimiter=self._place.separator, skipinitialspace=True)

    def _rows(self, reader: Any) -> Iterator[list[str]]:
        try:
            yield from (cells for row in reader if any(cells := list(map(str.strip, row))))
        except long_csv.Error as error:
            raise self.error(str(error)) from None

    def __iter__(self) -> Iterator[list[str]]:
        """Yield the rows, padded to the header's length."""
        width = len(self.header)
        for row in self._rows(self._reader):
            if len(row) > width and any(row[width:]):
                raise self.error(f"{len(row)} cells, but the header has {width}")
            if len(row) != width:
                if row[0].startswith("```"):
                    continue
                row += [""] * (width - len(row))
            if self._is_broken and any(is_broken(row[column]) for column in self._used):
                raise self.error(f"this is {ASK_FOR_ENCODING}")
            # An accent is one character or two. Both are one id, in its first spelling.
            if not self._is_composed:
                row = [self._spellings.setdefault(unicodedata.normalize("NFC", cell), cell) for cell in row]
            yield row

    def position(self, *names: str) -> int | None:
        """Return the position of the first of these columns that the header has."""
        return next((self.header.index(name) for name in names if name in self.header), None)

    def column(self, *names: str, otherwise: int | None = None) -> int | None:
        """Return the `position` of a column whose text must be intact."""
        found = otherwise if (position := self.position(*names)) is None else position
        if found is not None:
            self._used.add(found)
        return found

    def sample(self, *columns: int | None) -> Iterator[str]:
        """Return the cells of these columns in the first rows."""
        rows = islice(self._rows(self._open()), _SAMPLED_ROWS)
        return (row[column] for row in rows for column in columns if column is not None and column < len(row))

    def numbers(self, *columns: int | None) -> Numbers:
        """Return what reads these columns."""
        may_have_commas = self._place.separator != "," or b'"' in self._content
        cells = self.sample(*columns) if may_have_commas else ()
        return Numbers.inferred(cells, self._place.separator, self._given, str(self.path))

    @property
    def line(self) -> int:
        """The line last read."""
        return self._place.row + 1 + self._reader.line_num

    def error(self, cause: str) -> InputError:
        """Return an error at the line last read."""
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def wrong_header(self, expected: str) -> InputError:
        """Return the error for a header that lacks a column."""
        return self.error(f"expected a header with {expected}, but found {','.join(self._place.names)!r:.120}")
