"""The event record."""

from typing import Literal, NotRequired, TypeAlias, TypedDict

SCHEMA = 1
Kind: TypeAlias = Literal["alarm", "silent", "stuck"]


class Event(TypedDict):
    """One change in the life of an incident. It is a plain dict, ready for JSON."""

    schema: int
    id: str
    type: Kind
    incident: str
    state: Literal["open", "update", "close"]
    detector: str
    time: str | float
    onset: str | float
    vertices: list[str]
    peak: str
    score: float
    direction: Literal["up", "down"] | None
    """None for a sensor that is silent or stuck."""
    merged_into: NotRequired[str]
    edges: NotRequired[list[list[str]]]
    """From `structure`: the pairs of sensors whose dependence changed."""
