"""Reads the setting `kinds`, which says what some sensors are, by id or by pattern."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.patterns import matching
from bytewax_graphcpd.core.settings import unknown_name

KindsSetting: TypeAlias = str | tuple[str, ...] | dict[Any, str]
QUANTITIES, REPORTING = ("meter", "angle", "degrees", "radians"), ("slow", "on-change")


def parse_kinds(given: KindsSetting) -> list[tuple[str, dict[str, str]]]:
    """Return each id or pattern, with the "quantity" and the "reporting" that are stated for it, in the order given."""
    if isinstance(given, Mapping):
        pairs = [(str(sensor), kind) for sensor, kind in given.items()]
    else:
        items = [item for item in map(str.strip, given.split(",") if isinstance(given, str) else given) if item]
        if wrong := [item for item in items if ":" not in item]:
            raise InputError(f"kinds takes SENSOR:KIND, such as gas_*:meter, and not {wrong[0]!r}")
        pairs = [(sensor.strip(), kind) for sensor, _, kind in (item.rpartition(":") for item in items)]
    return [(sensor, _parse_kind(kind)) for sensor, kind in pairs]


def _parse_kind(kind: str) -> dict[str, str]:
    words = [word.strip().lower().replace("_", "-") for word in kind.split("+")]
    stated: dict[str, str] = {}
    for word in words:
        if word not in (known := ("plain", *QUANTITIES, *REPORTING)):
            raise unknown_name("kind", word, known)
        if word != "plain" and stated.setdefault("quantity" if word in QUANTITIES else "reporting", word) != word:
            choices = " and one of ".join(map(", ".join, (QUANTITIES, REPORTING)))
            raise InputError(f"a sensor cannot be {kind!r}: give at most one of {choices}")
    return dict.fromkeys(("quantity", "reporting") if "plain" in words else (), "plain") | stated


def stated_kinds(given: KindsSetting, vertices: Sequence[str]) -> dict[int, dict[str, str]]:
    """Return what is stated for each vertex that has a rule. An id beats a pattern, and a later pattern an earlier."""
    if not (rules := parse_kinds(given)):
        return {}
    ids = set(vertices)
    stated: dict[int, dict[str, str]] = {}
    for sensor, kind in sorted(rules, key=lambda rule: rule[0] in ids):
        for number in matching("kinds", sensor, vertices):
            stated[number] = stated.get(number, {}) | kind
    return stated
