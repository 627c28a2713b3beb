"""The text that like records share, and a compiled loop that cuts out what differs between them."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask
from bytewax_graphcpd.core.compiling import compiled

ReadTimes: TypeAlias = Callable[[list[Any]], tuple[Floats, bool]]
"""Turns stamps into times, and says whether they are dates."""
_COMMA, _BACKSLASH, _SPACE = b",\\ "


class Role(IntEnum):
    """What a blank bears on."""

    SERIES = 0
    """The ids, or whether the record is filtered out."""
    TIME = 1
    VALUE = 2
    NOTHING = 3


class Blank(NamedTuple):
    """A span of a sample record that others fill in differently."""

    start: int
    stop: int
    role: Role
    allowed: bytes
    """The bytes that it may hold. A backslash among them escapes the next one."""
    is_quoted: bool = False
    """Whether to cut out the quotes around it too."""


class Cuttings(NamedTuple):
    """What a stencil has cut out of a text."""

    starts: Ints
    """Where each record starts, and last where the text ends."""
    fits: Mask
    """Which records fit the stencil. The rest is about those alone."""
    texts: list[Array]
    """For each role, the bytes of its blanks, each followed by a comma. A time that repeats the last is left out."""
    series_ends: Ints
    """Where each record's series ends in its text."""
    time_numbers: Ints
    """Which of the times each record has."""

    def as_list(self, role: Role) -> bytes:
        """Return the blanks of a role as a JSON list."""
        return json_list(self.texts[role])


def json_list(items: Array) -> bytes:
    """Put brackets around the bytes of items, each of which a comma follows."""
    return b"".join([b"[", items[:-1].data, b"]"])


class Stencil:
    """Cuts blanks out of records that end in a control character, which no blank may hold.

    `order` gives, for each reading of a record, which of its values that is.
    """

    def __init__(self, sample: bytes, blanks: Sequence[Blank], order: Ints, read_times: ReadTimes) -> None:
        self.order, self.read_times = order, read_times
        spans = zip([0, *(blank.stop for blank in blanks)], [*(blank.start for blank in blanks), None], strict=True)
        shared = [sample[start:stop] for start, stop in spans]
        self._shared = np.frombuffer(b"".join(shared), np.uint8)
        self._shared_starts = np.cumsum([0, *map(len, shared)]).astype(np.uint64)
        kinds = {allowed: number for number, allowed in enumerate({blank.allowed for blank in blanks})}
        self._allowed = np.array([np.isin(np.arange(256), list(allowed)) for allowed in kinds])
        self._blanks = np.array([(each.role, kinds[each.allowed], each.is_quoted) for each in blanks], np.uint64)
        if self._allowed[:, :_SPACE].any() or sample[-1] >= _SPACE or sample.count(sample[-1:]) > 1:
            raise ValueError("the end of a record could be missed")

    def cut(self, text: bytes) -> Cuttings:
        """Cut whole records."""
        if text[-1] != self._shared[-1] or (loop := compiled(_cut)) is None:
            raise ValueError("the last record has no end")
        # Memory that is never written costs nothing, and counting the records first would.
        room = len(text) + 1
        starts, fits, ends, numbers = (np.empty(room, kind) for kind in (np.int32, bool, np.int32, np.int32))
        texts, sizes = np.empty((len(Role), room), np.uint8), np.zeros(len(Role), np.uint64)
        stencil = self._shared, self._shared_starts, self._blanks, self._allowed
        count, fitting = loop(np.frombuffer(text, np.uint8), *stencil, starts, fits, texts, sizes, ends, numbers)
        cut = [each[:size] for each, size in zip(texts, sizes.tolist(), strict=True)]
        return Cuttings(starts[: count + 1], fits[:count], cut, ends[:fitting], numbers[:fitting])


def _cut(
    text: Array,
    shared: Array,
    shared_starts: Array,
    blanks: Array,
    allowed: Mask,
    starts: Array,
    fits: Mask,
    texts: Array,
    sizes: Array,
    series_ends: Array,
    time_numbers: Array,
) -> tuple[int, int]:
    """Fill the last six arrays, and return how many records there are, and how many of them fit.

    No scan can pass the byte that ends the text, since only the last shared byte matches it. Numba would check a signed
    index for wrapping round.
    """
    one, at, last_time = np.uint64(1), np.uint64(0), np.uint64(0)
    spans, count, fitting, times = np.empty((len(blanks), 2), np.uint64), 0, 0, 0
    while at < len(text):
        starts[count], is_fit = at, True
        for number in range(len(blanks) + 1):
            expected = shared_starts[number]
            while expected < shared_starts[number + 1] and text[at] == shared[expected]:
                at, expected = at + one, expected + one
            if expected < shared_starts[number + 1]:
                is_fit = False
                break
            if number < len(blanks):
                start, kind = at, blanks[number, 1]
                while allowed[kind, text[at]]:
                    at += one + one if text[at] == _BACKSLASH and text[at + one] >= _SPACE else one
                if at == start and not blanks[number, 2]:
                    is_fit = False
                    break
                spans[number, 0], spans[number, 1] = start - blanks[number, 2], at + blanks[number, 2]
        fits[count], count = is_fit, count + 1
        if not is_fit:
            while text[at] != shared[-1]:
                at += one
            at += one
            continue
        for number in range(len(blanks)):
            role, start, stop = blanks[number, 0], spans[number, 0], spans[number, 1]
            size = sizes[role]
            if role == Role.TIME.value:
                same = np.uint64(0)
                if size - last_time == stop - start + one:
                    while start + same < stop and text[start + same] == texts[role, last_time + same]:
                        same += one
                    if start + same == stop:
                        continue
                last_time, times = size, times + 1
            for source in range(start, stop):
                texts[role, size], size = text[source], size + one
            texts[role, size], sizes[role] = _COMMA, size + one
        series_ends[fitting], time_numbers[fitting], fitting = sizes[Role.SERIES.value], times - 1, fitting + 1
    starts[count] = at
    return count, fitting
