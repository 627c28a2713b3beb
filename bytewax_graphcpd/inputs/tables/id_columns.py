"""Finds the columns that tell a table's sensors apart, so that no two are averaged under one id."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.column_names import (
    FIXED_WORDS,
    FLAG_WORDS,
    GENERIC_NAMES,
    ID_WORDS,
    PLACE_WORDS,
    QUANTITY_WORDS,
    UNIT_WORDS,
    folded,
    names_a_place,
    names_a_quantity,
)
from bytewax_graphcpd.inputs.tables.contents import Column

# Two sensors under one id clash in half of their rows. Late records, or an hour that comes twice, in far fewer.
_MANY_CLASHES = 0.2
# Ids explain the clashes if they leave no more than this share of them.
_UNEXPLAINED = 0.1
# Fewer rows than this show no pattern.
_FEWEST_ROWS = 10
_DOUBLED_HOUR = 2 * 3600
# Labels are tried one by one, and a table with more than this is a wide one of counts.
_MOST_LABELS = 40


class Rows:
    """The rows of a sample, grouped by the cells of some of its columns."""

    def __init__(self, count: int, times: Callable[[], Floats], are_all: bool) -> None:
        self.count, self._times, self.are_all = count, times, are_all
        self._codes: dict[int, Ints] = {}

    def groups(self, key: Sequence[Column]) -> Ints:
        """Return a number for each row, which is the same where these columns' cells are."""
        groups = np.zeros(self.count, dtype=np.int64)
        for column in key:
            if column.number not in self._codes:
                known = {cell: code for code, cell in enumerate(column.counts, 1)}
                self._codes[column.number] = np.array([known.get(cell, 0) for cell in column.cells], dtype=np.int64)
            groups = np.unique(groups * (len(column.counts) + 1) + self._codes[column.number], return_inverse=True)[1]
        return groups

    def varies(self, column: Column, key: Sequence[Column]) -> bool:
        """Say whether a column has two different cells, blanks aside, in any one group."""
        labels = {cell: folded(cell) for cell in column.counts}
        pairs = {
            (group, labels[cell]) for group, cell in zip(self.groups(key).tolist(), column.cells, strict=True) if cell
        }
        return len(pairs) > len({group for group, _ in pairs})

    def minority(self, key: Sequence[Column], more: Sequence[Column]) -> float:
        """Return the share of rows that `more` columns part from the largest set in their group."""
        groups, parts = self.groups(key), self.groups([*key, *more])
        largest = np.zeros(groups.max() + 1, dtype=np.int64)
        np.maximum.at(largest, groups, np.bincount(parts)[parts])
        return float(1 - largest.sum() / self.count)

    def turns(self, column: Column, key: Sequence[Column]) -> float:
        """Return how often a column changes from one row of a group to the next."""
        order = np.argsort(groups := self.groups(key), kind="stable")
        changes = np.diff(self.groups([column])[order])[np.diff(groups[order]) == 0]
        return float(np.mean(changes != 0)) if len(changes) else 0.0

    @cached_property
    def times(self) -> Floats:
        return self._times()

    @cached_property
    def _ranks(self) -> Ints:
        """Each row's place among the sample's times, counted in the direction in which the file runs."""
        ranks = np.unique(self.times, return_inverse=True, equal_nan=False)[1]
        return ranks if np.sign(np.diff(ranks)).sum() >= 0 else ranks.max() - ranks

    def repeats(self, key: Sequence[Column]) -> int:
        """Count the rows whose time has come before in their group."""
        return self.count - len(np.unique(self.groups(key) * self.count + self._ranks))

    def setbacks(self, key: Sequence[Column]) -> int:
        """Count the rows whose time is no later than one before it in their group."""
        order = np.argsort(groups := self.groups(key), kind="stable")
        marks = (groups * self.count + self._ranks)[order[np.isfinite(self.times[order])]]
        return int(np.count_nonzero(marks[1:] <= np.maximum.accumulate(marks)[:-1]))

    def repeats_last(self, key: Sequence[Column]) -> float:
        """Return the span of the times that repeat within a group."""
        _, first, counts = np.unique(self.groups(key) * self.count + self._ranks, return_index=True, return_counts=True)
        return float(np.ptp(self.times[first[counts > 1]]))


def _either(why: str, *choices: tuple[str, str]) -> InputError:
    return InputError(f"{why}: " + "; ".join(f"if {when}, give {flags}" for when, flags in choices))


def _as_ids(key: Sequence[Column]) -> str:
    return set_flag("vertex_field", [column.name for column in key])


def _likeliest_first(columns: Sequence[Column]) -> list[Column]:
    def rank(column: Column) -> tuple[bool, ...]:
        is_place, is_quantity = names_a_place(column.name), names_a_quantity(column.name)
        is_id = not ID_WORDS.isdisjoint(column.words[-1:])
        return (
            not is_place,
            not (is_place and is_id),
            not is_quantity,
            column.is_called(UNIT_WORDS),
            not column.holds_text,
        )

    return sorted(columns, key=rank)


def _explaining(
    rows: Rows, key: list[Column], labels: list[Column], clashes: Callable[[list[Column]], int]
) -> list[Column]:
    """Return the fewest labels that, with `key`, leave hardly any clashes, or none if no labels do."""
    allowed = _UNEXPLAINED * clashes(key)
    # Any few sensors that count things tell rows apart between them, so one such column at most can be an id.
    sure = [each for each in labels if each.holds_text or names_a_place(each.name) or names_a_quantity(each.name)]
    for extra in ([], *([each] for each in labels if each not in sure)):
        if clashes([*key, *(chosen := sure + extra)]) > allowed:
            continue
        least = clashes([*key, *chosen])
        for column in reversed(chosen.copy()):
            if clashes([*key, *(each for each in chosen if each is not column)]) <= least + allowed / 10:
                chosen.remove(column)
        # Ids come again, whereas a sensor's values tell rows apart by being many.
        sensors = rows.groups([*key, *chosen]).max() + 1
        # One row with a wrong clock puts all later ones behind, and it may have a flag of its own.
        if rows.minority(key, chosen) < _UNEXPLAINED:
            return []
        is_sure = all(each.holds_text or each.is_called(ID_WORDS | QUANTITY_WORDS) for each in chosen)
        if is_sure or (rows.count >= 3 * sensors and _is_grid(rows, [*key, *chosen], sensors)):
            return chosen
    return []


def _is_grid(rows: Rows, key: list[Column], sensors: int) -> bool:
    """Say whether most of these sensors report at most times, or else each has its rows together."""
    runs = np.count_nonzero(np.diff(rows.groups(key))) + 1
    return bool(rows.count >= 0.6 * sensors * len(np.unique(rows.times)) or runs <= rows.count / 3)


def _separating(rows: Rows, key: list[Column], labels: list[Column]) -> list[Column]:
    """Return the labels without which the times under one id would repeat, or start again."""
    # Where a sample may have missed the times that repeat, or no id is known, times that start again show the same.
    for clashes in (rows.repeats,) if key and rows.are_all else (rows.setbacks, rows.repeats):
        if labels and clashes(key) >= _MANY_CLASHES * rows.count and (found := _explaining(rows, key, labels, clashes)):
            return found
    return []


def check_stated_ids(rows: Rows, key: list[Column], spare: Sequence[Column], where: str, are_guessed: bool) -> None:
    """Refuse stated ids under which two quantities would be averaged. To average several places may be meant."""
    labels = [each for each in spare if each.holds_text and each.is_label and not each.is_called(FLAG_WORDS)]
    if mixed := [each for each in labels if names_a_quantity(each.name) and rows.varies(each, key)]:
        raise _either(
            f"{mixed[0].name!r} has several quantities for one id, which would be averaged",
            ("each is a sensor", _as_ids([*key, *mixed])),
            ("only one is", set_flag("where", f"{mixed[0].name}={next(iter(mixed[0].counts))}")),
        )
    if more := _separating(rows, key, _likeliest_first(labels)):
        if are_guessed:
            raise _either(
                f"{more[0].name!r} varies within a sensor",
                ("each is a sensor", _as_ids([*key, *more])),
                ("only one is", set_flag("where", f"{more[0].name}={next(iter(more[0].counts))}")),
            )
        warn_once(
            f"{where}: rows that differ in {more[0].name!r} are averaged. "
            f"If they should not be, give {_as_ids([*key, *more])}"
        )


def find_ids(rows: Rows, named: list[Column], spare: Sequence[Column], values: Sequence[Column]) -> list[Column]:
    """Return the columns that make an id: those `named` as one, and any of the `spare` ones that it takes.

    `values` are the columns of values, if they are known already.
    """
    labels = [each for each in spare if each.is_label and not each.is_called(FLAG_WORDS - {"cd"} | FIXED_WORDS)]
    labels = [each for each in labels if names_a_quantity(each.name) or "cd" not in each.words]
    labels = _likeliest_first(labels)[:_MOST_LABELS]
    measured = values or [each for each in spare if not each.holds_text]
    is_generic = any(each.plain in GENERIC_NAMES for each in measured)
    # The only column of numbers is the values.
    labels = [each for each in labels if list(measured) != [each]]
    key = list(named)
    if not key:
        places = (
            each for each in labels if names_a_place(each.name) and _is_clear_id(each, rows, bool(values), is_generic)
        )
        key += [place] if (place := next(places, None)) else []
    for column in labels:
        if not (column.holds_text or is_generic) or column in key:
            continue
        if names_a_quantity(column.name) and (rows.varies(column, key) or (is_generic and not key and not values)):
            key.append(column)
    key += _separating(rows, key, [each for each in labels if each not in key])
    texts = [each for each in labels if each.holds_text and each not in key and rows.varies(each, key)]
    for column in texts:
        is_unit = column.is_called(UNIT_WORDS) and rows.turns(column, key) > _MANY_CLASHES
        if is_unit or (not key and is_generic and not values and rows.turns(column, key) > 0.5):
            key.append(column)
    _check_nothing_is_mixed(rows, key, [each for each in texts if each not in key], measured)
    return sorted(key, key=lambda each: (each not in named, names_a_quantity(each.name) or each.is_called(UNIT_WORDS)))


def _is_clear_id(column: Column, rows: Rows, has_values: bool, is_generic: bool) -> bool:
    """Say whether a column that is named like a place is the ids, even where no times repeat."""
    # The id of a batch, or of a kind of weather, is not that of a sensor.
    if not (is_generic or column.plain == "id" or column.is_called(PLACE_WORDS)):
        return False
    # A wide table that says where it is from, or whose values are stated, keeps its columns' names as ids.
    if has_values or (len(column.counts) == 1 and column.holds_text and not is_generic):
        return False
    # A column of numbers named `meter` or `room` may well be a sensor.
    return column.holds_text or (column.words[-1] in ID_WORDS and rows.count >= 3)


def _check_nothing_is_mixed(rows: Rows, key: list[Column], texts: list[Column], measured: Sequence[Column]) -> None:
    """Refuse a table in which a column of text may or may not tell sensors apart."""
    for column in texts if rows.count >= _FEWEST_ROWS else ():
        before, after = rows.repeats(key), rows.repeats([*key, column])
        is_more_than_a_doubled_hour = before >= _FEWEST_ROWS and rows.repeats_last(key) > _DOUBLED_HOUR
        if (is_more_than_a_doubled_hour and after <= (_UNEXPLAINED if key else 0.5) * before) or (
            not key and _takes_turns(rows, column, measured)
        ):
            raise _either(
                f"{column.name!r} may tell sensors apart",
                ("it does", _as_ids([*key, column])),
                ("it does not", set_flag("ignore", column.name)),
            )


def _takes_turns(rows: Rows, column: Column, measured: Sequence[Column]) -> bool:
    """Say whether the rows look like several sensors' that report at different times.

    Then each label's rows are more evenly spaced than all rows are, or its values lie closer together.
    """
    groups = rows.groups([column])
    if rows.turns(column, []) <= 0.5 or rows.count < 3 * len(column.counts):
        return False
    order = np.argsort(groups, kind="stable")
    same = np.diff(groups[order]) == 0

    def steps(numbers: Floats) -> tuple[Floats, Floats]:
        own, mixed = np.abs(np.diff(numbers[order])[same]), np.abs(np.diff(numbers))
        return own[np.isfinite(own)], mixed[np.isfinite(mixed)]

    def unevenness(gaps: Floats) -> float:
        low, high = np.quantile(gaps, [0.2, 0.8]) if len(gaps) else (0, 0)
        return float((high - low) / (high or 1))

    own, mixed = steps(rows.times)
    if unevenness(own) + 0.1 < unevenness(mixed):
        return True
    moves = [steps(each.numbers) for each in measured[:_MOST_LABELS]]
    return any(len(own) and len(mixed) and 0 < 3 * own.mean() < mixed.mean() for own, mixed in moves)
