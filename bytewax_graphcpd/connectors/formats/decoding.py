"""What the decoders share: take the fast path, and narrow down on the records that spoil it."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, Self

import numpy as np

from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.inputs.tables.input_format import ASK_FOR_ENCODING
from bytewax_graphcpd.records.columns import NO_ID, Columns, concatenate
from bytewax_graphcpd.records.modes import NO_WORDS, Words
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.timestamps import PLAIN_STAMPS, Stamps
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary
from bytewax_graphcpd.records.whole_records import ADDERS

_FEW = 32
# Python objects for this much input stay in the processor's cache until they have become columns.
_RECORDS_AT_ONCE, _BYTES_AT_ONCE = 2048, 2**17
DEEPEST = 100
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[^][{}"]+')


def parse_json(record: bytes) -> Any:
    """Parse a record as JSON.

    Unlike msgspec, this reads NaN and Infinity, which deserve a reason of their own. Raises ValueError.
    """
    if record.count(b"[") + record.count(b"{") > DEEPEST:
        brackets = np.frombuffer(_NOT_BRACKETS.sub(b"", record), np.uint8)
        if np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0) > DEEPEST:
            raise ValueError(f"not JSON within the limit of {DEEPEST} levels of nesting")
    try:
        return json.loads(record.decode("utf-8-sig"))
    except UnicodeError:
        raise ValueError(f"not JSON, since it is {ASK_FOR_ENCODING}") from None
    except ValueError as error:
        raise ValueError(f"not JSON: {error}") from None


class Decoder(ABC):
    """Turns one partition's records into a batch. No record can make it raise."""

    def __init__(self, partition: str, skip_blank: bool = True) -> None:
        self.partition = partition
        self.stamps, self._binary, self._words = PLAIN_STAMPS, False, NO_WORDS
        self.needs_envelopes = False
        self.envelopes: dict[int, tuple[bytes | None, datetime | None]] = {}
        """If it needs them, the key and the timestamp of each Kafka record that it is given, by offset."""
        self._skip_blank = skip_blank
        self._vocabulary = Vocabulary()

    def using(self, stamps: Stamps, binary: bool, words: Words = NO_WORDS) -> Self:
        """Set how times and words are read, and with `binary`, take true and false as values."""
        self.stamps, self._binary, self._words = stamps, binary, words
        return self

    @property
    def is_binary(self) -> bool:
        """Whether true and false are values."""
        return self._binary

    @property
    def vocabulary(self) -> Vocabulary:
        if self._vocabulary.is_mostly_unknown:
            self._vocabulary = Vocabulary()
        return self._vocabulary

    def coded(self, ids: list[Any]) -> Coded:
        """Return ids by their codes, or raise ValueError if one is empty."""
        codes = (vocabulary := self.vocabulary).code(ids)
        if vocabulary.blanks and np.isin(codes, vocabulary.blanks).any():
            raise ValueError(NO_ID)
        return Coded(vocabulary, codes)

    def decode(self, records: Sequence[bytes], positions: Ints) -> Batch:
        """Return the readings of these records, and dead letters for what could not be read."""
        return self.decode_records(records, positions)

    def decode_records(self, records: Sequence[bytes], positions: Ints) -> Batch:
        """Do `decode` with no stencil."""
        if not records:
            return Batch(self.partition)
        if len(records) <= _RECORDS_AT_ONCE:
            with suppress(ValueError, RecursionError):
                return self.decode_clean(records, positions)
        if len(records) <= _FEW:
            return self._one_by_one(records, positions)
        size = _RECORDS_AT_ONCE if len(records) > _RECORDS_AT_ONCE else len(records) // 8 + 1
        parts = [slice(start, start + size) for start in range(0, len(records), size)]
        return concatenate([self.decode_records(records[part], positions[part]) for part in parts])

    def decode_lines(self, text: bytes, first: int) -> tuple[Batch, int]:
        """Decode whole lines, of which the first has that number. Return the batch and the count of lines."""
        return self._in_pieces(self.decode_piece, _BYTES_AT_ONCE, text, first)

    def _in_pieces(
        self, decode: Callable[[bytes, int], tuple[Batch, int]], size: int, text: bytes, first: int
    ) -> tuple[Batch, int]:
        batches, start, count = [], 0, 0
        while start < len(text):
            stop = text.find(b"\n", start + size) + 1 or len(text)
            batch, lines = decode(text[start:stop], first + count)
            batches.append(batch)
            start, count = stop, count + lines
        return concatenate(batches or [Batch(self.partition)]), count

    def decode_piece(self, text: bytes, first: int) -> tuple[Batch, int]:
        """Do `decode_lines` for a few lines."""
        lines = text.split(b"\n")[:-1]
        return self.decode_records(lines, first + np.arange(len(lines))), len(lines)

    def _one_by_one(self, records: Sequence[bytes], positions: Ints) -> Batch:
        columns = Columns(self.partition, self._binary, self.stamps, self._words)
        for record, position in zip(records, positions.tolist(), strict=True):
            if record.strip() or not self._skip_blank:
                try:
                    self.decode_one(record, position, columns)
                except ValueError as error:
                    columns.reject("malformed", str(error), position, record)
        return columns.batch()

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        """Decode straight to columns, or raise ValueError. The default has no fast path."""
        return self._one_by_one(records, positions)

    @abstractmethod
    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        """Add one record's readings, or raise ValueError with the reason for its rejection."""


def record_decoder(reads: str, skip_blank: bool) -> Callable[[str], Decoder] | None:
    """Return what makes a partition's decoder, unless a source reads plain readings."""
    if reads not in (known := ["readings", "binary", *ADDERS]):
        raise unknown_name("kind of record", reads, known)
    return partial(RecordDecoder, add=ADDERS[reads], skip_blank=skip_blank) if reads in ADDERS else None


class RecordDecoder(Decoder):
    """Decodes JSON records that are not readings. `add` checks each once it is parsed."""

    def __init__(self, partition: str, add: Callable[[Any, int, Columns], None], skip_blank: bool = True) -> None:
        super().__init__(partition, skip_blank)
        self._add = add

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        self._add(parse_json(record), position, columns)
