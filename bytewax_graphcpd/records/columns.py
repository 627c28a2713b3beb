"""Builds a batch: all at once from clean columns, or record by record, setting aside what cannot be used."""

import math
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.modes import NO_WORDS, Words
from bytewax_graphcpd.records.readings import LARGEST_VALUE, Batch, Reason, Rejected, dead_letter
from bytewax_graphcpd.records.timestamps import PLAIN_STAMPS, Stamps
from bytewax_graphcpd.records.vocabulary import Coded

# Keeps a dead letter well within a broker's limit on record size.
_LONGEST_QUOTE = 10_000
_TRUTHS = {"true": 1.0, "false": 0.0}
_FEW_STAMPS = 8
NO_ID = "the id of a vertex is empty"


class UnixTime(float):
    """Seconds since the epoch, from a format which says that they are. Unlike a bare number, it counts as a date."""

    __slots__ = ()


def as_floats(numbers: Sequence[float | None]) -> Floats:
    """Convert numbers to an array, in which None becomes NaN."""
    try:
        return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))
    except struct.error:
        return np.array(numbers, dtype=np.float64)


def clean_batch(
    partition: str,
    spelling: Stamps,
    vertices: Sequence[str],
    stamps: Sequence[Any] | Array,
    values: Sequence[float | None] | Floats,
    positions: Ints,
    sizes: Sequence[int] | int = 1,
) -> Batch:
    """Build a batch from whole columns, or raise ValueError. Each stamp and position serves `sizes` readings.

    A missing value is None in a list, and NaN in an array.
    """
    numbers, (times, dates) = clean_values(values), clean_times(spelling, stamps)
    if len(times) < len(numbers):
        times, positions = times.repeat(sizes), positions.repeat(sizes)
    return Batch(partition, vertices, times, numbers, positions, dates)


def clean_values(values: Sequence[float | None] | Floats) -> Floats:
    """Return a column's numbers, or raise ValueError. A missing value is None in a list, and NaN in an array."""
    numbers = values if isinstance(values, np.ndarray) else as_floats(values)
    if not -LARGEST_VALUE <= numbers.min() <= numbers.max() <= LARGEST_VALUE:
        missing = np.count_nonzero(np.isnan(values)) if isinstance(values, np.ndarray) else values.count(None)
        if np.count_nonzero(~(np.abs(numbers) <= LARGEST_VALUE)) != missing:
            raise ValueError("a value is not finite")
    return numbers


def clean_times(spelling: Stamps, stamps: Sequence[Any] | Array) -> tuple[Floats, bool]:
    """Return a column's times and whether they are dates, or raise ValueError. Each distinct one is parsed once."""
    first = stamps[0]
    if isinstance(first, UnixTime):
        times, dates = as_floats(list(stamps)), True
    elif not (isinstance(first, str | date) or spelling.converts_numbers):
        times, dates = stamps.astype(np.float64) if isinstance(stamps, np.ndarray) else as_floats(stamps), False
    elif isinstance(stamps, list) and first == stamps[-1] and stamps.count(first) == len(stamps):
        # Most batches lie within one tick, and comparing costs less than hashing.
        time, dates = spelling.parse(first)
        times = np.full(len(stamps), time)
    else:
        parsed, dates = _parsed(spelling, list(set(stamps)))
        times = as_floats(list(map(parsed.__getitem__, stamps)))
    if not np.isfinite(times).all():
        raise ValueError("a time is not finite")
    return times, dates


def _parsed(spelling: Stamps, stamps: list[Any]) -> tuple[dict[Any, float], bool]:
    if len(stamps) > _FEW_STAMPS and not spelling.time_format:
        # Where each reading has its own time, ISO 8601 with an offset needs none of the rules for other spellings.
        with suppress(ValueError, TypeError):
            moments = list(map(datetime.fromisoformat, stamps))
            if all(map(attrgetter("tzinfo"), moments)):
                return dict(zip(stamps, map(datetime.timestamp, moments), strict=True)), True
    times, dated = zip(*map(spelling.parse, stamps), strict=True)
    return dict(zip(stamps, times, strict=True)), any(dated)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Join successive batches of a partition as one."""
    if len(batches) == 1:
        return batches[0]
    known = next((batch.vertices.vocabulary for batch in batches if isinstance(batch.vertices, Coded)), None)
    vertices: Sequence[str]
    if known:
        parts = (batch.vertices for batch in batches)
        codes = [p.codes if isinstance(p, Coded) and p.vocabulary is known else known.code(list(p)) for p in parts]
        vertices = Coded(known, np.concatenate(codes))
    else:
        vertices = list(chain.from_iterable(batch.vertices for batch in batches))
    return Batch(
        batches[0].partition,
        vertices,
        np.concatenate([batch.times for batch in batches]),
        np.concatenate([batch.values for batch in batches]),
        np.concatenate([batch.positions for batch in batches]),
        any(batch.dates for batch in batches),
        [letter for batch in batches for letter in batch.rejected],
        records=[record for batch in batches for record in batch.records],
        filtered=sum(batch.filtered for batch in batches),
    )


class Columns:
    """The careful path, for records of unknown quality."""

    def __init__(
        self, partition: str, binary: bool = False, stamps: Stamps = PLAIN_STAMPS, words: Words = NO_WORDS
    ) -> None:
        """Start an empty batch. With `binary`, true and false are values."""
        self._partition, self.is_binary, self.stamps = partition, binary, stamps
        self._words, self.filtered = words, 0
        self._vertices: list[str] = []
        self._times: list[float] = []
        self._values: list[float] = []
        self._positions: list[int] = []
        self._records: list[Any] = []
        self._dates = False
        self._rejected: list[Rejected] = []

    @property
    def count(self) -> int:
        """How many readings have been added."""
        return len(self._times)

    def reject(self, reason: Reason, detail: str, position: int, record: object) -> None:
        """Set a record aside."""
        text = record.decode(errors="backslashreplace") if isinstance(record, bytes) else str(record)
        self._rejected.append(dead_letter(reason, detail, self._partition, position, text[:_LONGEST_QUOTE]))

    def add(self, stamp: object, values: Iterable[tuple[str, Any]], position: int, record: object) -> None:
        """Add a record's readings, as (vertex, value). None is a missing value."""
        try:
            time, dated = (float(stamp), True) if isinstance(stamp, UnixTime) else self.stamps.parse(stamp)
        except InputError as error:
            self.reject("malformed", str(error), position, record)
            return
        self._dates |= dated
        for vertex, value in values:
            if self.is_binary and isinstance(value, bool | np.bool_ | str):
                value = _TRUTHS.get(str(value).strip().lower(), value)
            if not vertex.strip():
                self.reject("malformed", NO_ID, position, record)
                continue
            if fault := _fault(value := self._words.read(vertex, value)):
                shown: dict[str, Any] = {"vertex": vertex, "time": format_time(time, dated), "value": f"{value!s:.80}"}
                detail = f"value {value!r:.80} of vertex {vertex!r:.80} {fault[1]}"
                self._rejected.append(dead_letter(fault[0], detail, self._partition, position, shown))
                continue
            self._vertices.append(vertex)
            self._times.append(time)
            self._values.append(math.nan if value is None else float(value))
            self._positions.append(position)

    def takes(self, vertex: str, value: Any) -> bool:
        """Say whether a value is of a kind that a reading may have."""
        is_truth = self.is_binary and str(value).strip().lower() in _TRUTHS
        return is_truth or not isinstance(self._words.read(vertex, value), str | bool | list | dict)

    def add_series(self, vertex: str, seconds: list[float], values: list[Any], position: int) -> None:
        """Add one vertex's readings, at times since the epoch."""
        self._dates = True
        for time, value in zip(seconds, values, strict=True):
            if type(value) is float and -LARGEST_VALUE <= value <= LARGEST_VALUE:
                self._vertices.append(vertex)
                self._times.append(time)
                self._values.append(value)
                self._positions.append(position)
            else:
                self.add(UnixTime(time), [(vertex, value)], position, value)

    def sort_from(self, start: int) -> None:
        """Put the readings that were added after the first `start` in order of time."""
        order = sorted(range(start, self.count), key=self._times.__getitem__)
        columns: list[list[Any]] = [self._vertices, self._times, self._values, self._positions]
        for column in columns:
            column[start:] = list(map(column.__getitem__, order))

    def add_record(self, time: tuple[float, bool], record: Any, position: int) -> None:
        """Add something other than readings, at a time from `stamps`."""
        self._times.append(time[0])
        self._dates |= time[1]
        self._records.append(record)
        self._positions.append(position)

    def batch(self) -> Batch:
        """Return all that was added."""
        times, values = np.array(self._times, dtype=np.float64), np.array(self._values, dtype=np.float64)
        positions = np.array(self._positions, dtype=np.int64)
        batch = Batch(self._partition, self._vertices, times, values, positions, self._dates, self._rejected)
        batch.records, batch.filtered = self._records, self.filtered
        return batch


def _fault(value: Any) -> tuple[Reason, str] | None:
    if value is None:
        return None
    if type(value) is not float and (
        isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating | Decimal)
    ):
        return "malformed", "is not a number"
    if value != value or not -LARGEST_VALUE <= value <= LARGEST_VALUE:
        return "non_finite", f"is not a finite number within ±{LARGEST_VALUE:g}"
    return None
