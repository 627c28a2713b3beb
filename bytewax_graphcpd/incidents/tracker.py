"""Turns the flags of the whole graph, tick after tick, into events."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, joined_rows, run_starts
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.budget import Budget
from bytewax_graphcpd.incidents.departures import CLEAR
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.flags import FLAG, KINDS, Flags
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.ledger import Ledger
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.slow.slow_test import SlowTest
from bytewax_graphcpd.steps.chain import Block


class IncidentTracker:
    """Alarms, silent sensors and stuck ones each have a ledger of their own."""

    def __init__(self, graph: Graph, rules: IncidentRules, job: str, saved: dict[str, Any] | None = None) -> None:
        self._scored: dict[str, float] = {}
        self._rules, saved = rules, saved or {}
        self.budget = Budget(**saved.get("budget", {"excess": rules.excess}))
        self._recent = Recent(len(graph), saved.get("recent"))
        self._ledgers = {kind: Ledger(graph, rules, kind, job, self._recent, saved.get(kind)) for kind in KINDS}
        self._slow = rules.slow and SlowTest(rules.slow, saved.get("slow"))

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        ledgers = {kind: ledger.state() for kind, ledger in self._ledgers.items()}
        slow = {"slow": self._slow.state()} if self._slow else {}
        return {"budget": vars(self.budget), "recent": self._recent.state()} | ledgers | slow

    def follow(self, graph: Graph, rules: IncidentRules) -> None:
        """Go on with a live graph as it now is."""
        for ledger in self._ledgers.values():
            ledger.follow(graph, rules)
        if self._slow and rules.slow:
            self._slow.follow(rules.slow)

    @property
    def gauges(self) -> dict[str, float]:
        """The open alarms, the sensors at fault, the state of the budget, and the time at which the last tick ended."""
        alarms, *faults = self._ledgers.items()
        counts: dict[str, float] = {
            f"{kind}_vertices": sum(int((incident.calm_for == 0).sum()) for incident in ledger.open)
            for kind, ledger in faults
        }
        if self._rules.interval < math.inf:
            counts["incidents_asked"] = self.budget.ticks / self._rules.interval
            counts["incidents_raised"] = self.budget.raised
            counts["threshold_factor"] = self.budget.factor(self._rules.share, self.budget.ticks)
        return {"open_incidents": len(alarms[1].open), **counts, **self._scored}

    def push(self, flags: Flags) -> list[Event]:
        """Return the events of the next ticks."""
        self._scored = {"scored": flags.clock.in_seconds(flags.clock.start_of(int(flags.ticks[-1]) + 1))}
        if not self._slow:
            return self._push(flags)
        starts = run_starts(flags.ticks // self._slow.rules.stretch).tolist()
        parts = (flags.rows(slice(*rows)) for rows in pairwise([*starts, len(flags.ticks)]))
        return [event for part in parts for event in self._push(part)]

    def _push(self, flags: Flags) -> list[Event]:
        self._recent.push(Block(flags.ticks, flags.tapped, flags.clock))
        rules, raised, events = self._rules, flags.raised, []
        watched = ~rules.excluded.whole_ticks(flags.ticks) if rules.excluded else np.ones(len(flags.ticks), dtype=bool)
        counts, slow = (self.budget.ticks + watched.cumsum() - watched).tolist(), self._slow_flags(flags)
        flagged = set(raised["tick"][(raised["score"] >= rules.share.lowest) & ~raised["echo"]].tolist())
        ledgers, bounds = self._ledgers.values(), np.append(raised["tick"].searchsorted(flags.ticks), len(raised))
        is_busy = len(slow) or any(ledger.open for ledger in ledgers)
        for row, tick in enumerate(flags.ticks.tolist()) if flagged or is_busy else ():
            if is_busy or tick in flagged:
                events += self._advance(counts[row], tick, raised[bounds[row] : bounds[row + 1]], slow, flags.clock)
                is_busy = len(slow) or any(ledger.open for ledger in ledgers)
        self.budget.ticks += int(watched.sum())
        return events

    def _slow_flags(self, flags: Flags) -> Array:
        """Give the slow tests these ticks, which are of one stretch, and return what stands during them."""
        if not (self._slow and flags.tapped.keys() >= {"observed", "expected", "spread"}):
            return np.zeros(0, FLAG)
        tapped, faults = flags.tapped, flags.raised[flags.raised["diagnosis"] > 0]
        if len(faults):
            tapped = tapped | {"observed": tapped["observed"].copy()}
            tapped["observed"][flags.ticks.searchsorted(faults["tick"]), faults["vertex"]] = np.nan
        self._slow.push(flags.ticks, tapped, self.budget.ticks)
        found = np.zeros(len(self._slow.found), FLAG)
        for flag, each in zip(found, self._slow.found, strict=True):
            flag["vertex"], flag["score"], flag["onset"] = each.vertex, each.score, each.onset
            flag["up"], flag["diagnosis"] = each.observed >= each.expected, Diagnosis.SLOW
        return found

    def _advance(self, count: int, tick: int, raised: Array, slow: Array, clock: Clock) -> list[Event]:
        """Return the events of a tick that follows `count` others."""
        alarms, *faults = self._ledgers.values()
        of_faults = [
            event
            for number, ledger in enumerate(faults, 1)
            if len(own := raised[raised["kind"] == number]) or ledger.open
            for _, event in ledger.advance(tick, own, clock)
        ]
        raised = raised[raised["kind"] == 0]
        if (factor := self.budget.factor(self._rules.share, count)) != 1:
            raised["score"] /= np.where(raised["diagnosis"] > 0, 1, factor)
            raised["own"] /= factor
            raised = raised[raised["score"] >= self._rules.release]
        if not (alarms.open or len(slow) or (raised["score"] >= 1).any()):
            return of_faults
        self._recent.slow_changes = self._slow.changes if self._slow else {}
        news = alarms.advance(tick, joined_rows([raised, slow], FLAG), clock, partial(_fault_at, faults, tick))
        for incident, event in news:
            self.budget.raised += event["state"] == "open"
            if event.get("reason", "merged") != "merged":
                self._settle(incident, event, count, tick)
        return [*(event for _, event in news), *of_faults]

    def _settle(self, incident: Incident, close: Event, count: int, tick: int) -> None:
        """Charge an alarm that has closed to its budget, unless it was plainly real, or its sensor is restless."""
        is_slow = incident.diagnosis == Diagnosis.SLOW
        has_stayed = close["reason"] == "accepted"
        if self._slow and not incident.diagnosis and (has_stayed or incident.score >= CLEAR):
            self._slow.take_up(incident.responsible.vertices, incident.onset, tick, has_stayed)
        if incident.is_plain or incident.score >= self._rules.charged_below:
            return
        if self._slow and is_slow:
            self._slow.charge(incident.peak, incident.score, close["kind"] == "drift", count)
        elif not (incident.recurs and self._rules.regions):
            self.budget.spend(self._rules.share, count)


def _fault_at(ledgers: list[Ledger], tick: int, alarm: Incident) -> Incident | None:
    """Return the fault that an alarm's sensors have all turned out to have."""
    faults = (each for ledger in ledgers for each in ledger.open if each.ended == tick)
    return next((each for each in faults if np.isin(alarm.responsible.vertices, each.active).all()), None)
