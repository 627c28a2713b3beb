"""Many lines of line protocol at once, cut into columns by whole-text operations.

It gives what `add_points` would. Where that is in any doubt it raises ValueError, and the lines are read singly.
"""

import re
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.fields import Fields
from bytewax_graphcpd.connectors.formats.line_protocol import (
    TRUTHS,
    begins_with_a_point,
    parse_series,
    unescaped,
    warn_of_skipped,
)
from bytewax_graphcpd.connectors.formats.series_codes import SeriesCodes
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.records.columns import clean_values
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded

# While the text is cut, control characters stand for escaped separators, for quoted text and for booleans.
_STAND_INS = {b"\\ ": b"\1", b"\\,": b"\2", b"\\=": b"\3"}
_TEXT, _NO_NUMBER = b"\4", b"\5"
_CONTROLS = bytes(range(32)).replace(b"\n", b"")
_QUOTED = re.compile(rb'(?<!\\)="(?:[^"\\\n]|\\.)*+"')
_NOT_LINE_MARKS = bytes(set(range(256)) - set(b" \n" + _CONTROLS))
_NOT_FIELD_MARKS = bytes(set(range(256)) - set(b"=, "))
_TO_COMMAS = bytes.maketrans(b"= ", b",,")
_NUMERALS = b"0123456789.eE+-,"
_FILTERED, _UNWANTED = -1, -2
_decode_floats, _decode_ints = msgspec.json.Decoder(list[float]).decode, msgspec.json.Decoder(list[int]).decode


class LineBatches:
    """The fast path of one decoder of line protocol."""

    def __init__(self, decoder: Decoder, fields: Fields) -> None:
        self._decoder, self._fields, self._codes = decoder, fields, SeriesCodes()
        self._takes_all = fields.metric_plan.values == ("fields",)
        self.serves = (
            fields.time in (None, "timestamp")
            and not fields.metric_plan.marks
            and all(path == "name" or path.startswith("tags.") for path in (*fields.vertex, *fields.conditions))
            and (self._takes_all or all(path.startswith("fields.") for path in fields.values))
        )
        """Whether nothing but a point's series and field bears on an id, since ids are remembered by those."""

    def decode(self, text: bytes, positions: Ints) -> Batch:
        """Return the readings of whole lines, each of which is a point with a timestamp."""
        if not self.serves:
            raise ValueError("the settings need each line")
        words = _words(text, len(positions))
        times, dates = _times(words[2::3])
        labels, cells, sizes = _cells(words[1::3])
        values, labels = self._values(cells, labels)
        vocabulary = self._decoder.vocabulary
        codes = self._codes.codes(vocabulary, words[0:-1:3], labels, sizes, self._id)
        lines, filtered = np.arange(len(sizes)).repeat(sizes), 0
        if codes.min() < 0:
            is_filtered = np.zeros(len(sizes), bool)
            is_filtered[lines[codes == _FILTERED]] = True
            lines, values, codes = lines[codes >= 0], values[codes >= 0], codes[codes >= 0]
            is_unused = np.bincount(lines, minlength=len(sizes)) == 0
            if not self._takes_all and (is_unused & ~is_filtered).any():
                raise ValueError("a line has none of the fields")
            filtered = int(is_unused.sum())
        if not len(codes):
            return Batch(self._decoder.partition, filtered=filtered)
        vertices, values = Coded(vocabulary, codes), clean_values(values)
        return Batch(
            self._decoder.partition, vertices, times[lines], values, positions[lines], dates, filtered=filtered
        )

    def _values(self, cells: list[bytes], labels: list[bytes]) -> tuple[Floats, list[bytes]]:
        """Return the cells' numbers, and their labels with a mark on those that hold none."""
        try:
            return _numbers(cells), labels
        except ValueError:
            truths = {word.encode(): b"%d" % truth for word, truth in TRUTHS.items()}
        others = {_TEXT} if self._decoder.is_binary else {_TEXT, *truths}
        labels = [label + _NO_NUMBER if cell in others else label for label, cell in zip(labels, cells, strict=True)]
        return _numbers(list(map((truths | {_TEXT: b"0"}).get, cells, cells))), labels

    def _id(self, series: bytes, label: bytes) -> str | int:
        if not (label.removesuffix(_NO_NUMBER) and begins_with_a_point(series + b" x=")) or _TEXT in series + label:
            raise ValueError("a comment, an empty name or a quoted tag")
        if (text := _restored(series)).startswith(("#", "\ufeff")) or text[0].isspace():
            raise ValueError("a comment, or padding")
        field = unescaped(_restored(label.removesuffix(_NO_NUMBER)))
        metric: dict[str, Any] = parse_series(text) | {"fields": {field: 0}}
        if not self._fields.passes(metric):
            return _FILTERED
        if label.endswith(_NO_NUMBER) and self._takes_all:
            warn_of_skipped(field)
            return _UNWANTED
        if not (readings := self._fields.readings(self._fields.metric_plan, metric)):
            return _UNWANTED
        if label.endswith(_NO_NUMBER):
            raise ValueError("a field that was asked for is no number")
        return readings[0][0]


def _restored(word: bytes) -> str:
    for escape, stand_in in _STAND_INS.items():
        word = word.replace(stand_in, escape)
    return word.decode()


def _words(text: bytes, count: int) -> list[bytes]:
    """Cut lines into their series, their fields and their times, with one empty word at the end."""
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n")
    marks = text.translate(None, _NOT_LINE_MARKS)
    if b'"' in text or b"\\" in text:
        if marks.strip(b" \n"):
            raise ValueError("it has control characters")
        text.decode()  # Quoted text is dropped unseen, and must be UTF-8 all the same.
        text = _QUOTED.sub(b"=" + _TEXT, text)
        for escape, stand_in in _STAND_INS.items():
            text = text.replace(escape, stand_in)
        marks = text.translate(None, _NOT_LINE_MARKS + _CONTROLS)
    if marks != b"  \n" * count:
        raise ValueError("a line does not have three parts")
    return text.replace(b"\n", b" ").split(b" ")


def _cells(fields: list[bytes]) -> tuple[list[bytes], list[bytes], Ints]:
    """Cut each line's fields into their names and their values, and count them."""
    text = b" ".join(fields)
    marks = text.translate(None, _NOT_FIELD_MARKS) + b" "
    if marks[::2].strip(b"=") or b"=" in marks[1::2]:
        raise ValueError("a field is not NAME=VALUE")
    sizes = np.diff(np.flatnonzero(np.frombuffer(marks[1::2], np.uint8) == ord(" ")), prepend=-1)
    parts = text.translate(_TO_COMMAS).split(b",")
    labels = parts[::2]
    if len(labels) > len(fields) and _has_repeats(labels, sizes):
        raise ValueError("a line has a field twice")
    return labels, parts[1::2], sizes


def _has_repeats(labels: list[bytes], sizes: Ints) -> bool:
    first = labels[: sizes[0]]
    if (sizes == len(first)).all() and labels == first * len(sizes):
        return len(set(first)) < len(first)
    return len(set(zip(np.arange(len(sizes)).repeat(sizes).tolist(), labels, strict=True))) < len(labels)


def _numbers(cells: list[bytes]) -> Floats:
    text = b",".join(cells) + b","
    if b"i" in text or b"u" in text:
        text = text.replace(b"u,", b"i,").replace(b"i,", b",")
    if text.translate(None, _NUMERALS) or text == b",":
        raise ValueError("a value is no number")
    return np.array(_decode_floats(b"[%b]" % text[:-1]))


def _times(stamps: list[bytes]) -> tuple[Floats, bool]:
    """Return seconds since the epoch and True, or counters and False."""
    is_constant = stamps[0] == stamps[-1] and stamps.count(stamps[0]) == len(stamps)
    times, dates = read_stamps(_decode_ints(b"[%b]" % (stamps[0] if is_constant else b",".join(stamps))))
    if len(times) != (1 if is_constant else len(stamps)) or b"" in stamps[: len(times)]:
        raise ValueError("a time is no integer")
    return np.broadcast_to(times, len(stamps)), dates


def read_stamps(stamps: list[int]) -> tuple[Floats, bool]:
    """Do `_times` for stamps that have been parsed."""
    try:
        numbers = np.array(stamps, np.int64)
    except OverflowError:
        raise ValueError("a time is too large") from None
    units = epoch_units(numbers.astype(float))
    if not (dates := bool(np.isfinite(units).all())) and np.isfinite(units).any():
        raise ValueError("only some times are dates")
    whole, part = np.divmod(numbers, scale := np.nan_to_num(units, nan=1).astype(np.int64))
    return whole + part / scale, dates
