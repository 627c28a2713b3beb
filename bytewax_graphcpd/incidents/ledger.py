"""Groups flagged vertices into incidents of one kind, and follows each from open to close."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.core.arrays import Array, Ints, digest, groups
from bytewax_graphcpd.core.clock import NEVER, Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.departures import CLEAR
from bytewax_graphcpd.incidents.events import SCHEMA, Event, Kind
from bytewax_graphcpd.incidents.evidence import Examiner
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.ranking import listed
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.rows import entries_among, entries_of
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.wording import evidence_of, position_of, summary_of

# For this many ticks after an incident's last trace, one that opens in its place is taken as a recurrence.
_AFTERMATH = 128
# From the first share of `settle` to the second, the score that keeps an incident open rises until it must be clear.
# So a faint change is accepted as normal sooner than a clear one.
_AGEING = 0.15, 0.4
# An incident that has reached this score is beyond doubt, and does not age.
_STRONG = 3.5
# What is left of an accepted change may score this many times as much as the change did.
_REMAINS = 1.5
# That holds for at most this many times `settle`.
_REMAINS_FOR = 3


@dataclass
class _Closed:
    tick: int
    vertices: Ints
    remainder: float
    """Scores below this are what is left of it, and no new change."""
    renewable_until: int = NEVER
    """Up to this tick, each such score starts its aftermath anew."""
    aftermath: int = _AFTERMATH
    since: int | None = None
    """The onset of the first of the incidents that have recurred here."""


class Ledger:
    """The open incidents, and those that have only just closed."""

    def __init__(
        self, graph: Graph, rules: IncidentRules, kind: Kind, job: str, recent: Recent, saved: dict[str, Any] | None
    ) -> None:
        self._kind, self._recent, self._first_graph = kind, recent, graph
        self.follow(graph, rules)
        self._job = digest(job, rules.detector, graph.fingerprint, kind)
        self.open = [Incident(**incident) for incident in saved["open"]] if saved else []
        self._closed = [_Closed(**closed) for closed in saved["closed"]] if saved else []

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {"open": [vars(incident) for incident in self.open], "closed": [vars(each) for each in self._closed]}

    def follow(self, graph: Graph, rules: IncidentRules) -> None:
        """Go on with a live graph as it now is. Ids still depend on the first one."""
        of_faults = IncidentRules(rules.detector, 1, 1, devices=rules.devices)
        self._graph, self._rules = graph, rules if self._kind == "alarm" else of_faults
        self._examiner = Examiner(self._recent, rules.expectation, self._kind)

    def advance(self, tick: int, raised: Array, clock: Clock) -> list[Event]:
        """Return the events of a tick, from its flags."""
        if self._rules.regions:
            raised = self._rules.regions.attribute(raised)
        if self._rules.excluded:
            raised = raised[~self._rules.excluded.covers(tick, raised["vertex"])]
        if self._rules.drivers is not None:
            raised = raised[~self._rules.drivers[raised["vertex"]]]
        self._closed = [closed for closed in self._closed if tick - closed.tick <= closed.aftermath]
        position = np.full(len(self._graph), -1)
        position[raised["vertex"]] = np.arange(len(raised))
        events = [
            self._event(absorbed, "close", tick, clock, survivor)
            for absorbed, survivor in self._admit_newcomers(tick, raised, position)
        ]
        for incident in self.open:
            found = position[incident.active]
            own = raised[found[found >= 0]]
            incident.follow(own[own["score"] >= 1], rough=self._rules.regions is not None)
            if self._rules.partners is not None and own["cause"].any():
                incident.name_edges(own, self._rules.partners)
            holds = own["score"].max(initial=0) >= self._release(incident, tick)
            calm_for = np.where((found >= 0) & holds, 0, incident.calm_for + 1)
            staying = calm_for < self._hold(incident)
            incident.active, incident.calm_for = incident.active[staying], calm_for[staying]
            if not staying.any():
                events.append(self._event(incident, "close", tick, clock))
                self._remember(incident, tick)
            elif incident.has_news:
                events.append(self._event(incident, "update" if len(incident.reported) else "open", tick, clock))
                incident.reported, incident.reported_edges = incident.named, len(incident.edges)
        self.open = [incident for incident in self.open if len(incident.active)]
        for incident in self.open:
            self._examiner.review(incident, tick)
        return events

    def _hold(self, incident: Incident) -> float:
        """Return the calm ticks that end it. Strong incidents and recurring ones often pause, so they get more."""
        hold, longest = self._rules.hold, max(self._rules.hold, self._rules.longest_hold)
        if incident.recurring:
            return 2 * longest
        return min(hold * min(incident.score, longest) ** 2, longest)

    def _release(self, incident: Incident, tick: int) -> float:
        """Return the score that keeps an incident open."""
        if self._rules.settle is None or not self._rules.adapts or incident.score >= _STRONG:
            return 0
        return float(np.interp((tick - incident.onset) / self._rules.settle, _AGEING, (self._rules.release, CLEAR), 0))

    def _remember(self, incident: Incident, tick: int) -> None:
        """Note what a closed incident leaves behind, around it and at its own sensors, that must not alarm again."""
        if not self._rules.longest_hold:
            return
        around, own, settle = self._around(incident), incident.responsible.vertices, self._rules.settle or 0
        # By then the baseline has accepted any lasting change, so whatever still goes on is news again.
        until, release = tick + _REMAINS_FOR * settle, self._release(incident, tick)
        since = incident.onset if incident.since is None else incident.since
        self._closed.append(_Closed(tick, around, release, until, since=since))
        if has_lasted := self._is_settling(incident.onset, tick):
            self._closed.append(_Closed(tick, around, incident.score / 2))
        if self._rules.adapts and self._is_settling(since, tick):
            # A change of gain shows again at each peak of the cycle, until the profile has learned it.
            remainder = min(incident.score / 2, _STRONG) if has_lasted else _REMAINS * incident.score
            self._closed.append(_Closed(tick, own, remainder, until, settle))
        elif release:
            # It was closed for being faint, so it may well go on.
            self._closed.append(_Closed(tick, own, _REMAINS * incident.score, until))

    def _is_settling(self, onset: int, tick: int) -> bool:
        """Tell whether a change is old enough to be becoming normal. Vertices that lag must not alarm again."""
        return self._rules.settle is not None and tick - onset >= self._rules.settle / 2

    def _around(self, incident: Incident) -> Ints:
        """Return the incident's members, and the vertices whose scores a change of theirs disturbs."""
        if self._rules.regions:
            return np.unique(self._rules.regions.reached(incident.members))
        return np.union1d(incident.members, entries_of(self._graph.weights, incident.members)[1])

    def _admit_newcomers(self, tick: int, raised: Array, position: Ints) -> list[tuple[Incident, Incident]]:
        """Give each newly flagged vertex to the oldest incident that it touches, or a new one. Returns the mergers."""
        if not (raised["score"] >= 1).any():
            return []
        known = list(self.open)
        holder = np.full(len(self._graph), -1)
        for number, incident in enumerate(known):
            holder[incident.active] = number
        fresh = raised[(raised["score"] >= 1) & (holder[raised["vertex"]] < 0)]
        for closed in self._closed:
            is_left_over = (fresh["score"] < closed.remainder) & np.isin(fresh["vertex"], closed.vertices)
            if self._rules.regions and len(closed.vertices) == 1:
                # A flag on a region names the sensor's neighbours with it.
                is_left_over |= np.isin(fresh["cause"], fresh["cause"][is_left_over])
            fresh = fresh[~is_left_over]
            if tick <= closed.renewable_until and is_left_over.any():
                closed.tick = tick
        if not len(newcomers := fresh["vertex"]):
            return []
        for number, incident in enumerate(known):
            # A vertex that left an incident which is still open goes back to it.
            returning = np.intersect1d(
                newcomers if self._rules.regions else newcomers[fresh["up"] == incident.up], incident.members
            )
            if self._rules.longest_hold:
                # A change also disturbs the vertices around it, in either direction, though less.
                is_settling = self._is_settling(incident.onset, tick)
                weaker = newcomers[fresh["score"] < (np.inf if is_settling else incident.score)]
                returning = np.union1d(returning, np.intersect1d(weaker, self._around(incident)))
            if (devices := self._rules.devices) is not None:
                own = np.setdiff1d(devices[incident.named], [""])
                returning = np.union1d(returning, newcomers[np.isin(devices[newcomers], own)])
            holder[returning[holder[returning] < 0]] = number
        # Vertices that are raised but not flagged bridge the parts of one change.
        involved = np.flatnonzero((position >= 0) | (holder >= 0))
        clusters = self._clusters(involved, raised)
        mergers = []
        for cluster, which in groups(clusters[np.searchsorted(involved, newcomers)]):
            touched = [known[n] for n in np.unique(holder[involved[clusters == cluster]]) if n >= 0]
            survivor, *others = touched or [self._begin(tick, fresh[which])]
            survivor.admit(newcomers[which], np.zeros_like(which))
            for other in others:
                holder[holder == known.index(other)] = known.index(survivor)
                survivor.absorb(other)
                self.open.remove(other)
                mergers.append((other, survivor))
        return mergers

    def _clusters(self, vertices: Ints, raised: Array) -> Ints:
        if not self._rules.local:
            return np.zeros_like(vertices)
        first, second, _ = entries_among(self._graph.weights, vertices)
        if self._rules.regions:
            # A rise and a fall side by side are two changes: what one does to its neighbours is explained already.
            up = np.zeros(len(self._graph), dtype=bool)
            up[raised["vertex"]] = raised["up"]
            for incident in self.open:
                up[incident.active] = incident.up
            alike = up[vertices[first]] == up[vertices[second]]
            caused = raised[raised["cause"] > 0]
            _, leaders, cause = np.unique(caused["cause"], return_index=True, return_inverse=True)
            rows = np.searchsorted(vertices, caused["vertex"])
            first, second = np.append(first[alike], rows), np.append(second[alike], rows[leaders][cause])
        if self._rules.devices is not None:
            rows = np.flatnonzero(self._rules.devices[vertices] != "")
            _, leaders, device = np.unique(self._rules.devices[vertices[rows]], return_index=True, return_inverse=True)
            first, second = np.append(first, rows), np.append(second, rows[leaders][device])
        links = sparse.csr_array((np.ones(len(first)), (first, second)), (len(vertices),) * 2)
        return connected_components(links, False)[1]

    def _begin(self, tick: int, flagged: Array) -> Incident:
        top = flagged[flagged["score"].argmax()]
        name = digest(self._job, tick, self._graph.vertices[top["vertex"]])
        earlier = [closed for closed in self._closed if top["vertex"] in closed.vertices]
        onset = int(top["onset"])
        # It is the same change only if that had lasted for longer than it has now paused.
        same = (each.since for each in earlier if each.since is not None and onset - each.tick < each.tick - each.since)
        since = min(same, default=None)
        found = int(top["vertex"]), float(top["score"]), bool(top["up"])
        self.open.append(Incident(name, onset, *found, bool(earlier), reviewed=onset, since=since))
        return self.open[-1]

    def _event(
        self,
        incident: Incident,
        state: Literal["open", "update", "close"],
        tick: int,
        clock: Clock,
        merged_into: Incident | None = None,
    ) -> Event:
        if self._rules.regions:
            self._examiner.locate(incident, tick, len(self._graph))
        findings, names = self._examiner.findings(incident, tick, state == "close"), self._graph.vertices
        named, peak, is_up = incident.responsible
        event = Event(
            schema=SCHEMA,
            id=digest(incident.name, state, tick),
            type=self._kind,
            incident=incident.name,
            state=state,
            detector=self._rules.detector,
            time=clock.time_of(tick),
            onset=clock.time_of(incident.onset),
            vertices=listed([names[vertex] for vertex in named], incident.strength_of(named)),
            peak=names[peak],
            score=round(incident.score, 4),
            direction=None if self._kind != "alarm" else "up" if is_up else "down",
            summary="",
            kind=findings[0].kind if findings else self._examiner.default_kind,
            evidence=[evidence_of(names[each.vertex], each.observed, each.expected, each.noise) for each in findings],
        )
        if self._rules.devices is not None:
            event["devices"] = sorted(set(self._rules.devices[named].tolist()) - {""})
        if position := position_of(self._first_graph, peak):
            event["position"] = position
        if merged_into:
            event["merged_into"] = merged_into.name
        if self._rules.partners is not None:
            event["edges"] = sorted(sorted(names[end] for end in edge) for edge in incident.edges)
        event["summary"] = summary_of(event, next(iter(findings), None), self._examiner.expectation, clock.zone)
        return event
