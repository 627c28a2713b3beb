"""Incidents, each folded from its events into what the page says of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

MOST_LISTED = 200
"""The page lists no more incidents than this, and a live view keeps no more."""
# Enough to ring a district on the map. A larger incident still has its count.
_MOST_NAMES = 2000
# The gauge that is 0 while no incident of a type is open.
_GAUGES = {"alarm": "open_incidents", "silent": "silent_vertices", "stuck": "stuck_vertices"}
_TOLD = "type", "kind", "peak", "direction", "score", "summary", "evidence", "edges", "merged_into", "continues"


@dataclass
class Life:
    """One incident so far."""

    id: str
    onset: Any
    opened: Any
    """The time of its first event that was seen."""
    told: dict[str, Any]
    """The latest value of each field that describes it."""
    names: list[str]
    """The sensors that it ever named, the peak and the latest first."""
    size: int = 0
    is_open: bool = True
    closed: Any = None
    is_restored: bool = False
    """Whether all that is known of it comes from before a restart."""

    @property
    def is_alarm(self) -> bool:
        return bool(self.told["type"] == "alarm")


class Lives:
    """The incidents of a run, in the order in which they opened."""

    def __init__(self, closes: bool, bounded: bool) -> None:
        self._closes, self._bounded = closes, bounded
        self.by_id: dict[str, Life] = {}
        self.total = 0
        self.version = 0
        """It rises at each change."""

    def add(self, event: Mapping[str, Any]) -> Life:
        """Take in an event, and return its incident."""
        if (life := self.by_id.get(event["incident"])) is None:
            if self._bounded and len(self.by_id) >= MOST_LISTED:
                # Of equals, the oldest goes. A flood of silent sensors must not push out an alarm.
                del self.by_id[min(self.by_id.values(), key=lambda each: (each.is_open, each.is_alarm)).id]
            life = self.by_id[event["incident"]] = Life(event["incident"], event["onset"], event["time"], {}, [])
            self.total += 1
        # By way of JSON, it is plain data that a snapshot and a page can both hold.
        told = json.loads(json.dumps({name: event.get(name) for name in _TOLD}), parse_constant=lambda _: None)
        life.told = life.told | {name: value for name, value in told.items() if value not in (None, [], "")}
        peak = [life.told["peak"]] if "peak" in life.told and event["vertices"] else []
        names = list(dict.fromkeys([*peak, *event["vertices"], *life.names]))
        life.names, life.size, life.is_restored = names[:_MOST_NAMES], max(life.size, len(names)), False
        life.closed = event["time"] if event["state"] == "close" else None
        life.is_open = life.closed is None and (self._closes or not life.is_alarm)
        self.version += 1
        return life

    def state(self) -> list[dict[str, Any]]:
        """Return plain data for `restore`."""
        return [vars(life).copy() for life in self.by_id.values()]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        """Take in the incidents from before a restart."""
        self.by_id = {life["id"]: replace(Life(**life), is_restored=True) for life in saved} | self.by_id
        self.total, self.version = len(self.by_id), self.version + 1

    def reconcile(self, gauges: dict[str, float], has_scores: bool) -> None:
        """End the restored incidents that the job no longer has, which closed while it ran without a view."""
        ended = {kind for kind, gauge in _GAUGES.items() if gauges.get(gauge) == 0}
        if has_scores:
            ended.add("stalled")
        for life in self.by_id.values():
            if life.is_restored and life.is_open and life.told["type"] in ended:
                life.is_open, self.version = False, self.version + 1

    def listed(self) -> list[Life]:
        """Return the strongest, alarms before faults, in the order in which they opened."""
        ranked = sorted(self.by_id.values(), key=lambda life: (not life.is_alarm, -life.told.get("score", 0)))
        chosen = {life.id for life in ranked[:MOST_LISTED]}
        return [life for life in self.by_id.values() if life.id in chosen]
