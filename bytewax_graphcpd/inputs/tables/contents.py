"""What a column of a table holds, judged by a sample of its cells."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.inputs.tables.column_names import plain_name, words_of
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.units import split_unit
from bytewax_graphcpd.records.timestamps import resembles_time

CLOCK = re.compile(
    r"\s*(?:[01]?\d|2[0-4])(?::[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?|(?:\.[0-5]\d){2}(?! ?\d)|(?= ?[AaPp][Mm]))"
)
"""The start of a time of day."""
# Parsing a date is slow, and this many cells show well enough whether a column has them.
_TRIED_AS_DATES = 24
_TRUTHS = ("true", "false")


class Column:
    """A column's name, and its cells in the sample, as trimmed text."""

    def __init__(self, number: int, name: str, cells: Sequence[str], read: Numbers, binary: bool = False) -> None:
        self.number, self.name, self.cells = number, name, cells
        self.plain = plain_name(name)
        self._read, self._binary = read, binary

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.name)

    def is_called(self, words: frozenset[str]) -> bool:
        """Say whether its name has one of these words."""
        return self.plain in words or not words.isdisjoint(self.words)

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each cell comes, other than an empty one."""
        return Counter(filter(None, self.cells))

    @cached_property
    def _parsed(self) -> dict[str, float | str | None]:
        return {cell: self._read(cell) for cell in self.counts}

    @cached_property
    def numbers(self) -> Floats:
        """Each cell's number, or NaN."""
        with suppress(ValueError):
            return np.array([float(cell) if cell else math.nan for cell in self.cells])
        known = {cell: value for cell, value in self._parsed.items() if isinstance(value, float)}
        return np.array([known.get(cell, math.nan) for cell in self.cells])

    @cached_property
    def present(self) -> Floats:
        """Its numbers alone."""
        return self.numbers[np.isfinite(self.numbers)]

    @cached_property
    def texts(self) -> list[str]:
        """Its distinct cells that are neither numbers nor missing."""
        if len(self.present) == len(self.cells) - self.cells.count(""):
            return []
        texts = [cell for cell, value in self._parsed.items() if isinstance(value, str)]
        return [text for text in texts if not (self._binary and text.lower() in _TRUTHS)]

    def _mostly(self, cells: list[str]) -> bool:
        """Say whether these distinct cells fill over half of those that are not missing."""
        return 2 * sum(map(self.counts.__getitem__, cells)) > len(self.present) + self._text_count

    @cached_property
    def _text_count(self) -> int:
        return sum(map(self.counts.__getitem__, self.texts))

    def holds_times(self, time_format: str | None) -> bool:
        """Say whether most of its cells are times, be they dates or numbers."""
        cells = [cell for cell in self.cells[:: len(self.cells) // _TRIED_AS_DATES + 1] if cell]
        return bool(cells) and 2 * sum(resembles_time(cell, time_format) for cell in cells) >= len(cells)

    @cached_property
    def holds_dates(self) -> bool:
        return self._mostly(self.texts) and self.holds_times(None) if self.texts else False

    @cached_property
    def holds_clock_times(self) -> bool:
        return bool(self.texts) and self._mostly(list(filter(CLOCK.match, self.texts)))

    @cached_property
    def has_units(self) -> bool:
        """Whether a good share of its cells are numbers with a unit, and not just a stray one."""
        if not self.texts or self.holds_dates or self.holds_clock_times:
            return False
        split = {text: found for text in self.texts if (found := split_unit(text))}
        # Flats 1A and 2B are no measurements.
        if len({unit for _, unit in split.values()}) > 1 and all(map(str.isalnum, split)):
            return False
        count = sum(map(self.counts.__getitem__, split))
        return 2 * count > self._text_count and (count > 1 or not len(self.present)) and 10 * count > len(self.present)

    @cached_property
    def holds_text(self) -> bool:
        """Whether it is a column of words or dates. A sensor's column may have a few words, for its faults."""
        if not self.texts or self.has_units:
            return False
        return self._mostly(self.texts) and len(self.texts) > len(np.unique(self.present))

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has numbers, and none with a fraction."""
        return bool(len(self.present)) and not (self.present % 1).any()

    @property
    def is_label(self) -> bool:
        """Whether its cells could be ids: words, or whole numbers, which come again."""
        if self.holds_text:
            return not (self.holds_dates or self.holds_clock_times) and len(self.counts) <= len(self.cells) / 2 + 1
        return self.is_whole and not self.has_units and len(self.counts) <= len(self.cells) / 2

    def within(self, least: float, most: float) -> bool:
        """Say whether nearly all its cells are whole numbers in this range."""
        fits = (least <= self.present) & (self.present <= most) & (self.present % 1 == 0)
        return bool(fits.any() and fits.sum() >= 0.9 * len(self.cells) - 1)

    @property
    def counts_rows(self) -> bool:
        """Whether it nearly always goes up, or down, by one from each of its values to the next."""
        if not self.is_whole or len(self.present) < len(self.cells) - 1:
            return False
        steps = np.diff(self.present)
        steps = steps[steps != 0]
        return len(steps) > max(1, len(self.cells) / 20) and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.8


def first_named(columns: Sequence[Column], known: Sequence[str], with_unit: bool = True) -> list[Column]:
    """Return the column with the first of these names, if any. "Sensor (1)" is a sensor, and not the column of ids."""
    named = [each for each in columns if each.plain in known]
    bare = [each for each in named if not each.name.endswith((")", "]"))]
    return sorted(bare or (named if with_unit else []), key=lambda each: known.index(each.plain))[:1]
