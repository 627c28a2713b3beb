"""Numbers strings of bytes in a compiled hash table, so that none becomes a Python object."""

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints
from bytewax_graphcpd.core.compiling import compiled

# Those of the 64-bit FNV-1a hash.
_BASIS, _PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_FREE = -1


class Numbering:
    """Gives strings the numbers 0, 1, 2 … in the order in which they first come."""

    def __init__(self) -> None:
        self.count = 0
        self._clear(0, 0)

    def _clear(self, strings: int, size: int) -> None:
        self._text, self._starts = np.empty(size, np.uint8), np.zeros(strings + 1, np.uint64)
        self._table, self.count = np.full(2 ** (2 * strings).bit_length(), _FREE, np.int32), 0

    def numbers(self, text: Array, ends: Array) -> Ints:
        """Return the number of each string, of which `text` holds one after the other, up to these `ends`."""
        strings, size = self.count + len(ends), int(self._starts[self.count]) + len(text)
        if strings >= len(self._starts) or size > len(self._text):
            known = self._text, self._starts[1 : self.count + 1]
            self._clear(2 * strings, 2 * size)
            self._look_up(*known)
        return self._look_up(text, ends)

    def _look_up(self, text: Array, ends: Array) -> Ints:
        if (loop := compiled(_number)) is None:
            raise ValueError("it needs Numba")
        numbers = np.empty(len(ends), np.int64)
        self.count = loop(text, ends.astype(np.uint64), self._text, self._starts, self._table, self.count, numbers)
        return numbers


def _number(text: Array, ends: Array, known: Array, starts: Array, table: Array, count: int, numbers: Ints) -> int:
    """Fill `numbers`, adding new strings to the `count` that are `known`. Return the new count."""
    start, one, mask, number = np.uint64(0), np.uint64(1), np.uint64(len(table) - 1), -1
    for row, stop in enumerate(ends):
        # Most feeds go round in the same order, so the next number is tried before the table.
        number, place, is_guess = number + 1 if number + 1 < count else 0 if count else _FREE, np.uint64(0), True
        while is_guess or number != _FREE:
            if number != _FREE and starts[number + 1] - starts[number] == stop - start:
                at, other = start, starts[number]
                while at < stop and text[at] == known[other]:
                    at, other = at + one, other + one
                if at == stop:
                    break
            if is_guess:
                place, is_guess = _BASIS, False
                for byte in text[start:stop]:
                    place = (place ^ byte) * _PRIME
                place ^= place >> np.uint64(32)
            place = (place + one) & mask
            number = table[place]
        if number == _FREE:
            number, table[place], size = count, count, starts[count]
            for byte in text[start:stop]:
                known[size], size = byte, size + one
            starts[count + 1], count = size, count + 1
        numbers[row], start = number, stop
    return count
