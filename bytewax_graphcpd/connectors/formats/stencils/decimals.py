"""Reads the numbers that a stencil has cut out."""

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.stencils.stencil import json_list
from bytewax_graphcpd.core.arrays import Array, Floats
from bytewax_graphcpd.core.compiling import compiled
from bytewax_graphcpd.records.columns import clean_values

# A float holds any whole number of so many digits, and each power of ten up to there. One division then rounds right.
_MOST_DIGITS = 15
_POWERS = np.array([float(10**power) for power in range(_MOST_DIGITS + 1)])
_COMMA, _MINUS, _POINT, _ZERO, _NINE = b",-.09"
_decode = msgspec.json.Decoder(list[float | None]).decode


def read_numbers(text: Array, count: int) -> Floats:
    """Return `count` JSON numbers or nulls, each of which a comma follows, or raise ValueError."""
    numbers, loop = np.empty(count), compiled(_read_short_decimals)
    if loop and count and text[-1] == _COMMA and loop(text, _POWERS, numbers):
        return numbers
    return clean_values(_decode(json_list(text)))


def _read_short_decimals(text: Array, powers: Floats, numbers: Floats) -> bool:
    """Fill `numbers`, and say whether each was as plain as -12.345. That takes a fifth of msgspec's time."""
    at, one = np.uint64(0), np.uint64(1)
    for row in range(len(numbers)):
        if at == len(text):
            return False
        is_negative = text[at] == _MINUS
        start = at = at + np.uint64(is_negative)
        whole, point = 0, start
        while _ZERO <= text[at] <= _NINE or (text[at] == _POINT and point == start < at):
            if text[at] == _POINT:
                point = at
            else:
                whole = 10 * whole + (text[at] - _ZERO)
            at += one
        places, leading = (np.uint64(0), at - start) if point == start else (at - point - one, point - start)
        is_json = leading > 0 and (leading == 1 or text[start] != _ZERO) and (point == start or places > 0)
        if text[at] != _COMMA or not is_json or leading + places > _MOST_DIGITS:
            return False
        numbers[row], at = whole / powers[places] * (1 - 2 * is_negative), at + one
    return at == len(text)
