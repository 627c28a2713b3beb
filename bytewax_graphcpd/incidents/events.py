"""The event record."""

from typing import Literal, NotRequired, TypedDict

SCHEMA = 1


class Event(TypedDict):
    """One change in the life of an incident. It is a plain dict, ready for JSON."""

    schema: int
    id: str
    type: str
    incident: str
    state: Literal["open", "update", "close"]
    detector: str
    time: str | float
    onset: str | float
    vertices: list[str]
    peak: str
    score: float
    direction: Literal["up", "down"]
    merged_into: NotRequired[str]
