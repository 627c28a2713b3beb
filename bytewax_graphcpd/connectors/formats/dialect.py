"""Finds the separator of a CSV file, and its header among any titles above it."""

import csv
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
MOST_TITLE_LINES = 100

# The default of 128 KiB is less than the longest cell that a user may expect to be quoted back.
csv.field_size_limit(max(csv.field_size_limit(), 2**24))


class Found(NamedTuple):
    separator: str
    row: int
    """Which of the lines is the header."""
    names: list[str]


def split_cells(line: str, separator: str) -> list[str]:
    """Of one line, so that a stray quote cannot swallow those after it."""
    line = line.rstrip("\r")
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ValueError(str(error)) from None


def rows_of(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not blank or broken, by number, with their cells trimmed."""
    for number, line in enumerate(lines):
        with suppress(ValueError):
            if any(cells := list(map(str.strip, split_cells(line, separator)))):
                yield number, cells


def best_header(lines: list[str], merit: Callable[[list[str], list[list[str]]], Any]) -> Found | None:
    """The first row with the most `merit`, which gets its cells and the rows after it, and is None for no header."""
    best, most = None, None
    for separator in SEPARATORS:
        rows = list(rows_of(lines, separator)) if any(separator in line for line in lines) else []
        for place, (number, cells) in enumerate(rows[:MOST_TITLE_LINES]):
            score = merit(cells, [row for _, row in rows[place + 1 : place + 9]]) if len(cells) > 1 else None
            if score is not None and (most is None or score > most):
                best, most = Found(separator, number, cells), score
    return best
