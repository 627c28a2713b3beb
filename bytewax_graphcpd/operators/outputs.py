"""Bytewax gives an operator one output, so items for several streams carry the stream's name."""

from typing import Any, TypeAlias

import bytewax.operators as op
from bytewax.dataflow import Stream

from bytewax_graphcpd.records.readings import Rejected

Tagged: TypeAlias = tuple[str, list[Any]]
"""The name of a stream, and items for it."""


def pick(name: str, tagged: Stream[Tagged]) -> Stream[Any]:
    """Pick one of the streams out of a tagged one."""
    return op.flat_map(f"pick_{name}", tagged, lambda item: item[1] if item[0] == name else ())


def dead_letters(rejected: list[Rejected]) -> Tagged:
    """Tag dead letters for the stream "rejected"."""
    return "rejected", [(letter["reason"], letter) for letter in rejected]


class Gauges:
    """Reports a key's measures of itself, each only when it has changed."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._reported: dict[str, float] = {}

    def changes(self, now: dict[str, float]) -> list[Tagged]:
        changed = [(name, (self._key, value)) for name, value in now.items() - self._reported.items()]
        self._reported = now
        return [("gauges", changed)] if changed else []
