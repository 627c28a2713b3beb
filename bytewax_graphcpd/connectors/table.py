"""CSV files with a header."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

from bytewax_graphcpd.connectors.file_source import open_for_reading
from bytewax_graphcpd.errors import InputError


def read_text(path: str | Path) -> str:
    """The whole of a user's text file."""
    with open_for_reading(path) as file:
        content = file.read()
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text") from None


class Table:
    """Its faults are reported with their line."""

    def __init__(self, path: str | Path, text: str | None = None) -> None:
        self.path = path
        # A StringIO would hold four bytes for each character.
        content = io.BytesIO((read_text(path) if text is None else text).encode())
        lines = io.TextIOWrapper(content, "utf-8", newline="")
        self._reader = csv.reader(lines, skipinitialspace=True)
        self.header = [name.lower() for name in next(self._rows(), [])]

    def _rows(self) -> Iterator[list[str]]:
        try:
            yield from (cells for row in self._reader if any(cells := list(map(str.strip, row))))
        except csv.Error as error:
            raise self.error(str(error)) from None

    def __iter__(self) -> Iterator[list[str]]:
        """The rows, padded to the header's length."""
        width = len(self.header)
        for row in self._rows():
            if len(row) > width and any(row[width:]):
                raise self.error(f"{len(row)} cells, but the header has {width}")
            yield row if len(row) == width else row + [""] * (width - len(row))

    def column(self, *names: str) -> int | None:
        """The position of the first of these columns that the header has."""
        return next((self.header.index(name) for name in names if name in self.header), None)

    @property
    def line(self) -> int:
        """The line last read."""
        return max(self._reader.line_num, 1)

    def error(self, cause: str) -> InputError:
        """An error at the line last read."""
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def wrong_header(self, expected: str) -> InputError:
        """The error for a header that lacks a column."""
        return self.error(f"expected a header with {expected}, but found {','.join(self.header)!r:.120}")
