"""Works out each column's role from what it holds, with its name as a hint. Every kind of table comes here."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError, first_few, warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables import column_names as hints
from bytewax_graphcpd.inputs.tables.column_names import Names, folded, names_a_place, names_a_quantity
from bytewax_graphcpd.inputs.tables.contents import CLOCK, Column, first_named
from bytewax_graphcpd.inputs.tables.id_columns import Rows, check_stated_ids, find_ids
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, listed
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.quality import NO_QUALITY, Quality, stated_quality
from bytewax_graphcpd.inputs.tables.quality_columns import covered_by, find_quality
from bytewax_graphcpd.inputs.tables.time_columns import ROW, find_time, no_time
from bytewax_graphcpd.inputs.tables.time_parts import TimeColumns
from bytewax_graphcpd.inputs.tables.value_columns import describes_rows
from bytewax_graphcpd.records.timestamps import DAY_FIRST, MONTH_FIRST, Stamps, is_date
from bytewax_graphcpd.records.zone_labels import zone_in_text

# Fewer rows of text than this may be a sensor's faults, and not what its column holds.
_FEWEST_ROWS = 3
_SUGGESTED_AMONG = 100
# Further than this from both ends of a table, a column is taken for a sensor, as judging each would take long.
_JUDGED_AT_EACH_END = 500


@dataclass(frozen=True)
class Sample:
    """Rows of a table, from its start and from places all through it, as trimmed text."""

    rows: Sequence[Sequence[str]] = ()
    is_whole: bool = False
    """Whether the table has no other rows."""
    is_final: bool = True
    """Whether a judgement must rest on it. The first rows of a pipe may be joined by more."""
    binary: bool = False
    """Whether true and false are values."""
    ids_are_guessed: bool = False
    """Whether `vertex_field` comes from a graph's vertices, and not from the user, who alone may mean an average."""


@dataclass
class Roles:
    """The columns that have each role, by number."""

    time: TimeColumns
    vertex: list[int]
    values: list[int]
    conditions: dict[int, set[str]]
    optional: set[int] = field(default_factory=set)
    """Parts of the id that a row may leave blank."""
    with_units: set[int] = field(default_factory=set)
    """Values that have their unit in the cell."""
    across: bool = False
    """Whether the names of the values are times, so that a row is one sensor's readings."""
    own_times: dict[int, int] = field(default_factory=dict)
    """For each column of values that has one, its own column of times."""
    guarded: list[int] = field(default_factory=list)
    """Columns that would be part of the id, had they varied for one id in the sample."""
    zone: str | None = None
    """What the table says of its time zone."""
    texts: list[int] = field(default_factory=list)
    """Columns of a wide table that are no sensors since they hold text."""
    quality: dict[int, tuple[Quality, list[int]]] = field(default_factory=dict)
    """For each column of marks, what reads them, and the places among `values` of those that they are for."""
    has_one_value: bool = False
    """Whether the `values` are one for each type, of which a row fills one."""
    is_plain: bool = True
    """Whether more rows could not change these roles."""

    @property
    def has_one_time(self) -> bool:
        """Whether all the readings of a row are of one time."""
        return not (self.across or self.own_times)


def is_spelled_out(names: Sequence[str]) -> bool:
    """Say whether a header has just the time, the ids and the values, by their usual names."""
    known = hints.TIME_NAMES, hints.VERTEX_NAMES, hints.VALUE_NAMES
    return len(names) == len(known) and all(any(hints.plain_name(name) in each for name in names) for each in known)


def is_bookkeeping(cell: object) -> bool:
    """Say whether a row that begins so is a logger's own, such as WinCC's `$RT_OFF$`."""
    return isinstance(cell, str) and cell[:1] == cell[-1:] == "$" and cell[1:-1].isidentifier()


def names_are_times(names: Sequence[str]) -> bool:
    """Say whether a header ends in a run of dates, or of times of day."""
    last = [name for name in names if name][-5:]
    return sum(bool(CLOCK.match(name)) or is_date(name) for name in last) >= 3


class Survey:
    """A table's columns with their sample, and the user's settings."""

    def __init__(self, names: list[str], sample: Sample, given: InputFormat, where: str) -> None:
        self._names, self._sample, self._given, self._where = Names(names), sample, given, where
        self._header = names
        self._conditions = {self._stated([name])[0]: passing for name, passing in given.conditions().items()}
        rows = [row for row in sample.rows if all(row[n] in passing for n, passing in self._conditions.items())]
        rows = [row for row in rows if not is_bookkeeping(row[0])]
        # A record that was sent twice is no sign of two sensors.
        self._rows = list(dict.fromkeys(map(tuple, rows)))
        read = Numbers(given.decimal or ".", listed(given.missing))
        cells = zip(*self._rows, strict=False) if self._rows else [()] * len(names)
        self._all = [
            Column(number, name, column, read, sample.binary)
            for number, (name, column) in enumerate(zip(names, cells, strict=False))
        ]
        middle = self._all[_JUDGED_AT_EACH_END:-_JUDGED_AT_EACH_END]
        self._unjudged = {each for each in middle if each.plain not in hints.TIME_NAMES}
        self._ignored = {n for name, found in self._names.of_setting(given.ignore) for n in self._alike(name, found)}
        self._values = [self._all[n] for n in self._stated(given.value_field)]
        self._ids = [self._all[n] for n in self._stated(given.vertex_field)] or self._named_ids()

    def _alike(self, name: str, found: list[int]) -> list[int]:
        """Return the columns that a name is sure to mean: `Temp` means neither `Temp (in)` nor `Temp (out)`."""
        return found if len(found) == 1 or self._names.find(name, loosely=False) else []

    def _stated(self, setting: Any) -> list[int]:
        numbers = []
        for name, found in self._names.of_setting(setting):
            if not found:
                raise self._unknown(name)
            numbers.append(found[0])
        return numbers

    def _named_ids(self) -> list[Column]:
        has_values = bool(self._values or first_named(self._all, hints.VALUE_NAMES))
        ids = first_named(self._all, hints.VERTEX_NAMES, with_unit=False)
        if ids and not has_values and _holds_readings(ids[0]):
            return []
        if ids or not has_values:
            return ids
        vague = first_named(self._all, hints.VAGUE_NAMES, with_unit=False)
        return [each for each in vague if not (each.counts_rows and len(each.counts) == len(each.cells) > 9)]

    @cached_property
    def time(self) -> TimeColumns | None:
        """The columns of the time, or None if no column holds times."""
        if self._given.time_field == ROW:
            return TimeColumns([])
        stated = [self._all[number] for number in self._stated(self._given.time_field)]
        taken = {each.number for each in self._ids + self._values} | self._ignored
        free = [
            each
            for each in _without(self._all, self._unjudged)
            if each.number not in taken or each.plain in hints.TIME_NAMES
        ]
        return find_time(free, stated, self._given.time_format, bool(self._ids))

    @property
    def names_its_roles(self) -> bool:
        """Whether the header names its ids, or the parts of its time."""
        return bool(self._ids or (self.time and len(self.time.columns) > 1))

    @cached_property
    def _times(self) -> Floats:
        """Each row's time, in the order of day and month that reads the most of them."""
        if not (self.time and self.time.columns):
            return np.arange(len(self._rows), dtype=float)
        stamps, readings = list(map(self.time.stamp, self._rows)), []
        for time_format in [self._given.time_format] if self._given.time_format else [DAY_FIRST, MONTH_FIRST]:
            parser, known = Stamps(time_format), {}
            for stamp in set(stamps):
                with suppress(InputError):
                    known[stamp] = parser.parse(stamp)[0]
            readings.append(np.array([known.get(stamp, np.nan) for stamp in stamps]))
            if len(known) == len(set(stamps)):
                break
        return min(readings, key=lambda times: int(np.isnan(times).sum()))

    def roles(self) -> Roles:
        """Return the role of each column, or refuse a table that leaves one open."""
        self._warn_of_unknown_names()
        across = self._across()
        self._values = self._values or across
        time = TimeColumns([]) if across and is_date(across[0].name) else self.time
        if time is None:
            # A pipe's first record may be its only bad one.
            if self._sample.is_final and (self._sample.is_whole or len(self._rows) >= _FEWEST_ROWS):
                raise no_time(self._all)
            time = TimeColumns([(first_named(self._all, hints.TIME_NAMES) or self._all)[0].number])
        taken = {*time.columns, *self._ignored, *(each.number for each in self._ids + self._values)}
        # A filter that passes several values leaves rows to be told apart.
        taken |= {number for number, passing in self._conditions.items() if len(passing) == 1}
        # pandas writes its index with no name, or with such a one.
        spare = [
            each
            for each in self._all
            if each.number not in taken and each.name and not each.name.startswith("Unnamed: ")
        ]
        known = self._values or (first_named(self._all, hints.VALUE_NAMES) if self._ids else [])
        words, marks = self._given.words(), self._marks(_without(spare, [*known, *self._unjudged]))
        spare = _without(spare, [column for column, quality in marks.items() if quality.is_understood])
        modes = [each for each in _without(spare, known) if words.allows_column(each.name) and each.texts]
        unjudged = [
            each for each in _without(spare, modes) if each in self._unjudged and each.number not in self._conditions
        ]
        spare = _without(spare, [*known, *modes, *self._unjudged])
        rows = Rows(
            len(self._rows),
            lambda: self._times if time.columns or not across else np.zeros(len(self._rows)),
            self._sample.is_whole,
        )
        ids = self._find_ids(rows, spare, known, bool(across))
        spare = [each for each in spare if each not in ids and each.number not in self._conditions]
        values = known or (ids and [each for each in first_named(self._all, hints.VALUE_NAMES) if each in spare])
        values = values or sorted([*self._measured(spare, ids, rows, time), *unjudged], key=lambda each: each.number)
        values, rest = [*values, *modes], _without(spare, values)
        has_one_value = bool(ids) and hints.are_types_of_one_value([each.name for each in values])
        covered = {
            column: covered_by(column, marks[column], values, has_one_value or len(values) == 1)
            for column in _without(list(marks), [*ids, *values])
        }
        guarded = [
            each.number
            for each in rest
            if each.holds_text
            and (names_a_quantity(each.name) or (not ids and names_a_place(each.name) and len(each.counts) == 1))
        ]
        return Roles(
            time,
            [each.number for each in ids],
            [each.number for each in values],
            self._conditions,
            optional={each.number for each in ids if each not in self._ids},
            with_units={each.number for each in values if each.has_units},
            across=bool(across),
            own_times={} if self._given.time_field else _own_times(self._all),
            guarded=[] if self._sample.is_whole else guarded,
            zone=self.zone(time),
            texts=[] if ids or known else [each.number for each in rest if each.holds_text and not each.holds_dates],
            quality={
                column.number: (marks[column], [values.index(each) for each in own])
                for column, own in covered.items()
                if own
            },
            has_one_value=has_one_value,
            is_plain=ids == self._ids and self._is_plain(spare, known, time),
        )

    def _marks(self, spare: list[Column]) -> dict[Column, Quality]:
        if self._given.quality == NO_QUALITY:
            return {}
        if stated := stated_quality(self._given):
            columns = (self._all[self._stated([name])[0]] for name in stated)
            return {each: Quality(each.name, good, True) for each, good in zip(columns, stated.values(), strict=True)}
        words, is_long = (
            self._given.words(),
            bool(self._ids or self._values or first_named(self._all, hints.VALUE_NAMES)),
        )
        return find_quality([each for each in spare if not words.allows_column(each.name)], self._all, is_long)

    def _across(self) -> list[Column]:
        """Return the columns whose names are times: times of day beside a date, or dates where no column has any."""
        if self._values or not names_are_times(self._header):
            return []
        if any(each.holds_dates or each.plain in hints.TIME_NAMES for each in self._all[:_JUDGED_AT_EACH_END]):
            return [each for each in self._all if CLOCK.match(each.name) and ":" in each.name]
        return [each for each in self._all if is_date(each.name)]

    def _warn_of_unknown_names(self) -> None:
        for name, found in self._names.of_setting(self._given.ignore):
            if not self._alike(name, found):
                warn_once(f"{self._where}: ignore has no effect on the {self._unknown(name)}")

    def _unknown(self, name: str) -> InputError:
        """Return the error for a name that no column has, with the nearest in any case."""
        known = {folded(each): each for each in self._header[:_SUGGESTED_AMONG]}
        close = difflib.get_close_matches(folded(name), known, n=1)
        hint = f"did you mean {known[close[0]]!r}?" if close else f"choose from {first_few(self._header, 12)}"
        return InputError(f"unknown column {name!r}: {hint}")

    def _find_ids(self, rows: Rows, spare: list[Column], values: list[Column], across: bool) -> list[Column]:
        if not (self._rows and spare):
            return self._ids
        if self._given.vertex_field:
            check_stated_ids(rows, self._ids, spare, self._where, self._sample.ids_are_guessed)
            return self._ids
        if (
            across
            and not self._ids
            and (name := next((each for each in spare if each.holds_text or names_a_place(each.name)), None))
        ):
            return find_ids(rows, [name], [each for each in spare if each is not name], values)
        return find_ids(rows, self._ids, spare, values)

    def _measured(self, spare: list[Column], ids: list[Column], rows: Rows, time: TimeColumns) -> list[Column]:
        """Return the columns that hold readings, among those that have no other role."""
        is_judged = self._sample.is_whole or len(self._rows) >= _FEWEST_ROWS
        numeric = [each for each in spare if not (is_judged and each.holds_text)]
        if len(spare) == 1 and (numeric or len(self._rows) < _FEWEST_ROWS):
            return spare
        if not numeric:
            example = f", and {spare[0].name!r:.60} has {spare[0].texts[0]!r:.40}" if spare else ""
            raise InputError(f"no column holds numbers{example}: give {set_flag('value_field', 'NAME')} for the values")
        measured = [each for each in numeric if not describes_rows(each, ids, rows, time)]
        return measured or numeric

    def zone(self, time: TimeColumns) -> str | None:
        """Return the zone that the time's cells name, or else its header."""
        columns = [self._all[number] for number in time.columns]
        pairs = Counter(
            zone for each in columns for cell in each.cells[:1] if "/" in (zone := zone_in_text(cell) or "")
        )
        return next(iter(pairs), None) or next(filter(None, (zone_in_text(each.name) for each in columns)), None)

    def _is_plain(self, spare: list[Column], values: list[Column], time: TimeColumns) -> bool:
        if self._ids and values:
            return all(each.is_called(hints.FLAG_WORDS | hints.UNIT_WORDS) for each in spare)
        if self._ids or len(spare) == 1:
            return len(spare) == 1 and not spare[0].texts
        counters = hints.COUNTER_NAMES | hints.VAGUE_COUNTER_NAMES
        if any(each.texts or each.plain in counters or names_a_place(each.name) for each in spare):
            return False
        # Whole numbers could be ids, if the times repeat.
        stamps = {tuple(row[column] for column in time.columns) for row in self._rows}
        return not (time.columns and any(each.is_whole for each in spare)) or len(stamps) == len(self._rows) > 1


def _without(columns: list[Column], others: Iterable[Column]) -> list[Column]:
    return list(filterfalse(set(others).__contains__, columns))


def _own_times(columns: list[Column]) -> dict[int, int]:
    """Return the column of times of each column of values, if the table is a row of such pairs."""
    columns = [each for each in columns if each.name or each.counts]
    pairs = list(zip(columns[::2], columns[1::2], strict=False))
    if (
        len(pairs) < 2
        or len(columns) % 2
        or not all(time.holds_dates and not value.holds_text for time, value in pairs)
    ):
        return {}
    return {value.number: time.number for time, value in pairs}


def _holds_readings(column: Column) -> bool:
    """Say whether a column holds fractions that hardly repeat, whatever its name."""
    return len(column.present) > 9 and not column.is_whole and len(column.counts) > len(column.cells) / 2
