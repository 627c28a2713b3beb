"""Follows the incidents of one type, from open to close."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints, digest, joined_rows
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.announcing import Announcer
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, DEFAULT_SETTLE, LEAD, STILL_HIGH
from bytewax_graphcpd.incidents.events import Ending, Event, Kind
from bytewax_graphcpd.incidents.evidence import Examiner
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.flags import FLAG
from bytewax_graphcpd.incidents.grouping import FaultGrouping, Grouping, RegionGrouping
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.leaks import Leaks
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.restless import Restless
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.sensor_rules import RuleTable
from bytewax_graphcpd.incidents.verdicts import Verdicts
from bytewax_graphcpd.incidents.withholding import Withholding

# A plain fault is over once its sensor has been sound for this many ticks.
_SOUND_FOR = 32
# An incident that has come back waits this many times its longest pause, up to the default `settle`.
_PAUSES = 4


class _Closed(NamedTuple):
    """An incident that has only just closed, and may yet come back."""

    ended: int
    vertices: Ints
    pause: int


class Ledger:
    """The open incidents, and those that have only just closed."""

    def __init__(
        self,
        graph: Graph,
        job: str,
        kind: Kind,
        recent: Recent,
        verdicts: Verdicts | None,
        saved: dict[str, Any] | None,
    ) -> None:
        """Call `follow` before the first tick. The ids of incidents depend on `job`."""
        self.kind, self._recent, self._first_graph, self._verdicts, self._job = kind, recent, graph, verdicts, job
        self.open = [Incident(**incident) for incident in saved["open"]] if saved else []
        self._closed = [_Closed(*closed) for closed in saved["lately"]] if saved else []
        self._restless = Restless(saved["glitches"] if saved else {})

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {
            "open": [vars(incident) for incident in self.open],
            "lately": self._closed,
            "glitches": self._restless.glitches,
        }

    def follow(self, graph: Graph, rules: IncidentRules, table: RuleTable | None) -> None:
        """Go on with a live graph as it now is. Ids still depend on the first one."""
        self._examiner = Examiner(self._recent, rules.expectation, self.kind)
        rules = rules if self.kind == "alarm" else IncidentRules(rules.detector, 1, 1, devices=rules.devices)
        self._graph, self._rules, self._leaks = graph, rules, rules.regions and Leaks(rules.regions, self._recent)
        self._grouping = (Grouping if self.kind == "alarm" else FaultGrouping)(graph, rules)
        if self._leaks:
            self._grouping = RegionGrouping(graph, rules, self._leaks)
        self._announcer = Announcer(graph, self._first_graph, rules, self.kind, self._examiner, table)
        self._withholding = Withholding(self._recent, table, self._verdicts)

    def advance(
        self, tick: int, raised: Array, clock: Clock, at_fault: Callable[[Incident], Incident | None] = lambda _: None
    ) -> list[tuple[Incident, Event]]:
        """Return the events of a tick, from its flags. `at_fault` finds the fault that has taken an alarm's sensors.

        They include the close of an incident that was `withheld` to the end, which is not to be sent.
        """
        raised = self._on_vertices(tick, raised)
        events = [
            (absorbed, self._announcer.event(absorbed, "close", tick, clock, survivor))
            for absorbed, survivor in self._admit_newcomers(tick, raised)
        ]
        position = np.full(len(self._graph), -1)
        position[raised["vertex"]] = np.arange(len(raised))
        for incident in self.open:
            found = position[incident.active]
            own, was_withheld = raised[found[found >= 0]], incident.withheld
            self._follow(incident, tick, own, found >= 0)
            if was_withheld and self._withholding.is_needed and (own["score"] >= 1).any():
                self._announcer.locate(incident, tick)
            self._withholding.review(incident, own[own["score"] >= 1], tick)
            if was_withheld and not incident.withheld and self._has_twin(incident, tick):
                incident.withheld = "twin"
            if not len(incident.active):
                events.append((incident, self._announcer.event(incident, "close", tick, clock, at_fault(incident))))
                if incident.withheld:
                    continue
                self._closed.append(_Closed(incident.ended, incident.responsible.vertices, incident.pause))
                if self._leaks and incident.is_glitch:
                    self._restless.note(tick, incident.peak, incident.score)
            elif not incident.withheld and (was_withheld or incident.has_news):
                event = self._announcer.event(incident, "open" if was_withheld else "update", tick, clock)
                events.append((incident, event))
        self.open = [incident for incident in self.open if len(incident.active)]
        for incident in self.open:
            self._examiner.review(incident, tick)
        return events

    def close(self, incident: Incident, reason: Ending, tick: int, clock: Clock) -> Event:
        """Close an incident on an operator's word."""
        self.open.remove(incident)
        return self._announcer.event(incident, "close", tick, clock, reason=reason)

    def levels(self, incident: Incident, tick: int) -> dict[int, float]:
        """Do `Examiner.levels`."""
        return self._examiner.levels(incident, tick)

    def _has_twin(self, incident: Incident, tick: int) -> bool:
        """Say whether another has been announced for the same sensor, as when flags on its peers lead back to it."""
        others = [each for each in self.open if each is not incident and not (each.withheld or each.diagnosis)]
        if not (others and self._leaks) or incident.diagnosis:
            return False
        self._announcer.locate(incident, tick)
        return any(each.responsible.peak == incident.responsible.peak and len(each.active) for each in others)

    def _on_vertices(self, tick: int, raised: Array) -> Array:
        """Return at most one flag for each vertex that is watched."""
        if self._leaks and self._rules.regions:
            told, found = raised[raised["diagnosis"] > 0], raised[raised["diagnosis"] == 0]
            named = self._rules.regions.attribute(found)
            own = joined_rows([told, self._leaks.overlooked(tick, found, named["vertex"][named["score"] >= 1])], FLAG)
            own["cause"] = len(found) + 1 + np.arange(len(own))
            is_slow = own["diagnosis"] == Diagnosis.SLOW
            # A plain fault says the most, and a slow test the least.
            both = joined_rows([own[~is_slow], named[named["score"] >= 1], own[is_slow], named], FLAG)
            raised = both[np.unique(both["vertex"], return_index=True)[1]]
            if self._restless.glitches:
                raised = self._restless.without_glitches(tick, raised, partial(self._examiner.is_confirmed, tick))
        elif raised["diagnosis"].any():
            raised = raised[np.argsort(-raised["diagnosis"], kind="stable")]
            raised = raised[np.unique(raised["vertex"], return_index=True)[1]]
        if self._rules.excluded:
            raised = raised[~self._rules.excluded.covers(tick, raised["vertex"])]
        if self._rules.drivers is None:
            return raised
        return raised[~self._rules.drivers[raised["vertex"]] | (raised["diagnosis"] == Diagnosis.LIMIT)]

    def _admit_newcomers(self, tick: int, raised: Array) -> list[tuple[Incident, Incident]]:
        """Give each newly flagged vertex to an incident. Return those that have merged, each with its survivor."""
        mergers = []
        for group, owners in self._grouping.newcomers(tick, raised, self.open) if (raised["score"] >= 1).any() else ():
            survivor, *others = sorted(owners, key=lambda each: bool(each.withheld)) or [self._begin(tick, group)]
            for each in self.open:
                each.release(group["vertex"])
            survivor.admit(group["vertex"], np.zeros(len(group), np.int64))
            survivor.grown = tick
            for other in others:
                survivor.absorb(other)
                self.open.remove(other)
                mergers += [] if other.withheld else [(other, survivor)]
        return mergers

    def _begin(self, tick: int, flagged: Array) -> Incident:
        top = flagged[flagged["score"].argmax()]
        name, onset = digest(self._job, tick, self._graph.vertices[top["vertex"]]), int(top["onset"])
        self._closed = [closed for closed in self._closed if tick - closed.ended <= DEFAULT_SETTLE]
        earlier = (closed for closed in self._closed if top["vertex"] in closed.vertices)
        pause = max((max(closed.pause, tick - closed.ended) for closed in earlier), default=0)
        found = int(top["vertex"]), float(top["score"]), bool(top["up"])
        self.open.append(
            Incident(name, onset, *found, opened=tick, ended=tick, pause=pause, recurs=pause > 0, reviewed=onset)
        )
        self.open[-1].withheld = "new"
        return self.open[-1]

    def _follow(self, incident: Incident, tick: int, own: Array, is_raised: Array) -> None:
        """Take in the flags on an incident's active vertices, and let those go that have been calm for long enough."""
        rules, flagged, incident.ended = self._rules, own[own["score"] >= 1], min(incident.ended, tick)
        incident.follow(flagged, rough=rules.regions is not None)
        if rules.partners is not None and own["cause"].any():
            incident.name_edges(own, rules.partners)
        self._examiner.note_slow(incident)
        # A scan's lower scores only keep a vertex in an incident that others hold open.
        if holds := (own["score"] > STILL_HIGH).any() if rules.regions else len(own):
            incident.pause, incident.ended = max(incident.pause, tick - incident.ended - 1), tick
        began = flagged["onset"][flagged["diagnosis"] > 0].min(initial=tick - incident.run)
        incident.run = tick + 1 - int(began) if holds else 0
        incident.longest_run = max(incident.longest_run, incident.run)
        if len(flagged) and not incident.critical and (rules.regions or self.kind != "alarm"):
            is_sudden = self.kind == "alarm" and not flagged["diagnosis"].all()
            incident.weigh(self._examiner.size_at(tick, flagged["vertex"]) if is_sudden else 0, len(self._graph))
        calm_for = np.where(is_raised & bool(holds), 0, incident.calm_for + 1)
        staying = calm_for < self._hold(incident)
        may_last = rules.regions and (incident.held_for < DEFAULT_SETTLE or incident.confirmed)
        if not staying.any() and may_last and self._examiner.is_away(incident, tick):
            incident.held_for += tick - incident.ended
            staying, calm_for, incident.ended = ~staying, 0 * calm_for, tick
        incident.active, incident.calm_for = incident.active[staying], calm_for[staying]

    def _hold(self, incident: Incident) -> float:
        """Return the calm ticks that end it. Strong incidents often pause, and one that has come back may again."""
        rules, again = self._rules, min(_PAUSES * incident.pause, DEFAULT_SETTLE)
        if incident.is_plain:
            # Codes that come singly come again.
            is_lone = incident.diagnosis == Diagnosis.ERROR_CODE and (incident.pause or incident.flagged_for <= LEAD)
            if self.kind != "alarm" and not incident.pause and incident.ended - incident.onset >= _PAUSES * _SOUND_FOR:
                # One long outage is no flicker.
                return 1
            return DEFAULT_SETTLE if is_lone else max(_SOUND_FOR, again)
        if not rules.longest_hold:
            return rules.hold
        hold = min(rules.hold * min(incident.score, rules.longest_hold) ** 2, rules.longest_hold)
        if incident.score < BEYOND_CHANCE or incident.is_glitch:
            return max(hold, min(again, 2 * rules.longest_hold))
        has_lasted = incident.ended - incident.onset > DEFAULT_SETTLE / 2
        return max(hold, again * (incident.pause <= 2 * _SOUND_FOR), min(rules.cycle, DEFAULT_SETTLE) * has_lasted)
