"""Finds the separator of a CSV file, and its header among any titles above it."""

import importlib.util
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
MOST_TITLE_LINES = 100
SPACES = {" ": r"\s+", "date time": r"(?<!\d)\s+|\s++(?!\d\d?:\d\d)", "  ": r"\s{2,}"}
"""What parts cells in each way of using spaces: any, any but the one within a timestamp, or two and more."""


def _private_csv() -> Any:
    """Load a second instance of the `csv` module's parser, whose limit on a cell is not the whole process's."""
    spec: Any = importlib.util.find_spec("_csv")
    spec.loader.exec_module(parser := importlib.util.module_from_spec(spec))
    # The default of 128 KiB is less than the longest cell that a user may expect to be quoted back.
    parser.field_size_limit(2**24)
    return parser


long_csv = _private_csv()


class Found(NamedTuple):
    """A header row, and where it was found."""

    separator: str
    row: int
    """Which of the lines is the header."""
    names: list[str]


def split_cells(line: str, separator: str) -> list[str]:
    """Split one line into cells. Lines are split singly, so that a stray quote cannot swallow those after it."""
    line = line.rstrip("\r")
    if separator in SPACES:
        if '"' not in line:
            return line.split() or [""] if separator == " " else re.split(SPACES[separator], line.strip())
        line, separator = line.strip(), " "
    if '"' not in line:
        return line.split(separator)
    try:
        return next(long_csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except long_csv.Error as error:
        raise ValueError(str(error)) from None


def fitted(row: list[str], width: int) -> list[str] | None:
    """Return a row without any empty cells past the header's width, or None if it does not fit."""
    return row[:width] if len(row) >= width and not any(row[width:]) else None


def rows_of(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not blank or broken, by number, with their cells trimmed."""
    for number, line in enumerate(lines):
        with suppress(ValueError):
            if any(cells := list(map(str.strip, split_cells(line, separator)))):
                yield number, cells


def best_header(
    lines: list[str], merit: Callable[[list[str], list[list[str]]], Any], separators: Iterable[str] = SEPARATORS
) -> Found | None:
    """Return the first row with the most `merit`, which gets a row and those after it, and is None for no header."""
    best, most = None, None
    for separator in separators:
        rows = (
            list(rows_of(lines, separator)) if separator in SPACES or any(separator in line for line in lines) else []
        )
        for place, (number, cells) in enumerate(rows[:MOST_TITLE_LINES]):
            score = merit(cells, [row for _, row in rows[place + 1 : place + 9]]) if len(cells) > 1 else None
            if score is not None and (most is None or score > most):
                best, most = Found(separator, number, cells), score
    return best
