"""What the decoders share: take the fast path, and narrow down on the records that spoil it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from bytewax_graphcpd.alignment.columns import Columns, concatenate
from bytewax_graphcpd.alignment.readings import Batch
from bytewax_graphcpd.arrays import Ints

_FEW = 32


class Decoder(ABC):
    """Turns one partition's records into a batch. No record can make it raise."""

    def __init__(self, partition: str, skip_blank: bool = True) -> None:
        self.partition = partition
        self._skip_blank = skip_blank

    def decode(self, records: Sequence[bytes], positions: Ints) -> Batch:
        """The readings of these records, and dead letters for what could not be read."""
        if not records:
            return Batch(self.partition)
        try:
            return self.decode_clean(records, positions)
        except (ValueError, RecursionError):
            pass
        if len(records) > _FEW:
            size = len(records) // 8 + 1
            eighths = [slice(start, start + size) for start in range(0, len(records), size)]
            return concatenate([self.decode(records[part], positions[part]) for part in eighths])
        return self._one_by_one(records, positions)

    def _one_by_one(self, records: Sequence[bytes], positions: Ints) -> Batch:
        columns = Columns(self.partition)
        for record, position in zip(records, positions.tolist(), strict=True):
            if record.strip() or not self._skip_blank:
                self.decode_one(record, position, columns)
        return columns.batch()

    @abstractmethod
    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        """Decode straight to columns, or raise ValueError."""

    @abstractmethod
    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        """Add one record's readings, or its reasons for rejection."""


class RecordDecoder(Decoder):
    """For JSON records that are not readings. `add` checks each once it is parsed."""

    def __init__(self, partition: str, add: Callable[[Any, int, Columns], None], skip_blank: bool = True) -> None:
        super().__init__(partition, skip_blank)
        self._add = add

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        return self._one_by_one(records, positions)

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        try:
            parsed = json.loads(record.decode("utf-8-sig"))
        except (ValueError, RecursionError) as error:
            columns.reject("malformed", f"not JSON: {error}", position, record)
        else:
            self._add(parsed, position, columns)
