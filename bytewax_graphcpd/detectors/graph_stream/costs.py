"""What it costs to put one node or edge in place of another."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.records.attributed import Attributes, is_number


class Labels(NamedTuple):
    """The attributes of many nodes or edges, with a row for each attribute."""

    numbers: Floats
    """In units of their scale, and NaN where absent."""
    categories: Ints

    def at(self, *where: Any) -> "Labels":
        return Labels(self.numbers[:, *where], self.categories[:, *where])

    def substitution(self, other: "Labels") -> Floats:
        """Return the cost of a substitution: Euclidean over the numbers, plus 1 for each category that differs.

        An absent number is 1 from any other.
        """
        squares = np.zeros(np.broadcast_shapes(self.numbers.shape[1:], other.numbers.shape[1:]))
        for mine, theirs in zip(self.numbers, other.numbers, strict=True):
            gap = (mine - theirs) ** 2
            if np.isnan(mine).any() or np.isnan(theirs).any():
                gap = np.where(np.isnan(gap), np.isnan(mine) != np.isnan(theirs), gap)
            squares += gap
        cost = np.sqrt(squares, out=squares) if len(self.numbers) else squares
        for my_codes, their_codes in zip(self.categories, other.categories, strict=True):
            cost += my_codes != their_codes
        return cost


@dataclass(frozen=True)
class Costs:
    """The costs of edits to nodes, or to edges."""

    insertion: float
    """A deletion costs the same."""
    scales: dict[str, float]
    """For each numeric attribute, the difference that costs 1."""
    categories: list[str]

    @classmethod
    def inferred(cls, items: Iterable[Attributes], insertion: float, stated: str | None, kind: str) -> "Costs":
        """Infer costs from the attributes that the items have.

        `stated` lists the attributes to use, each as NAME, NAME:category or NAME:SCALE. None is all of them.
        """
        seen: dict[str, list[Any]] = defaultdict(list)
        for item in items:
            for name, value in item.items():
                seen[name].append(value)
        ways = dict.fromkeys(sorted(seen), "") if stated is None else _stated_ways(stated, seen, kind)
        scales, categories = {}, []
        for name, way in ways.items():
            if way == "category" or not (way or all(map(is_number, seen[name]))):
                categories.append(name)
            else:
                scales[name] = _stated_scale(name, way) if way else _round_scale(seen[name])
        return cls(insertion, scales, categories)

    def check(self, items: Sequence[Attributes]) -> None:
        """Refuse text where the history had numbers."""
        for name in self.scales:
            if wrong := [item[name] for item in items if not is_number(item.get(name, 0))]:
                raise InputError(f"attribute {name!r} is {wrong[0]!r:.80}, and the model takes it as a number")

    def labels(self, items: Sequence[Attributes]) -> Labels:
        numbers = np.array([[item.get(name, np.nan) for item in items] for name in self.scales], dtype=np.float64)
        codes = np.array([[_code(item.get(name)) for item in items] for name in self.categories], dtype=np.int64)
        scales = np.array(list(self.scales.values()))[:, None]
        return Labels(numbers.reshape(len(scales), len(items)) / scales, codes.reshape(len(codes), len(items)))

    def __str__(self) -> str:
        numbers = [f"{name} (a number, in units of {scale:g})" for name, scale in self.scales.items()]
        return ", ".join(numbers + [f"{name} (a category)" for name in self.categories]) or "none"


@lru_cache(maxsize=4096, typed=True)
def _code(value: Any) -> int:
    """Hash a category, the same in every process. The number 2, 2.0 and the text "2" are one category."""
    text = f"{value:.17g}" if is_number(value) else str(value)
    return -1 if value is None else zlib.crc32(text.encode(errors="replace"))


def _round_scale(values: list[float]) -> float:
    """Return the power of ten nearest their spread, so that the unit of measurement does not decide what matters."""
    spread = float(np.std(np.array(values, dtype=np.float64)))
    return 10.0 ** round(np.log10(spread)) if spread > 1e-9 * max(map(abs, values)) else 1.0


def _stated_ways(stated: str, seen: dict[str, list[Any]], kind: str) -> dict[str, str]:
    ways: dict[str, str] = {}
    for name, _, way in (entry.strip().partition(":") for entry in stated.split(",") if entry.strip()):
        if not (parts := [each for each in sorted(seen) if name in (each, each.partition("[")[0])]):
            raise unknown_name(f"{kind} attribute", name, seen or ["none"])
        ways |= dict.fromkeys(parts, way)
    return ways


def _stated_scale(name: str, text: str) -> float:
    try:
        if 0 < (scale := float(text)) < np.inf:
            return scale
    except ValueError:
        pass
    raise InputError(f"write {name}:category, or {name}:SCALE with a number above zero, not {name}:{text}")
