"""A driver's value may be a word. Readers turn it into a number that depends on the word alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Mask
from bytewax_graphcpd.core.patterns import matches

# Codes are whole numbers from here on, far from any reading, and a float holds them exactly.
_FIRST_CODE, _CODES = 2.0**52, 2.0**32


def code_of(word: str) -> float:
    """Return the number that stands for a mode. Case and padding make no difference."""
    return _FIRST_CODE + crc32(word.strip().casefold().encode(errors="replace"))


def is_mode(values: Floats) -> Mask:
    """Mark the values that stand for words."""
    return (values >= _FIRST_CODE) & (values < _FIRST_CODE + _CODES)


@dataclass(frozen=True)
class Words:
    """Reads the values that are no numbers, at the sensors that may have such."""

    patterns: Sequence[str] = ()

    def allows(self, vertex: str) -> bool:
        """Say whether a sensor may have words."""
        return matches(vertex, self.patterns)

    def allows_column(self, name: str) -> bool:
        """Say whether a table's column may have words. In a long table, its name is the end of each id."""
        return matches(name, self.patterns) or any(pattern.endswith(f".{name}") for pattern in self.patterns)

    def read(self, vertex: str, value: Any) -> Any:
        """Return a word's code, or 1 or 0 for true or false. Any other value stays as it is."""
        if not (isinstance(value, str | bool | np.bool_) and self.allows(vertex)):
            return value
        word = str(value).strip().casefold()
        try:
            return float({"true": 1, "false": 0}.get(word, word))
        except ValueError:
            return code_of(word) if word else None


NO_WORDS = Words()
