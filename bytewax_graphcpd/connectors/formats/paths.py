"""Dotted paths into parsed records, followed for one record or for a whole batch."""

from collections.abc import Callable, Collection
from itertools import repeat
from operator import contains, itemgetter
from typing import Any, NamedTuple


class Absent:
    """The type of `ABSENT`."""


ABSENT: Any = Absent()
"""What a record has at a path that leads nowhere. None is a field that says null."""


def pick(record: Any, path: str) -> Any:
    """Return the value at a dotted path.

    A name may itself hold dots, and a number picks from a list.
    """
    if isinstance(record, dict) and path in record:
        return record[path]
    step, dot, rest = path.partition(".")
    if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
        return pick(record[int(step)], rest) if dot else record[int(step)]
    return pick(record[step], rest) if dot and isinstance(record, dict) and step in record else ABSENT


def pick_all(records: list[Any], path: str) -> list[Any]:
    """Do `pick` for each record, with no Python call for each if they have one shape."""
    kinds, (step, dot, rest) = types_in(records), path.partition(".")
    if kinds == {dict} and not (dot and any(map(contains, records, repeat(path)))):
        found = list(map(dict.get, records, repeat(step), repeat(ABSENT)))
    elif kinds == {list} and step.isdecimal() and int(step) < min(map(len, records)):
        found = list(map(itemgetter(int(step)), records))
    else:
        return [pick(record, path) for record in records]
    return pick_all(found, rest) if dot else found


def types_in(column: list[Any]) -> set[type]:
    """Return the types that a column holds."""
    return set(map(type, column))


class Parsed(NamedTuple):
    """A batch of records, in whatever form their library makes most quickly."""

    records: list[Any]
    pick: Callable[[list[Any], str], list[Any]] = pick_all
    """Does `pick_all` for that form."""
    have_same_fields: bool = False
    """Whether one schema gives them all the same names at the top."""
    checked: Collection[str] = ()
    """The paths at which their library has let only a plain time, id or number through."""
