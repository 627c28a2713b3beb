"""Numbers that are written with their unit, as dashboards export them: 21.5 °C, 40%, or 900 W and then 1.2 kW."""

import re
from collections.abc import Callable

_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?((?:[^\W\d_]|[%‰°℃℉€$£\udc80-\udcff])[^\s,;:]{0,9}(?: [CF])?)"
)
_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6}
_PREFIXES |= {"G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_BASES = "W|Wh|V|A|Ah|VA|[Vv][Aa][Rr]|Hz|Pa|bar|B|b|bit|bps|s|m|g|L|l|J|N|S|Ω|Sv|ops|req"
_PREFIXED = re.compile(rf"({'|'.join(_PREFIXES)})((?:{_BASES})(?:/.+)?)")
_MULTIPLES = {"min": (60, "s"), "mins": (60, "s"), "hour": (3600, "s"), "hours": (3600, "s"), "day": (86_400, "s")}
_MULTIPLES |= {"days": (86_400, "s"), "K": (10**3, ""), "k": (10**3, ""), "Mil": (10**6, ""), "Bil": (10**9, "")}


def split_unit(cell: str) -> tuple[str, str] | None:
    """Split a cell into its number and its unit, if it has both."""
    found = _WITH_UNIT.fullmatch(cell.strip())
    return (found[1], found[2]) if found else None


def _in_base(unit: str) -> tuple[float, str]:
    """Return the unit that this one is a multiple of, after the factor."""
    if unit not in _MULTIPLES and (found := _PREFIXED.fullmatch(unit)):
        return _PREFIXES[found[1]], found[2]
    return _MULTIPLES.get(unit, (1, unit))


class Units:
    """Reads each sensor's cells in the unit of its first one. A cell in a unit that does not convert stays text."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def read(self, sensor: str, cell: str, number: Callable[[str], float | str | None]) -> float | str | None:
        """Return what `number` would, for a cell that may have a unit."""
        digits, unit = split_unit(cell) or (cell, "")
        if not isinstance(value := number(digits), float):
            return value if value is None else cell
        if (first := self._first.setdefault(sensor, unit)) == unit:
            return value
        (ours, our_base), (theirs, their_base) = _in_base(first), _in_base(unit)
        if our_base == their_base:
            return float(f"{value * theirs / ours:.15g}")
        # A number without a unit is taken to be in the sensor's own.
        self._first[sensor] = first or unit
        return cell if first and unit else value
