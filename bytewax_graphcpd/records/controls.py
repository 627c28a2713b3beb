"""Controls: what an operator tells a job while it runs."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from bytewax_graphcpd.core.clock import parse_span
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.core.patterns import parse_patterns
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.timestamps import Stamps, stamps_in
from bytewax_graphcpd.records.whole_records import CHANGES, Change, as_change

FORMAT = 1
_TARGETS = "vertices", "incident"
ACTIONS = {
    "silence": (*_TARGETS, "end", "duration"),
    "unsilence": _TARGETS,
    "accept": _TARGETS,
    "false": _TARGETS,
    "confirm": _TARGETS,
    "replace": _TARGETS,
    "retire": _TARGETS,
    "budget": ("false_alarm_every",),
}
"""Each with its own fields."""
_OF_ALL = "format", "action", "time", "start", "id", "by", "comment", "issued"


class Control(NamedTuple):
    """A record that is well formed. Whether it can be carried out is known only when its tick comes."""

    action: str
    vertices: list[str]
    """Ids and patterns."""
    incident: str | None
    start: float | None
    """From when it holds, or None for at once."""
    end: float | None
    dates: bool
    """Whether those two were dates."""
    span: float | str | None
    """A silence's duration, the new false-alarm interval, or an edge's weight."""
    text: str


def as_text(record: Any) -> str:
    """Return a record as one line of JSON, or as it is if it is text."""
    return record if isinstance(record, str) else json.dumps(record, default=str, skipkeys=True)


def parse_control(record: Any, zone: str | None) -> Control:
    """Check a record as far as that takes no model. Dates without an offset are in `zone`."""
    if not isinstance(record, Mapping):
        raise InputError("not a JSON object")
    given = {name: value for name, value in record.items() if value is not None}
    if not isinstance(version := given.get("format", FORMAT), int):
        raise InputError(f"format cannot be {version!r:.40}")
    check_format("it", version, FORMAT)
    if "action" not in given:
        raise InputError(f"no field 'action', which is one of {', '.join(ACTIONS)}")
    if (action := str(given["action"]).lower()) in CHANGES:
        change = as_change(given | {"action": action}, as_text(dict(record)))
        return of_change(change, *_times(given.get("time"), None, stamps_in(zone))[::2])
    if action not in ACTIONS:
        raise unknown_name("action", action[:80], ACTIONS | CHANGES)
    if unknown := sorted(map(str, given.keys() - {*_OF_ALL, *ACTIONS[action]})):
        raise unknown_name(f"field of {action}", unknown[0][:80], (*_OF_ALL, *ACTIONS[action]))
    for one, other in (("time", "start"), ("end", "duration")):
        # A silence may be told ahead of its span.
        if one in given and other in given and (action, one) != ("silence", "time"):
            raise InputError(f"give {one} or {other}, not both")
    span = _span(given, "false_alarm_every" if action == "budget" else "duration")
    vertices, incident = _vertices(given.get("vertices", ())), given.get("incident")
    if action == "budget" and span is None:
        raise InputError("budget needs false_alarm_every")
    if action != "budget" and not (vertices or incident):
        raise InputError(f'{action} needs vertices or an incident. For every sensor, give "vertices": ["*"]')
    times = _times(given.get("start", given.get("time")), given.get("end"), stamps_in(zone))
    return Control(action, vertices, None if incident is None else str(incident), *times, span, as_text(dict(record)))


def of_change(change: Change, time: float | None, dates: bool) -> Control:
    """Return a change of the graph as a control."""
    return Control(change.action, change.vertices, None, time, None, dates, change.weight, change.text)


def _vertices(given: Any) -> list[str]:
    items = [given] if isinstance(given, str | int) else given
    if isinstance(items, Mapping) or not hasattr(items, "__iter__"):
        raise InputError(f"vertices cannot be {given!r:.60}: give a list of ids or patterns")
    if wrong := [each for each in items if isinstance(each, bool | float | list | dict | None)]:
        raise InputError(f"a vertex must be a string, and not {wrong[0]!r:.60}")
    return parse_patterns(list(items))


def _span(given: dict[str, Any], name: str) -> float | str | None:
    if name not in given:
        return None
    size, has_unit = parse_span(given[name], name)
    if not size or isinstance(given[name], bool):
        raise InputError(f"{name} must be longer than zero")
    return f"{size:f}s" if has_unit else size


def _times(start: Any, end: Any, stamps: Stamps) -> tuple[float | None, float | None, bool]:
    first, last = (None if each is None else stamps.parse(each) for each in (start, end))
    if first and last and first[1] != last[1]:
        raise InputError("one end is a date, and the other a number")
    if first and last and last < first:
        raise InputError("the end is before the start")
    return first and first[0], last and last[0], (first or last or (0, False))[1]


def add_control(zone: str | None, record: Any, position: int, columns: Columns) -> None:
    """Add a parsed record to a batch, or its reason for rejection."""
    try:
        columns.add_record((0.0, False), parse_control(record, zone), position)
    except InputError as error:
        columns.reject("control", f"not a control: {error}", position, as_text(record))
