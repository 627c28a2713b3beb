"""Groups flagged vertices into incidents, and follows each from open to close."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.arrays import Array, Ints, digest, groups
from bytewax_graphcpd.clock import Clock
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import SCHEMA, Event
from bytewax_graphcpd.incidents.flags import Flags

# An update is worth reading once an incident has half as many vertices again.
_MATERIAL_GROWTH = 1.5


@dataclass(frozen=True)
class IncidentRules:
    """A vertex enters an incident at a score of 1, and leaves after `hold` ticks in a row below `release`."""

    detector: str
    release: float = 0.5
    hold: int = 10
    local: bool = True
    """False for a statistic of the whole graph, whose flags are one incident whether or not they touch."""

    def __post_init__(self) -> None:
        if not (0 < self.release <= 1 and self.hold >= 1):
            raise InputError(f"need 0 < release <= 1 and hold >= 1, not {self.release} and {self.hold}")


def _no_vertices() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(eq=False)
class _Incident:
    name: str
    onset: int
    peak: int
    score: float
    up: bool
    members: Ints = field(default_factory=_no_vertices)
    """Every vertex that it has held."""
    active: Ints = field(default_factory=_no_vertices)
    calm_for: Ints = field(default_factory=_no_vertices)
    """For each active vertex, the ticks since it was last at the release level."""
    reported: int = 0
    """How many members its last event named."""

    def admit(self, vertices: Ints, calm_for: Ints) -> None:
        self.members = np.union1d(self.members, vertices)
        self.active = np.concatenate([self.active, vertices])
        self.calm_for = np.concatenate([self.calm_for, calm_for])


class IncidentTracker:
    """Turns the flags of the whole graph, tick after tick, into events."""

    def __init__(self, graph: Graph, rules: IncidentRules, job: str, saved: list[dict[str, Any]] | None = None) -> None:
        self._graph, self._rules = graph, rules
        self._job = digest(job, rules.detector, graph.fingerprint)
        self._open = [_Incident(**incident) for incident in saved or []]

    def state(self) -> list[dict[str, Any]]:
        """What to pass as `saved` to go on from here."""
        return [dict(vars(incident)) for incident in self._open]

    def push(self, flags: Flags) -> list[Event]:
        """The events of the next ticks."""
        events: list[Event] = []
        ticks = np.ascontiguousarray(flags.raised["tick"])
        flagged_ticks = set(ticks[flags.raised["score"] >= 1].tolist())
        for tick in flags.ticks.tolist():
            if self._open or tick in flagged_ticks:
                start, stop = np.searchsorted(ticks, [tick, tick + 1])
                events += self._advance(tick, flags.raised[start:stop], flags.clock)
        return events

    def _advance(self, tick: int, raised: Array, clock: Clock) -> list[Event]:
        position = np.full(len(self._graph), -1)
        position[raised["vertex"]] = np.arange(len(raised))
        events = [
            self._event(absorbed, "close", tick, clock) | {"merged_into": survivor.name}
            for absorbed, survivor in self._admit_newcomers(tick, raised, position)
        ]
        for incident in self._open:
            found = position[incident.active]
            self._follow_peak(incident, raised[found[found >= 0]])
            calm_for = np.where(found >= 0, 0, incident.calm_for + 1)
            staying = calm_for < self._rules.hold
            incident.active, incident.calm_for = incident.active[staying], calm_for[staying]
            if not staying.any():
                events.append(self._event(incident, "close", tick, clock))
            elif len(incident.members) >= _MATERIAL_GROWTH * incident.reported:
                events.append(self._event(incident, "update" if incident.reported else "open", tick, clock))
                incident.reported = len(incident.members)
        self._open = [incident for incident in self._open if len(incident.active)]
        return events

    def _admit_newcomers(self, tick: int, raised: Array, position: Ints) -> list[tuple[_Incident, _Incident]]:
        """Give each newly flagged vertex to the oldest incident that it touches, or a new one. Returns the mergers."""
        known = list(self._open)
        holder = np.full(len(self._graph), -1)
        for number, incident in enumerate(known):
            holder[incident.active] = number
        newcomers = raised["vertex"][(raised["score"] >= 1) & (holder[raised["vertex"]] < 0)]
        if not len(newcomers):
            return []
        # Vertices that are raised but not flagged bridge the parts of one change.
        involved = np.flatnonzero((position >= 0) | (holder >= 0))
        clusters = self._clusters(involved)
        mergers = []
        for cluster, which in groups(clusters[np.searchsorted(involved, newcomers)]):
            arrivals = newcomers[which]
            touched = [known[n] for n in np.unique(holder[involved[clusters == cluster]]) if n >= 0]
            survivor, *others = touched or [self._begin(tick, raised[position[arrivals]])]
            survivor.admit(arrivals, np.zeros_like(arrivals))
            for other in others:
                holder[other.active] = known.index(survivor)
                self._absorb(survivor, other)
                mergers.append((other, survivor))
        return mergers

    def _clusters(self, vertices: Ints) -> Ints:
        if not self._rules.local:
            return np.zeros_like(vertices)
        return connected_components(self._graph.weights[vertices][:, vertices], directed=False)[1]

    def _begin(self, tick: int, flagged: Array) -> _Incident:
        top = flagged[flagged["score"].argmax()]
        name = digest(self._job, tick, self._graph.vertices[top["vertex"]])
        self._open.append(_Incident(name, int(top["onset"]), int(top["vertex"]), float(top["score"]), bool(top["up"])))
        return self._open[-1]

    def _absorb(self, survivor: _Incident, other: _Incident) -> None:
        survivor.admit(other.active, other.calm_for)
        survivor.members = np.union1d(survivor.members, other.members)
        survivor.onset = min(survivor.onset, other.onset)
        if other.score > survivor.score:
            survivor.peak, survivor.score, survivor.up = other.peak, other.score, other.up
        self._open.remove(other)

    @staticmethod
    def _follow_peak(incident: _Incident, raised: Array) -> None:
        if len(raised) and (top := raised[raised["score"].argmax()])["score"] > incident.score:
            incident.peak, incident.score, incident.up = int(top["vertex"]), float(top["score"]), bool(top["up"])

    def _event(self, incident: _Incident, state: Literal["open", "update", "close"], tick: int, clock: Clock) -> Event:
        return Event(
            schema=SCHEMA,
            id=digest(incident.name, state, tick),
            type="alarm",
            incident=incident.name,
            state=state,
            detector=self._rules.detector,
            time=clock.time_of(tick),
            onset=clock.time_of(incident.onset),
            vertices=sorted(self._graph.vertices[vertex] for vertex in incident.members),
            peak=self._graph.vertices[incident.peak],
            score=round(incident.score, 4),
            direction="up" if incident.up else "down",
        )
