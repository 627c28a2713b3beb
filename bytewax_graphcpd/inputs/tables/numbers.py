"""Numbers in CSV cells: with either decimal mark, grouped thousands, or a word for a missing one."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, listed
from bytewax_graphcpd.inputs.tables.units import split_unit
from bytewax_graphcpd.records.columns import as_floats

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "\\n"}
_MISSING |= {"nan", "-", "--", "---", "–", "—", "?", "."}
_MISSING |= {"m", "mm", "n/e", "n/d", "nat", "unavailable", "unknown", "undefined", "**", "***"}
_GROUPING = " '’"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}])\d{{3}}(\2\d{{3}})*)([{mark}]\d+)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}


def _tidied(cell: str) -> str:
    """Return a cell with ASCII digits, and any sign in front. Accountants put a loss in brackets."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    found = _NEGATIVE.fullmatch(text)
    return f"-{found[1] or found[2]}" if found else text


def _implied_mark(cells: Iterable[str], separator: str, where: str) -> str | None:
    clear: dict[str, list[str]] = {".": [], ",": []}
    unclear: dict[str, list[str]] = {".": [], ",": []}
    for cell in map(_tidied, dict.fromkeys(cells)):
        cell = (split_unit(cell) or (cell,))[0]
        if _EITHER.fullmatch(cell):
            unclear[cell[-4]].append(cell)
        elif len(fitting := [mark for mark in clear if _WITH_MARK[mark].fullmatch(cell)]) == 1:
            clear[fitting[0]].append(cell)
    if not (clear[","] or unclear[","]) or (clear["."] and not clear[","]):
        return "." if clear["."] else None
    # Semicolons are what spreadsheets write where the comma is taken.
    has_commas = not clear["."] and (clear[","] or separator == ";")
    if has_commas and (not unclear["."] or any("." in cell for cell in clear[","])):
        return ","
    # A few stray commas among points must not turn 1.234 into a thousand.
    if not unclear[","] and (not unclear["."] or len(clear["."] + unclear["."]) > len(clear[","])):
        return None
    raise InputError(
        f"{where}: {(unclear['.'] if clear[','] and unclear['.'] else unclear[','])[0]!r} is ambiguous: "
        "name the decimal mark, with --set decimal=, for a comma or --set decimal=. for a point"
    )


class Numbers:
    """Parses the numbers in cells.

    Most numbers show their own decimal mark. `mark` is for those like 1,234 and 1.234. If it `is_stated`, a
    comma that is not the mark can only group thousands.
    """

    def __init__(self, mark: str | None = None, missing: Iterable[str] = (), is_stated: bool = False) -> None:
        self._marks = {mark: _WITH_MARK[mark]} if mark and is_stated else _WITH_MARK
        self.mark, self._missing = mark, _MISSING | {word.lower() for word in missing}

    @classmethod
    def inferred(cls, cells: Iterable[str], separator: str, given: InputFormat, where: str) -> "Numbers":
        """Build one with the mark that a sample of cells implies."""
        return cls(given.decimal or _implied_mark(cells, separator, where), listed(given.missing), bool(given.decimal))

    def __call__(self, cell: str) -> float | str | None:
        """Return a cell's number, None if it is missing, or the text itself if it is no number."""
        text = _tidied(cell)
        if _EITHER.fullmatch(text):
            return float(text.translate(_TO_PLAIN[self.mark or "."])) if self.mark or "." in text else cell
        with suppress(ValueError):
            return None if math.isnan(number := float(text)) else number
        if text.lower() in self._missing:
            return None
        for mark, pattern in self._marks.items():
            if pattern.fullmatch(text):
                with suppress(ValueError):
                    return float(text.translate(_TO_PLAIN[mark]))
        return cell

    def column(self, cells: list[str]) -> Floats:
        """Return the cells' numbers, with NaN where missing. Raise ValueError if one is no number."""
        with suppress(ValueError):
            if self.mark != ",":
                return as_floats(list(map(float, cells)) if all(cells) else [float(c) if c else None for c in cells])
            if "." not in "".join(cells):
                return as_floats([float(cell.replace(",", ".")) if cell else None for cell in cells])
        values = list(map(self, cells))
        if str in set(map(type, values)):
            raise ValueError("a cell is not a number")
        return np.array(values, dtype=np.float64)
