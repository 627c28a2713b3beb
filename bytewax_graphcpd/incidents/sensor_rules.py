"""A user's rules for some sensors: which of their changes matter, how much, and to whom."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import Clock, parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.patterns import Patterns, matching, parse_patterns, positions_of
from bytewax_graphcpd.core.settings import parse_settings


class Rule(msgspec.Struct, frozen=True, kw_only=True):
    """The keys of a `[[rule]]` table. docs/reference/rules.md describes each."""

    match: Patterns = ()
    direction: Literal["up", "down", "both"] | None = None
    min_change: float | str | None = None
    min_duration: float | str | None = None
    lower_limit: float | None = None
    upper_limit: float | None = None
    severity: Literal["warning", "critical"] | None = None
    labels: dict[str, str | int | float] = {}
    notify: str | list[str] | None = None

    @property
    def least(self) -> tuple[float, bool] | None:
        """The number in `min_change`, and whether it is a share of the expected value."""
        if self.min_change is None:
            return None
        text = str(self.min_change).strip()
        try:
            size = float(text.removesuffix("%"))
        except ValueError:
            size = math.nan
        if not 0 <= size < math.inf:
            raise InputError(f'min_change cannot be {self.min_change!r}: give a size such as 2.5, or a share as "10%"')
        return (size / 100, True) if text.endswith("%") else (size, False)

    @property
    def needs_readings(self) -> bool:
        """Whether it speaks of values in a sensor's own units."""
        return (self.min_change, self.lower_limit, self.upper_limit) != (None, None, None)


def parse_rules(given: Iterable[Mapping[str, Any]] | Mapping[str, Any] | None) -> tuple[Rule, ...]:
    """Check rules as far as that takes no model."""
    rules = []
    for number, keys in enumerate([given] if isinstance(given, Mapping | str) else given or (), 1):
        try:
            rules.append(_parsed(keys))
        except InputError as error:
            raise InputError(f"rule {number}: {error}") from None
    return tuple(rules)


def _parsed(keys: Any) -> Rule:
    if not isinstance(keys, Mapping):
        raise InputError(f"{keys!r:.60} is not a table with `match` and other keys")
    rule = parse_settings(Rule, {str(name).replace("-", "_"): value for name, value in keys.items()}, "key")
    if not parse_patterns(rule.match):
        raise InputError('it needs `match`: an id, a pattern such as "T*.power", or "*" for all')
    parse_span(rule.min_duration or 0, "min_duration")
    low, high = (
        fill if each is None else each for each, fill in ((rule.lower_limit, -np.inf), (rule.upper_limit, np.inf))
    )
    if not low < high:
        raise InputError(f"lower_limit must be below upper_limit, and they are {low:g} and {high:g}")
    return rule if rule.least else msgspec.structs.replace(rule, min_change=None)


def unmatched(rules: Sequence[Rule], ids: Sequence[str]) -> list[str]:
    """Say of each pattern that fits no id what it may have meant."""
    slips = []
    for number, rule in enumerate(rules, 1):
        for pattern in parse_patterns(rule.match):
            try:
                matching(f"rule {number}", pattern, ids)
            except InputError as error:
                slips.append(str(error))
    return slips


def in_ticks(rules: Iterable[Rule], clock: Clock) -> tuple[Rule, ...]:
    """Return rules whose durations are numbers of ticks."""
    ticks = (each.min_duration and clock.count(each.min_duration, "min_duration") for each in rules)
    return tuple(msgspec.structs.replace(rule, min_duration=each) for rule, each in zip(rules, ticks, strict=True))


class RuleTable:
    """What rules that are `in_ticks` say of each vertex. Where several give one key, the last wins."""

    def __init__(self, rules: Sequence[Rule], ids: Sequence[str]) -> None:
        self._rules, self._applies = rules, np.zeros((len(rules), len(ids)), dtype=bool)
        for applies, rule in zip(self._applies, rules, strict=True):
            applies[positions_of(parse_patterns(rule.match), ids)] = True
        self._direction = self._column([{"up": 1, "down": -1, "both": 0, None: None}[r.direction] for r in rules], 0)
        self._least, self._is_share = (self._column([r.least and r.least[n] for r in rules], 0) for n in (0, 1))
        self.ticks = self._column([rule.min_duration for rule in rules], 0)
        """For how long each vertex's incidents must have lasted."""
        self.lower = self._column([rule.lower_limit for rule in rules], -np.inf)
        self.upper = self._column([rule.upper_limit for rule in rules], np.inf)
        self.limited = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    def _column(self, values: list[Any], default: float) -> Floats:
        column = np.full(self._applies.shape[1], float(default))
        for applies, value in zip(self._applies, values, strict=True):
            column[applies & (value is not None)] = value
        return column

    def matter(self, vertices: Ints, is_up: Mask, gaps: Floats, expected: Floats) -> Mask:
        """Mark the changes that go the right way, and far enough."""
        least = self._least[vertices] * np.where(self._is_share[vertices], np.abs(expected), 1)
        return (self._direction[vertices] != np.where(is_up, -1, 1)) & ~(np.abs(gaps) < least)

    def _last(self, key: str, vertices: Ints) -> list[Any]:
        """Return the distinct values that these vertices have for a key, with None if any has none."""
        given = self._column([None if getattr(r, key) is None else n for n, r in enumerate(self._rules)], -1)
        return [None if n < 0 else getattr(self._rules[int(n)], key) for n in np.unique(given[vertices])]

    def severity(self, vertices: Ints) -> str | None:
        """Return "critical" if any of these is so, or "warning" if all are."""
        stated = set(self._last("severity", vertices))
        return "critical" if "critical" in stated else "warning" if stated == {"warning"} else None

    def routing(self, vertices: Ints, peak: int) -> dict[str, Any]:
        """Return the fields "labels" and "notify" of an event, where it has them. The peak's labels win."""
        order = *np.flatnonzero(self._applies[:, vertices].any(axis=1)), *np.flatnonzero(self._applies[:, peak])
        labels = {name: str(value) for number in order for name, value in self._rules[number].labels.items()}
        fields: dict[str, Any] = {"labels": labels} if labels else {}
        if None not in (targets := self._last("notify", vertices)):
            fields["notify"] = sorted({name for each in targets for name in parse_patterns(each)})
        return fields
