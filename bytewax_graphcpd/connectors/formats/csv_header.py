"""Finds the header of a table of readings, among the titles above it and the rows of units below it."""

import re
from contextlib import suppress
from typing import NamedTuple

from bytewax_graphcpd.connectors.formats.dialect import SEPARATORS, SPACES, Found, best_header, fitted, rows_of
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.column_names import TIME_NAMES, TIME_WORDS, plain_name, words_of
from bytewax_graphcpd.inputs.tables.contents import CLOCK
from bytewax_graphcpd.inputs.tables.headers import no_header
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, listed
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.roles import Sample, Survey, names_are_times
from bytewax_graphcpd.inputs.tables.time_columns import ROW
from bytewax_graphcpd.inputs.tables.units import split_unit
from bytewax_graphcpd.records.timestamps import is_date, resembles_time

MOST_UNIT_ROWS = 6
# The time and the ids are among this many columns at either end, however wide the table is.
_ENDS = 30
# A row of units may have the others.
_TIME_WORDS = TIME_WORDS - {"t", "utc", "epoch", "unix"}
_ADDRESS = re.compile(r"[\d./-]{5,7}")
_NUMBER = Numbers(".")


class _Merit(NamedTuple):
    """How well a row does as the header, from what counts most."""

    names_its_time: bool
    has_times_below: bool
    hints_at_time: bool
    has_distinct_names: bool
    is_no_comment: bool


def _ends(cells: list[str]) -> list[str]:
    return cells if len(cells) <= 2 * _ENDS else cells[:_ENDS] + cells[-_ENDS:]


def _is_number(cell: str) -> bool:
    return isinstance(_NUMBER(cell), float)


def _is_record(cells: list[str]) -> bool:
    """Say whether a row has only numbers, of which some have a fraction."""
    digits = [cell.lstrip("-").replace(".", "", 1) for cell in cells if cell]
    return bool(cells[0]) and all(map(str.isdigit, digits)) and any("." in cell for cell in cells)


def _are_ids(cells: list[str], rows: list[list[str]]) -> bool:
    """Say whether a row of numbers is a header: they are whole and distinct, and unlike those below them."""
    below = [[_NUMBER(cell) for cell in column] for column in zip(*rows, strict=True)]
    numbers = [[number for number in column if isinstance(number, float)] for column in below]
    if not (rows and all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)):
        return False
    if cells == list(map(str, range(len(cells)))) and len(cells) > 2:
        return True
    return all(
        not column or any(number % 1 for number in column) or float(cell) > 10 * max(map(abs, column)) + 10
        for cell, column in zip(cells, numbers, strict=True)
    )


def _merit(cells: list[str], after: list[list[str]], given: InputFormat, is_all: bool) -> _Merit | None:
    # Most of the rows that come here are records, so the plainest go first.
    if is_date(cells[0]) or _is_record(_ends(cells)):
        return None
    rows = [_ends(row) for each in after if (row := fitted(each, len(cells)))]
    is_clean = all(cells[1:-1]) and len(set(cells)) == len(cells)
    has_rows, cells = any(len(row) == len(cells) for row in after), _ends(cells)
    stated = {plain_name(name) for name in (given.time_field or "", *listed(given.time_field or []))} - {""}
    is_named = bool({*TIME_NAMES, *stated}.intersection(map(plain_name, cells)))
    if names_are_times(cells) and rows and not names_are_times(rows[0]):
        return _Merit(True, True, True, is_clean, True)
    # A row with a date is a record, or a detail of the export. An address such as 1.2.3 is a sensor's name.
    if any(is_date(cell) and not _ADDRESS.fullmatch(cell) for cell in (cells[:3] if is_named else cells)):
        return None
    if sum(map(bool, cells)) < min(2, len(cells)):
        return None
    is_dated = have_dates(rows)
    rows = [row for row in rows if not is_unit_row(row, given, is_dated)]
    if not is_named and resembles_time(cells[0], given.time_format) and not _are_ids(cells, rows):
        return None
    fits = bool(rows) and given.time_field == ROW
    with suppress(InputError):
        # Only the time is looked for, so the settings for other columns have no say in which row is the header.
        timing = InputFormat(time_format=given.time_format, time_field=given.time_field if is_named else None)
        survey = Survey(cells, Sample(rows), timing, "")
        if rows and (time := survey.time) and time.columns:
            if resembles_time(str(time.stamp(cells)), given.time_format):
                return None
            fits |= any(resembles_time(time.stamp(row), given.time_format) for row in rows)
        is_named |= survey.names_its_roles
    if not (fits or (is_all and is_named)):
        return None
    is_hinted = is_named or any(_TIME_WORDS.intersection(words_of(cell)) for cell in cells if len(cell) < 40)
    return _Merit(is_named and has_rows, fits, is_hinted and has_rows, is_clean, not _is_comment(cells))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and cells[0] != "#"


def have_dates(rows: list[list[str]]) -> bool:
    """Say whether the records among a table's first rows have dates."""
    return any(is_date(cell) for row in rows[: MOST_UNIT_ROWS + 2] for cell in _ends(row))


def is_unit_row(row: list[str], given: InputFormat, among_dates: bool = False) -> bool:
    """Say whether a row below the header goes on describing the columns: it has no time, and no number.

    Where records have dates, it may have a few numbers, such as heights.
    """
    cells = _ends(row)
    if given.time_field == ROW and all(_NUMBER(cell) is None or split_unit(cell) for cell in cells):
        return False
    numbers = [cell for cell in cells if _is_number(cell)]
    if numbers and not (among_dates and 3 * len(numbers) < len(cells)):
        return False
    return not any(
        CLOCK.match(cell) or resembles_time(cell, given.time_format) for cell in cells if cell not in numbers
    )


def find_header(name: str, lines: list[str], given: InputFormat, is_all: bool) -> Found | None:
    """Find the header in a table's first lines. None asks for more of them, unless this `is_all` that there are.

    A header has times below it. Of such rows the best names its time, and has no blank or repeated names.
    """
    if given.header:
        return _stated_header(name, lines, listed(given.header))
    if found := _without_row_names(lines):
        return found
    candidates = []
    for separators in (SEPARATORS, SPACES):
        merits: list[_Merit] = []

        def merit(cells: list[str], after: list[list[str]], merits: list[_Merit] = merits) -> _Merit | None:
            if found := _merit(cells, after, given, is_all):
                merits.append(found)
            return found

        if found := best_header(lines, merit, separators):
            candidates.append(found)
            if max(merits).has_times_below:
                candidates = [found]
                break
    if candidates and (is_all or candidates[0].separator not in SPACES or len(lines) > 3):
        found = candidates[0]
        # Rows of readings above it would be lost without a word.
        above = [row for _, row in rows_of(lines[: found.row], found.separator) if len(row) == len(found.names)]
        if not any(
            all(row) and all(resembles_time(each, given.time_format) for each in (row[0], row[-1])) for row in above
        ):
            return found
    elif not is_all:
        return None
    return _first_row(name, lines, given)


def _without_row_names(lines: list[str]) -> Found | None:
    """Find a header as R writes one: in quotes, and with no name for the first column, which is in quotes too."""
    top = [line for line in lines[:9] if line.strip()]
    if len(top) < 3 or not all(line.startswith('"') for line in top) or not lines[0].rstrip().endswith('"'):
        return None
    for separator in (*SEPARATORS, " "):
        (_, names), *rows = list(rows_of(top, separator)) or [(0, [])]
        if rows and all(len(row) == len(names) + 1 and row[-1] for _, row in rows):
            has_time = not set(TIME_NAMES).isdisjoint(map(plain_name, names))
            if all(row[0].isdigit() or (is_date(row[0]) and not has_time) for _, row in rows):
                return Found(separator, 0, ["", *names])
    return None


def _first_row(name: str, lines: list[str], given: InputFormat) -> Found:
    """Take the first row for the header of a table that shows no times. Its roles will say what is wrong."""
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    found = best_header(lines, lambda cells, after: (bool(after) and len(after[0]) == len(cells), len(cells)))
    if (
        not found
        and len(lines[first].split()) == 1
        and all(map(_is_number, filter(str.strip, lines[first + 1 :][:3])))
        and not _is_number(lines[first])
    ):
        found = Found(",", first, [lines[first].strip()])
    if found and found.row == first and not any(map(is_date, _ends(found.names))):
        below = [row for _, row in rows_of(lines[first + 1 :], found.separator) if len(row) == len(found.names)]
        if not resembles_time(found.names[0], given.time_format) or _are_ids(found.names, below):
            return found
    raise no_header(f"{name}, line 1", lines[first].strip())


def _stated_header(name: str, lines: list[str], names: list[str]) -> Found:
    """Place the user's names above the first row that has as many cells, and a number among them."""
    for separator in (*SEPARATORS, *SPACES):
        for number, row in rows_of(lines, separator):
            if fitted(row, len(names)) and any(map(_is_number, _ends(row))):
                return Found(separator, number - 1, names)
    raise InputError(f"{name}: header has {len(names)} names, and no row of numbers has as many cells")
