"""Numbers in CSV cells: with either decimal mark, grouped thousands, or a word for a missing one."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from bytewax_graphcpd.alignment.columns import as_floats
from bytewax_graphcpd.arrays import Floats
from bytewax_graphcpd.connectors.input_format import InputFormat, listed
from bytewax_graphcpd.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "\\n"}
_MISSING |= {"nan", "-", "--", "---", "–", "—", "?", "."}
_GROUPING = " '’\u00a0\u202f"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)([{mark}]\d+)?([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}


class Numbers:
    """Most numbers show their own decimal mark. `mark` is for those like 1,234 and 1.234."""

    def __init__(self, mark: str | None = None, missing: Iterable[str] = ()) -> None:
        self.mark, self._missing = mark, _MISSING | {word.lower() for word in missing}

    @classmethod
    def settled(cls, cells: Iterable[str], separator: str, given: InputFormat, where: str) -> "Numbers":
        """With the mark that a sample of cells implies."""
        votes, unclear = dict.fromkeys(".,", 0), None
        for cell in () if given.decimal else {cell.strip().replace("−", "-") for cell in cells}:
            if _EITHER.fullmatch(cell):
                unclear = cell if "," in cell else unclear
            elif len(fitting := [mark for mark in votes if _WITH_MARK[mark].fullmatch(cell)]) == 1:
                votes[fitting[0]] += 1
        mark: str | None = given.decimal or next(
            (each for each in votes if votes[each] == sum(votes.values()) > 0), None
        )
        if not mark and unclear:
            # Semicolons are what spreadsheets write where the comma is taken.
            if separator != ";" or votes["."]:
                raise InputError(
                    f"{where}: the comma in {unclear!r} is ambiguous: "
                    "give --set decimal=, if it is the decimal mark, or --set decimal=. if it groups thousands"
                )
            mark = ","
        # One stray comma among points must not turn 1.234 into a thousand.
        if mark == "," and not given.decimal and separator == "," and not unclear and votes[","] < 3:
            mark = None
        return cls(mark, listed(given.missing))

    def __call__(self, cell: str) -> float | str | None:
        """None if it is missing, and the text itself if it is no number."""
        text = cell.strip().replace("−", "-")
        if _EITHER.fullmatch(text):
            return float(text.translate(_TO_PLAIN[self.mark or "."])) if self.mark or "." in text else cell
        with suppress(ValueError):
            return None if math.isnan(number := float(text)) else number
        if text.lower() in self._missing:
            return None
        for mark, pattern in _WITH_MARK.items():
            if pattern.fullmatch(text):
                with suppress(ValueError):
                    return float(text.translate(_TO_PLAIN[mark]))
        return cell

    def column(self, cells: list[str]) -> Floats:
        """NaN where missing. Raises ValueError if one is no number."""
        with suppress(ValueError):
            if self.mark != ",":
                return as_floats(list(map(float, cells)) if all(cells) else [float(c) if c else None for c in cells])
            if "." not in "".join(cells):
                return as_floats([float(cell.replace(",", ".")) if cell else None for cell in cells])
        values = list(map(self, cells))
        if str in set(map(type, values)):
            raise ValueError("a cell is not a number")
        return np.array(values, dtype=np.float64)
