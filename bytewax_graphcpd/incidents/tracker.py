"""Turns the flags of the whole graph, tick after tick, into events."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints, digest, joined_rows, run_starts
from bytewax_graphcpd.core.clock import NEVER, Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.budget import Budget
from bytewax_graphcpd.incidents.departures import CLEAR, median_of
from bytewax_graphcpd.incidents.events import Ending, Event, Kind
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.flags import FLAG, KINDS, Flags
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.ledger import Ledger
from bytewax_graphcpd.incidents.recent import Recent, Window
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.sensor_rules import RuleTable
from bytewax_graphcpd.incidents.slow.slow_test import SlowTest
from bytewax_graphcpd.incidents.verdicts import Case, Verdicts
from bytewax_graphcpd.steps.chain import Block


class IncidentTracker:
    """Alarms, silent sensors and stuck ones each have a ledger of their own."""

    def __init__(
        self, graph: Graph, rules: IncidentRules, job: str, saved: dict[str, Any] | None = None, judged: bool = False
    ) -> None:
        """With `judged`, it keeps what an operator's verdicts need."""
        self._scored: dict[str, float] = {}
        self._rules, saved = rules, saved or {}
        self.verdicts = Verdicts(**saved.get("verdicts", {})) if judged else None
        self.budget = Budget(**saved.get("budget", {"excess": rules.excess}))
        self._recent = Recent(len(graph), saved.get("recent"))
        names = {kind: digest(job, rules.detector, graph.fingerprint, kind) for kind in KINDS}
        self._ledgers = {
            kind: Ledger(graph, names[kind], kind, self._recent, self.verdicts, saved.get(kind)) for kind in KINDS
        }
        self._slow = rules.slow and SlowTest(rules.slow, saved.get("slow"))
        self._follow(graph, rules)

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        ledgers = {kind: ledger.state() for kind, ledger in self._ledgers.items()}
        slow = {"slow": self._slow.state()} if self._slow else {}
        verdicts = {"verdicts": vars(self.verdicts)} if self.verdicts else {}
        return {"budget": vars(self.budget), "recent": self._recent.state()} | ledgers | slow | verdicts

    def follow(self, graph: Graph, rules: IncidentRules) -> None:
        """Go on with a live graph, or with rules, as they now are."""
        if rules.interval != self._rules.interval:
            self.budget.change(self._rules.share, self._rules.interval, rules.interval)
        self._follow(graph, rules)
        if self._slow and rules.slow:
            self._slow.follow(rules.slow)

    def _follow(self, graph: Graph, rules: IncidentRules) -> None:
        self._rules, self._table = rules, RuleTable(rules.sensor_rules, graph.vertices) if rules.sensor_rules else None
        for ledger in self._ledgers.values():
            ledger.follow(graph, rules, self._table)

    @property
    def open(self) -> list[tuple[Kind, Incident]]:
        """The open incidents with their types, also those that are withheld."""
        return [(kind, incident) for kind, ledger in self._ledgers.items() for incident in ledger.open]

    def close(self, kind: Kind, incident: Incident, reason: Ending, tick: int, clock: Clock) -> list[Event]:
        """Close an incident on an operator's word, before a tick. Return its close, if it had been announced."""
        is_slow = incident.diagnosis == Diagnosis.SLOW
        if self._slow and not incident.is_plain and not (is_slow and reason == "silenced"):
            self._slow.drop(incident.responsible.vertices)
            self._slow.take_up(incident.responsible.vertices, incident.onset, tick, has_stayed=is_slow)
        close = self._ledgers[kind].close(incident, reason, tick, clock)
        return [] if incident.withheld else [self._noted(kind, incident, close, self.budget.ticks)]

    def call_false(self, case: Case) -> None:
        """Withhold the like of an incident from now on."""
        assert self.verdicts
        self.verdicts.call_false(case, median_of(self._recent.until(-NEVER).read("spread", case.vertices)))

    def confirm(self, incident: Incident) -> None:
        """Take an open incident for real."""
        incident.confirmed = True
        for change in incident.slow_changes if self._slow and incident.diagnosis else ():
            assert self._slow
            self._slow.confirm(change)

    def take_up(self, vertices: Ints, onset: int, tick: int, has_stayed: bool) -> None:
        """Take a change that an operator has accepted out of the slow tests' past."""
        if self._slow:
            self._slow.take_up(vertices, onset, tick, has_stayed)

    def levels(self, incident: Incident, tick: int) -> dict[int, float]:
        """Return the forecast's offset before an alarm's change, at each vertex for which that is known."""
        return self._ledgers["alarm"].levels(incident, tick)

    def window(self, tick: int) -> Window:
        """Return the recent ticks, up to this one."""
        return self._recent.until(tick)

    @property
    def gauges(self) -> dict[str, float]:
        """The open alarms, the sensors at fault, the state of the budget, and the time at which the last tick ended."""
        alarms, *faults = self._ledgers.items()
        counts: dict[str, float] = {
            f"{kind}_vertices": sum(
                int((incident.calm_for == 0).sum()) for incident in ledger.open if not incident.withheld
            )
            for kind, ledger in faults
        }
        if self._rules.interval < math.inf:
            counts["incidents_asked"] = self.budget.ticks / self._rules.interval + self.budget.asked_before
            counts["incidents_raised"] = self.budget.raised
            counts["threshold_factor"] = self.budget.factor(self._rules.share, self.budget.ticks)
        if self._table or self.budget.dropped:
            counts["incidents_dropped"] = self.budget.dropped
        return {"open_incidents": sum(not each.withheld for each in alarms[1].open), **counts, **self._scored}

    def push(self, flags: Flags) -> list[Event]:
        """Return the events of the next ticks."""
        self._scored = {"scored": flags.clock.in_seconds(flags.clock.start_of(int(flags.ticks[-1]) + 1))}
        if not self._slow or len(flags.ticks) == 1:
            return self._push(flags)
        starts = run_starts(flags.ticks // self._slow.rules.stretch).tolist()
        parts = (flags.rows(slice(*rows)) for rows in pairwise([*starts, len(flags.ticks)]))
        return [event for part in parts for event in self._push(part)]

    def _push(self, flags: Flags) -> list[Event]:
        self._recent.push(Block(flags.ticks, flags.tapped, flags.clock))
        rules, raised, events = self._rules, self._with_limits(flags), list[Event]()
        watched = ~rules.excluded.whole_ticks(flags.ticks) if rules.excluded else np.ones(len(flags.ticks), dtype=bool)
        counts, slow = (self.budget.ticks + watched.cumsum() - watched).tolist(), self._slow_flags(flags)
        ledgers = self._ledgers.values()
        is_busy = len(slow) or any(ledger.open for ledger in ledgers)
        if not (is_busy or len(raised)):
            self.budget.ticks += int(np.count_nonzero(watched))
            return events
        flagged = set(raised["tick"][(raised["score"] >= rules.share.lowest) & ~raised["echo"]].tolist())
        bounds = np.append(raised["tick"].searchsorted(flags.ticks), len(raised))
        for row, tick in enumerate(flags.ticks.tolist()) if flagged or is_busy else ():
            if is_busy or tick in flagged:
                events += self._advance(counts[row], tick, raised[bounds[row] : bounds[row + 1]], slow, flags.clock)
                is_busy = len(slow) or any(ledger.open for ledger in ledgers)
        self.budget.ticks += int(watched.sum())
        return events

    def _with_limits(self, flags: Flags) -> Array:
        """Return the flags, with one more for each reading that is past a rule's limit."""
        if not (self._table and len(limited := self._table.limited)):
            return flags.raised
        observed, lower, upper = flags.tapped["observed"][:, limited], self._table.lower, self._table.upper
        rows, columns = np.nonzero((observed < lower[limited]) | (observed > upper[limited]))
        past, vertices = np.zeros(len(rows), FLAG), limited[columns]
        past["tick"] = past["onset"] = flags.ticks[rows]
        past["vertex"], past["score"], past["diagnosis"] = vertices, 1, Diagnosis.LIMIT
        past["up"] = observed[rows, columns] > upper[vertices]
        past["code"] = np.where(past["up"], upper[vertices], lower[vertices])
        every = joined_rows([flags.raised, past], FLAG)
        return every[np.argsort(every["tick"], kind="stable")]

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
            each
            for number, ledger in enumerate(faults, 1)
            if len(own := raised[raised["kind"] == number]) or ledger.open
            for each in self._to_send(ledger.kind, ledger.advance(tick, own, clock), count, tick)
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
        return [*self._to_send(alarms.kind, news, count, tick), *of_faults]

    def _to_send(self, kind: Kind, news: list[tuple[Incident, Event]], count: int, tick: int) -> list[Event]:
        """Take in a ledger's events, and return those of incidents that are not withheld."""
        for incident, event in news:
            if event.get("reason", "merged") == "merged":
                continue
            has_stayed = event["reason"] == "accepted"
            if self._slow and not incident.diagnosis and (has_stayed or incident.score >= CLEAR):
                self._slow.take_up(incident.responsible.vertices, incident.onset, tick, has_stayed)
            self.budget.dropped += incident.withheld in ("rule", "brief", "false")
        return [self._noted(kind, incident, event, count) for incident, event in news if not incident.withheld]

    def _noted(self, kind: Kind, incident: Incident, event: Event, count: int) -> Event:
        self.budget.raised += kind == "alarm" and event["state"] == "open"
        if event["state"] == "close":
            charged = event["reason"] in ("recovered", "accepted", "false") and self._charge(incident, event, count)
            if self.verdicts:
                self.verdicts.remember(Case.of(incident, charged))
        return event

    def _charge(self, incident: Incident, close: Event, count: int) -> bool:
        """Charge an alarm to its budget, unless it was real or its sensor is restless. Say if the scores' one paid."""
        if incident.is_plain or incident.confirmed or incident.score >= self._rules.charged_below:
            return False
        if self._slow and incident.diagnosis == Diagnosis.SLOW:
            self._slow.charge(incident.peak, incident.score, close["kind"] == "drift", count)
            return False
        if is_charged := not (incident.recurs and self._rules.regions):
            self.budget.spend(self._rules.share, count)
        return is_charged


def _fault_at(ledgers: list[Ledger], tick: int, alarm: Incident) -> Incident | None:
    """Return the fault that an alarm's sensors have all turned out to have."""
    faults = (each for ledger in ledgers for each in ledger.open if each.ended == tick and not each.withheld)
    return next((each for each in faults if np.isin(alarm.responsible.vertices, each.active).all()), None)
