"""The event record."""

from typing import Literal, NotRequired, TypeAlias, TypedDict

SCHEMA = 1
# Every event names a sensor, and a stall is of none in particular.
WHOLE_INPUT = "(input)"
Kind: TypeAlias = Literal["alarm", "silent", "stuck"]
Change: TypeAlias = Literal[
    "shift",
    "spike",
    "noise",
    "relation",
    "drift",
    "gain",
    "dead",
    "unit",
    "limit",
    "silent",
    "error-code",
    "cadence",
    "stuck",
]
Ending: TypeAlias = Literal["recovered", "accepted", "merged", "false", "silenced", "replaced", "retired"]


class Evidence(TypedDict):
    """What one sensor has read, and what it should have, as means in its own units over the summary's span.

    :arg vertex: The sensor.
    :arg observed: What it read. It is None for a sensor that is silent.
    :arg expected: What it would have read without the change, or None if that is not known.
    """

    vertex: str
    observed: float | None
    expected: float | None


class Event(TypedDict):
    """One change in the life of an incident. It is a plain dict, ready for JSON.

    :arg schema: The version of this format.
    :arg id: The same in every replay, so that repeats can be dropped.
    :arg type: "alarm" for a change, or "silent" or "stuck" for a fault of a sensor. It is "stalled" for a feed that
        has stopped, and "test" for a test notification.
    :arg incident: The id that all events of one incident share.
    :arg state: Whether the incident has opened, has changed, or has closed.
    :arg detector: The detector's name.
    :arg time: The start of the tick at which this happened: ISO 8601 in UTC, or a number.
    :arg onset: When the change is estimated to have begun.
    :arg vertices: The sensors that are held responsible.
    :arg peak: The sensor at which it is strongest.
    :arg score: Its highest statistic ÷ threshold so far.
    :arg direction: Which way the peak moved. It is None for a sensor that is silent or stuck.
    :arg summary: What happened, in one sentence for a person.
    :arg kind: What the change looks like so far: for an alarm "shift", "spike", "noise", "relation", "drift",
        "gain", "dead", "unit" or "limit". For a silent sensor it is "silent", "error-code" or "cadence", and else
        "stuck".
    :arg evidence: Up to five of its sensors, the strongest first, each with "vertex", "observed" and "expected".
    :arg severity: "warning", or "critical" if it is large or wide. It never falls, and a rise is always an update.
    :arg reason: Only on a close: whether its sensors have "recovered", its change was "accepted" as the new normal, or
        it has "merged" into another incident. A control can also close it as "false", "silenced", "replaced" or
        "retired".
    :arg devices: Only where the model has devices: those of its sensors, in order of name.
    :arg position: Only where the graph has coordinates: those of the peak, as "lat" and "lon" or "x" and "y".
    :arg continues: Only from `graph-stream`: the earlier incident whose change this one finds still going on.
    :arg merged_into: Only on a close: the incident that this one has joined, if any.
    :arg edges: Only from `structure`: the pairs of sensors whose dependence changed.
    :arg vertex_count: Only on an event that was shortened to fit a topic: how many sensors are held responsible.
    :arg edge_count: Likewise, how many pairs there are.
    :arg labels: Only where it has been given any: further labels for its alerts and messages.
    :arg notify: Only where it is not for every receiver: the names of those that are to be notified, if any.
    """

    schema: int
    id: str
    type: Kind | Literal["stalled", "test"]
    incident: str
    state: Literal["open", "update", "close"]
    detector: str
    time: str | float
    onset: str | float
    vertices: list[str]
    peak: str
    score: float
    direction: Literal["up", "down"] | None
    summary: str
    kind: Change
    evidence: list[Evidence]
    severity: Literal["warning", "critical"]
    reason: NotRequired[Ending]
    devices: NotRequired[list[str]]
    position: NotRequired[dict[str, float]]
    continues: NotRequired[str]
    merged_into: NotRequired[str]
    edges: NotRequired[list[list[str]]]
    vertex_count: NotRequired[int]
    edge_count: NotRequired[int]
    labels: NotRequired[dict[str, str]]
    notify: NotRequired[list[str]]
