"""Finds the columns of a table that say whether its readings are good."""

from collections.abc import Sequence

from bytewax_graphcpd.inputs.tables.contents import Column
from bytewax_graphcpd.inputs.tables.quality import Quality, names_quality


def find_quality(spare: Sequence[Column], every: Sequence[Column], is_long: bool) -> dict[Column, Quality]:
    """Return the `spare` columns that are named as marks of quality. Those with good marks are understood."""
    found = {}
    for column in (each for each in spare if names_quality(each.name) or _owners(each, every)):
        quality = Quality(column.name)
        good = [count for mark, count in column.counts.items() if quality.verdict(mark)]
        # A wide table's column of numbers may well be a sensor, unless one good code fills most of it.
        is_code = column.is_whole and (is_long or 2 * max(good, default=0) > column.counts.total())
        if column.texts or is_code:
            quality.is_understood, found[column] = bool(good), quality
    return found


def _owners(marks: Column, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that one such as `flow_quality` is named after."""
    *stem, last = marks.words or [""]
    if not (stem and last != "q" and names_quality(last)):
        return []
    return [each for each in columns if each.words in (stem, [*stem, "value"])]


def covered_by(marks: Column, quality: Quality, values: Sequence[Column], are_one: bool) -> list[Column]:
    """Return the columns of values that a column of marks is for: the one that it is named after, or else all."""
    is_for_all = quality.is_stated or names_quality(marks.name, of_one=are_one)
    return _owners(marks, values) or (list(values) if is_for_all else [])
