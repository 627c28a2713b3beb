"""Frames in MessagePack, whose values can be used as they lie."""

import math
from collections.abc import Sequence
from functools import partial

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.json_records import JsonDecoder
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.records.columns import Columns, as_floats, clean_batch
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded

# The first bytes of a MessagePack map. None of them can begin UTF-8 JSON.
_MAP_MARKERS = frozenset(bytes([marker]) for marker in (*range(0x80, 0x90), 0xDE, 0xDF))


class _Frame(msgspec.Struct, gc=False):
    time: float | str
    vertices: msgspec.Raw
    values: bytes | list[float | None]


_decode_frame = msgspec.msgpack.Decoder(_Frame).decode
_decode_ids = msgspec.msgpack.Decoder(list[str | int]).decode


def encode_compact(time: str | float, vertices: Sequence[str], values: Floats) -> bytes:
    """Encode one frame. NaN is a missing value."""
    return msgspec.msgpack.encode({"time": time, "vertices": vertices, "values": values.astype("<f8").tobytes()})


def _is_compact(record: bytes) -> bool:
    return record[:1] in _MAP_MARKERS


class TopicDecoder(JsonDecoder):
    """A topic's records are JSON, line protocol or compact frames, in any mixture."""

    def __init__(self, partition: str, given: InputFormat = PLAIN_FORMAT) -> None:
        super().__init__(partition, skip_blank=False, given=given)

    def decode_clean(self, records: Sequence[bytes], positions: Ints) -> Batch:
        if not _is_compact(records[0]):
            return super().decode_clean(records, positions)
        stamps, codes, values = zip(*map(self._unpack, records), strict=True)
        sizes = [len(part) for part in values]
        vertices = Coded(self.vocabulary, np.concatenate(codes))
        return clean_batch(self.partition, self.stamps, vertices, stamps, np.concatenate(values), positions, sizes)

    def _unpack(self, record: bytes) -> tuple[float | str, Ints, Floats]:
        frame = _decode_frame(record)
        packed = bytes(frame.vertices)
        codes = self.vocabulary.code_list(packed, partial(_decode_ids, packed))
        if not (count := len(codes)):
            raise ValueError("it has no vertices")
        if isinstance(frame.values, list) and len(frame.values) == count:
            return frame.time, codes, as_floats(frame.values)
        if isinstance(frame.values, bytes) and len(frame.values) in (4 * count, 8 * count):
            return frame.time, codes, np.frombuffer(frame.values, f"<f{len(frame.values) // count}").astype(float)
        raise ValueError(f"it has {count:,} vertices, but not as many values, nor 4 or 8 bytes for each")

    def decode_one(self, record: bytes, position: int, columns: Columns) -> None:
        if not _is_compact(record):
            super().decode_one(record, position, columns)
            return
        try:
            stamp, codes, values = self._unpack(record)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"not a compact frame: {error}") from None
        numbers = (None if math.isnan(value) else value for value in values.tolist())
        columns.add(stamp, zip(Coded(self.vocabulary, codes), numbers, strict=True), position, record)
