"""Incidents, each folded from its events into what the console says of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bytewax_graphcpd.report.times import time_of

MOST_LIVE, MOST_REPORTED = 500, 5000
"""The incidents that a live view keeps, and that a report lists."""
# A live view's incidents are in every snapshot, so closed ones go early once they name this many sensors in all.
_MOST_NAMES = 200_000
# The gauge that is 0 while no incident of a type is open.
_GAUGES = {"alarm": "open_incidents", "silent": "silent_vertices", "stuck": "stuck_vertices"}
_TOLD = (
    *("type", "kind", "peak", "direction", "score", "severity", "summary", "evidence", "devices", "edges"),
    *("reason", "merged_into", "continues"),
)


@dataclass
class Life:
    """One incident so far. Its times are those of `time_of`."""

    id: str
    onset: float
    opened: float
    """The time of its first event that was seen."""
    updated: float
    """That of its last."""
    told: dict[str, Any] = field(default_factory=dict)
    """The latest value of each field that describes it."""
    names: list[str] = field(default_factory=list)
    """The sensors that its last event holds responsible, the strongest first."""
    earlier: dict[str, float] = field(default_factory=dict)
    """Those that only earlier events named, with the time at which each left."""
    is_open: bool = True
    closed: float | None = None
    verdict: str | None = None
    """The last action that the job has carried out on it."""
    is_restored: bool = False
    """Whether all that is known of it comes from before a restart."""
    version: int = 0
    """That of all the incidents, when this one last changed."""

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
        time, onset = time_of(event["time"]), time_of(event["onset"])
        if (life := self.by_id.get(event["incident"])) is None:
            self._make_room()
            life = self.by_id[event["incident"]] = Life(event["incident"], onset, time, time)
            self.total += 1
        # By way of JSON, it is plain data that a snapshot and a page can both hold.
        told = json.loads(json.dumps({name: event.get(name) for name in _TOLD}), parse_constant=lambda _: None)
        life.told = life.told | {name: value for name, value in told.items() if value not in (None, [], "")}
        named = dict.fromkeys(event["vertices"] if life.told["type"] != "stalled" else ())
        leading = [life.told.get("peak", ""), *(each["vertex"] for each in life.told.get("evidence", ()))]
        before = life.earlier | dict.fromkeys(life.names, time)
        life.earlier = {name: left for name, left in before.items() if name not in named}
        life.names = list(dict.fromkeys([*(name for name in leading if name in named), *named]))
        life.onset, life.updated, life.is_restored = onset, time, False
        life.closed = time if event["state"] == "close" else None
        life.is_open = life.closed is None and (self._closes or not life.is_alarm)
        self._touch(life)
        return life

    def _touch(self, life: Life) -> None:
        life.version = self.version = self.version + 1

    def _make_room(self) -> None:
        if not self._bounded:
            return
        names = sum(len(life.names) + len(life.earlier) for life in self.by_id.values())
        while self.by_id:
            # Of equals, the oldest goes. A flood of silent sensors must not push out an alarm.
            least = min(self.by_id.values(), key=lambda each: (each.is_open, each.is_alarm))
            if len(self.by_id) < MOST_LIVE and (names <= _MOST_NAMES or least.is_open):
                return
            names -= len(least.names) + len(least.earlier)
            del self.by_id[least.id]

    def judge(self, incident: str, action: str) -> None:
        """Note what an operator has had done about an incident."""
        if life := self.by_id.get(incident):
            life.verdict = action
            self._touch(life)

    def state(self) -> list[dict[str, Any]]:
        """Return plain data for `restore`."""
        return [vars(life).copy() for life in self.by_id.values()]

    def restore(self, saved: list[dict[str, Any]], total: int) -> None:
        """Take in the incidents from before a restart."""
        self.by_id = {life["id"]: replace(Life(**life), is_restored=True) for life in saved} | self.by_id
        self.total = max(total, len(self.by_id))
        for life in self.by_id.values():
            self._touch(life)

    def reconcile(self, gauges: dict[str, float], has_scores: bool) -> None:
        """End the restored incidents that the job no longer has, which closed while it ran without a view."""
        ended = {kind for kind, gauge in _GAUGES.items() if gauges.get(gauge) == 0}
        if has_scores:
            ended.add("stalled")
        for life in self.by_id.values():
            if life.is_restored and life.is_open and life.told["type"] in ended:
                life.is_open = False
                self._touch(life)

    def strongest(self, most: int) -> list[Life]:
        """Return the strongest, with alarms before faults."""
        return sorted(self.by_id.values(), key=lambda life: (not life.is_alarm, -life.told.get("score", 0)))[:most]


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Return an incident that was saved with its times as records have them, and with all its sensors in one list."""
    times = {name: None if saved[name] is None else time_of(saved[name]) for name in ("onset", "opened", "closed")}
    kept = {name: saved[name] for name in ("id", "told", "names", "is_open")}
    kept |= {"names": []} if saved["told"]["type"] == "stalled" else {}
    return kept | times | {"updated": times["opened" if saved["closed"] is None else "closed"]}
