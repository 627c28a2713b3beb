"""Readings out of a batch of parsed records, a field at a time and not a record at a time.

It gives what `Fields.add` would. Where that is in any doubt it raises ValueError, and the records are read singly.
"""

from collections import defaultdict
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from itertools import chain, compress
from types import NoneType
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.fields import KEY, TIMESTAMP, Fields, Plan, as_number
from bytewax_graphcpd.connectors.formats.paths import ABSENT, Absent, Parsed, pick_all, types_in
from bytewax_graphcpd.connectors.formats.series_codes import SeriesCodes
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.inputs.tables.input_format import as_word
from bytewax_graphcpd.records.columns import UnixTime, clean_times, clean_values
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded

_NUMBERS, _TIMES = {float, int, Decimal, NoneType}, {float, int, str, date, datetime, UnixTime}
_MOST_TABLES = 1000


class Columnwise:
    """The fast path of one decoder of payloads."""

    def __init__(self, decoder: Decoder, fields: Fields, envelope: Callable[[int], dict[str, Any]]) -> None:
        self._decoder, self._fields, self._envelope = decoder, fields, envelope
        self._codes: dict[object, SeriesCodes] = defaultdict(SeriesCodes)

    def of_parsed(self, first: dict[str, Any], parsed: Parsed, positions: Ints) -> Batch:
        """Return the readings of records that should all be of the kind of the `first`, which is given as a dict."""
        if not parsed.have_same_fields and types_in(parsed.records) != {dict}:
            raise ValueError("a record is no object")
        for name, kind in self._fields.signature(first):
            if kind is dict or not parsed.have_same_fields:
                found = types_in(parsed.pick(parsed.records, name))
                if Absent in found if kind is object else found != {kind}:
                    raise ValueError("the records are of several kinds")
        plan = self._fields.plan(first)
        for path in () if parsed.have_same_fields else plan.unseen:
            if types_in(parsed.pick(parsed.records, path)) != {Absent}:
                raise ValueError("only some records have a mark of quality")
        return self.of_one_kind(plan, parsed, positions)

    def of_one_kind(self, plan: Plan, parsed: Parsed, positions: Ints) -> Batch:
        """Return the readings of records that are known to share a plan."""
        count = len(parsed.records)
        try:
            for path, passing in self._fields.conditions.items():
                column = self._column(parsed, path, positions)
                if not all(passes := _passing(column, passing)):
                    parsed = parsed._replace(records=list(compress(parsed.records, passes)))
                    positions = positions[np.array(passes)]
                if not parsed.records:
                    return Batch(self._decoder.partition, filtered=count)
            batch = self._batch(plan, parsed, positions)
        except (TypeError, ArithmeticError) as error:
            raise ValueError("a field is absent, or holds a list, an object or a huge number") from error
        batch.filtered = count - len(parsed.records)
        return batch

    def _column(self, parsed: Parsed, path: str, positions: Ints) -> list[Any]:
        """Return what the records have at a path, or else what their envelopes have."""
        column, root = parsed.pick(parsed.records, path), path.partition(".")[0]
        if root not in (KEY, TIMESTAMP) or not self._decoder.envelopes or ABSENT not in column:
            return column
        if types_in(column) | types_in(parsed.pick(parsed.records, root)) != {Absent}:
            raise ValueError("some records hide their envelope")
        return pick_all(list(map(self._envelope, positions.tolist())), path)

    def _batch(self, plan: Plan, parsed: Parsed, positions: Ints) -> Batch:
        decoder, column = self._decoder, partial(self._column, parsed, positions=positions)
        stamps = column(plan.time)
        if plan.time not in parsed.checked and not isinstance(stamps[0], str) and types_in(stamps) - _TIMES:
            raise ValueError("a time is absent, or no time")
        times, dates = clean_times(decoder.stamps, stamps)
        are_checked = all(path in parsed.checked for path in plan.values)
        labels, values, sizes = self._values(plan, list(map(column, plan.values)), are_checked)
        keys = [self._keys(plan, path, column(path), path in parsed.checked) for path in plan.series]
        # Metrics mostly come in runs of one name, which then need not be part of every key.
        shared = (keys.pop(0)[0],) if plan.is_metric and _is_constant_text(keys[0]) else ()
        series = keys[0] if len(keys) == 1 else list(zip(*keys, strict=True)) if keys else [()] * len(stamps)
        if len(self._codes) > _MOST_TABLES:
            self._codes.clear()
        vocabulary, name = decoder.vocabulary, partial(self._id, plan, shared)
        codes = self._codes[plan, shared].codes(vocabulary, series, labels, sizes, name)
        if len(codes) > len(times):
            repeats = len(labels) if sizes is None else sizes
            times, positions = times.repeat(repeats), positions.repeat(repeats)
        return Batch(decoder.partition, Coded(vocabulary, codes), times, values, positions, dates)

    def _values(self, plan: Plan, columns: list[list[Any]], are_checked: bool) -> tuple[list[Any], Floats, Ints | None]:
        """Return the labels, the values and the sizes of the records, as `SeriesCodes.codes` takes them."""
        if len(columns) > 1 and plan.labels[0] is None:
            columns, plan, are_checked = [list(map(_either, *columns))], plan._replace(labels=(None,)), False
        values = columns[0] if len(columns) == 1 else list(chain.from_iterable(zip(*columns, strict=True)))
        if are_checked:
            return list(plan.labels), clean_values(values), None
        labels, sizes, kinds = list(plan.labels), None, types_in(values)
        if kinds == {dict} and len(columns) == 1:
            labels, sizes = list(chain.from_iterable(values)), np.fromiter(map(len, values), np.int64, len(values))
            kinds = types_in(values := list(chain.from_iterable(map(dict.values, values))))
        elif Absent in kinds:
            present = [value is not ABSENT for value in values]
            labels, values = list(compress(labels * len(columns[0]), present)), list(compress(values, present))
            sizes, kinds = np.reshape(present, (-1, len(columns))).sum(axis=1), kinds - {Absent}
        if str in kinds:
            kinds = types_in(values := list(map(as_number, values)))
        if kinds - _NUMBERS - ({bool} if self._decoder.is_binary else set()) or (sizes is not None and not sizes.all()):
            raise ValueError("a value is absent, or no number")
        return labels, clean_values(values), sizes

    def _keys(self, plan: Plan, path: str, column: list[Any], is_checked: bool) -> list[Any]:
        """Return a column as keys that are equal only where they make the same id. Tags become their JSON."""
        if path == "tags" and plan.is_metric and not self._fields.vertex:
            if isinstance(column[0], msgspec.Raw):
                return b"\0".join(column).split(b"\0")
            return [b"{}" if tags is ABSENT else msgspec.json.encode(tags) for tags in column]
        if not (is_checked or path in plan.marks) and types_in(column) & {bool, Decimal}:
            raise ValueError("true and 1.00 are equal to 1, and are not the same id")
        return column

    def _id(self, plan: Plan, shared: tuple[Any, ...], key: Any, label: Any) -> str:
        series = [*shared, key] if len(plan.series) == len(shared) + 1 else [*shared, *key]
        if plan.is_metric and not self._fields.vertex:
            series[1] = msgspec.json.decode(series[1])
        return self._fields.plain_id(plan, series, None if label is None else str(label))


def _either(*values: Any) -> Any:
    """Return the one that a record has of its values of several types."""
    present = [value for value in values if value is not ABSENT]
    return next((value for value in present if value is not None), None) if present else ABSENT


def _is_constant_text(column: list[Any]) -> bool:
    return isinstance(column[0], str) and column[0] == column[-1] and column.count(column[0]) == len(column)


def _passing(column: list[Any], words: set[str]) -> list[bool]:
    if _is_constant_text(column):
        return [as_word(column[0]) in words] * len(column)
    if types_in(column) <= {str, int, NoneType, Absent}:
        return list(map({each: as_word(each) in words for each in set(column)}.__getitem__, column))
    return [as_word(each) in words for each in column]
