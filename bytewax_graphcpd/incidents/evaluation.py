"""Compares events with what is known to have happened."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bytewax_graphcpd.core.clock import epoch_units, format_time, parse_time, unit_of
from bytewax_graphcpd.incidents.events import Event


@dataclass(frozen=True)
class Known:
    """A real incident. Both ends are inclusive, and no vertices means anywhere."""

    name: str
    start: float
    end: float
    vertices: frozenset[str] = frozenset()


@dataclass
class Reported:
    """An incident, put together from its events."""

    name: str
    kind: str
    opened: float = math.inf
    closed: float = math.inf
    first_named: dict[str, float] = field(default_factory=dict)

    def found(self, known: Known, grace: float) -> float | None:
        """Return when it first pointed at a known incident, if it ever did."""
        named = [time for vertex, time in self.first_named.items() if vertex in known.vertices]
        since = max(min(named, default=math.inf) if known.vertices else self.opened, known.start)
        return since if since < self.closed and since <= known.end + grace else None


def reported_incidents(events: Iterable[Event], second: float | None, momentary: Collection[str]) -> list[Reported]:
    """Put incidents together from their events.

    The order of the events, and repeats among them, make no difference. Epoch times get the unit `second`.
    """
    incidents: dict[str, Reported] = {}
    for event in events:
        incident = incidents.setdefault(event["incident"], Reported(event["incident"], event["type"]))
        time, _ = parse_time(event["time"])
        if second and (unit := float(epoch_units(time))) > 0:
            time = time / unit * second if unit != second else time
        incident.opened = min(incident.opened, time)
        if event["state"] == "close":
            incident.closed = time
        elif event.get("detector") in momentary:
            incident.closed = math.nextafter(time, math.inf)
        for vertex in event["vertices"]:
            incident.first_named[vertex] = min(time, incident.first_named.get(vertex, math.inf))
    return sorted(incidents.values(), key=lambda incident: (incident.opened, incident.name))


def second_of(known: list[Known]) -> float:
    """Return a second in the unit of their times."""
    return unit_of(np.array([each.start for each in known]), dates=False) or 1.0


def evaluate(
    events: Iterable[Event], known: list[Known], grace: float = 0, dates: bool = False, momentary: Collection[str] = ()
) -> dict[str, Any]:
    """Count detections, delays and false alarms, as plain data. Delays are in seconds, or in the unit of the times.

    `momentary` names the detectors whose alarms are moments, and have no close.
    """
    incidents = reported_incidents(events, second_of(known) if known else None, momentary)
    alarms = [incident for incident in incidents if incident.kind == "alarm"]
    rows, matched = [], set()
    for real in known:
        times = [(alarm.found(real, grace), alarm.opened, alarm.name) for alarm in alarms]
        hits = sorted((time, opened, name) for time, opened, name in times if time is not None)
        matched |= {name for _, _, name in hits}
        row = {"id": real.name, "start": format_time(real.start, dates), "detected": bool(hits)}
        if hits:
            time, opened, name = hits[0]
            row |= {
                "delay": time - real.start,
                "incident": name,
                "already_open": opened < real.start,
                "alarms": len(hits),
            }
        rows.append(row)
    delays: list[Any] = [row["delay"] for row in rows if row["detected"]]
    false = [alarm for alarm in alarms if alarm.name not in matched]
    return {
        "known": len(known),
        "detected": len(delays),
        "mean_delay": sum(delays) / len(delays) if delays else None,
        "false_alarms": len(false),
        "sensor_faults": sum(incident.kind in ("silent", "stuck") for incident in incidents),
        "incidents": rows,
        "false": [{"incident": alarm.name, "time": format_time(alarm.opened, dates)} for alarm in false],
    }
