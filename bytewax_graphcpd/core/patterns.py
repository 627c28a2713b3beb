"""Settings that name sensors by id, or by a pattern such as `mast.*`."""

import difflib
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TypeAlias

from bytewax_graphcpd.core.errors import InputError, first_few

Patterns: TypeAlias = str | int | tuple[str | int, ...]
"""A list, or text with commas."""
_MOST_SUGGESTED = 3


def parse_patterns(given: Patterns | Iterable[object]) -> list[str]:
    """Return the entries of a setting."""
    entries = given if isinstance(given, Iterable) and not isinstance(given, str) else str(given).split(",")
    return [entry for entry in map(str.strip, map(str, entries)) if entry]


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Say whether an id is one of `patterns`, or fits one."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def positions_of(patterns: Iterable[str], ids: Sequence[str]) -> list[int]:
    """Return the position of each id that `matches`."""
    named = set(patterns)
    wild = [pattern for pattern in named if set(pattern) & set("*?[")]
    return [number for number, name in enumerate(ids) if name in named or matches(name, wild)]


def matching(setting: str, pattern: str, ids: Sequence[str]) -> list[int]:
    """Return the position of the id that is `pattern`, or of those that fit it. If none does, name the nearest."""
    if pattern in ids:
        return [ids.index(pattern)]
    if found := [number for number, name in enumerate(ids) if fnmatchcase(name, pattern)]:
        return found
    folded = {name.casefold(): name for name in ids}
    bare = pattern.casefold().strip("*")
    close = [name for name in folded if bare and bare in name] + difflib.get_close_matches(
        bare, folded, _MOST_SUGGESTED, 0.5
    )
    if nearest := [repr(folded[name]) for name in dict.fromkeys(close)][:_MOST_SUGGESTED]:
        raise InputError(f"{setting}: unknown sensor {pattern!r}: did you mean {' or '.join(nearest)}?")
    raise InputError(f"{setting}: unknown sensor {pattern!r}: no id matches it, and they are {first_few(ids, 10)}")
