"""Turns the flags of the whole graph, tick after tick, into events."""

import math
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.budget import Budget, lowest_factor
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import KINDS, Flags
from bytewax_graphcpd.incidents.ledger import Ledger
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.steps.chain import Block


class IncidentTracker:
    """Alarms, silent sensors and stuck ones each have a ledger of their own."""

    def __init__(self, graph: Graph, rules: IncidentRules, job: str, saved: dict[str, Any] | None = None) -> None:
        self._scored: dict[str, float] = {}
        self._rules = rules
        self.budget = Budget(**(saved or {}).get("budget", {"excess": rules.excess}))
        self._recent = Recent(len(graph), (saved or {}).get("recent"))
        self._ledgers = {kind: Ledger(graph, rules, kind, job, self._recent, (saved or {}).get(kind)) for kind in KINDS}

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        ledgers = {kind: ledger.state() for kind, ledger in self._ledgers.items()}
        return {"budget": vars(self.budget), "recent": self._recent.state()} | ledgers

    def follow(self, graph: Graph, rules: IncidentRules) -> None:
        """Go on with a live graph as it now is."""
        for ledger in self._ledgers.values():
            ledger.follow(graph, rules)

    @property
    def gauges(self) -> dict[str, float]:
        """The open alarms, the sensors at fault, the state of the budget, and the time at which the last tick ended."""
        alarms, *faults = self._ledgers.items()
        counts: dict[str, float] = {
            f"{kind}_vertices": sum(len(incident.active) for incident in ledger.open) for kind, ledger in faults
        }
        if self._rules.interval < math.inf:
            counts["incidents_asked"] = self.budget.ticks / self._rules.interval
            counts["incidents_raised"] = self.budget.raised
            counts["threshold_factor"] = self.budget.factor(self._rules, self.budget.ticks)
        return {"open_incidents": len(alarms[1].open), **counts, **self._scored}

    def push(self, flags: Flags) -> list[Event]:
        """Return the events of the next ticks."""
        self._scored = {"scored": flags.clock.in_seconds(flags.clock.start_of(int(flags.ticks[-1]) + 1))}
        self._recent.push(Block(flags.ticks, flags.tapped, flags.clock))
        events: list[tuple[int, Event]] = []
        excluded = self._rules.excluded
        watched = ~excluded.whole_ticks(flags.ticks) if excluded else np.ones(len(flags.ticks), dtype=bool)
        counts = (self.budget.ticks + watched.cumsum() - watched).tolist()
        for number, ledger in enumerate(self._ledgers.values()):
            raised = flags.raised.compress(flags.raised["kind"] == number)
            ticks = np.ascontiguousarray(raised["tick"])
            is_alarm = ledger is self._ledgers["alarm"]
            lowest = lowest_factor(self._rules) if is_alarm else 1
            flagged_ticks = set(ticks[(raised["score"] >= lowest) & ~raised["echo"]].tolist())
            for count, tick in zip(counts, flags.ticks.tolist(), strict=True) if flagged_ticks or ledger.open else ():
                if ledger.open or tick in flagged_ticks:
                    now = raised[slice(*np.searchsorted(ticks, [tick, tick + 1]))]
                    news = (
                        self._alarms(count, tick, now, flags.clock)
                        if is_alarm
                        else ledger.advance(tick, now, flags.clock)
                    )
                    events += [(tick, event) for event in news]
        self.budget.ticks += int(watched.sum())
        return [event for _, event in sorted(events, key=lambda timed: timed[0])]

    def _alarms(self, count: int, tick: int, raised: Array, clock: Clock) -> list[Event]:
        """Return the alarms of a tick that follows `count` others, under the threshold as the budget has moved it."""
        ledger, factor = self._ledgers["alarm"], self.budget.factor(self._rules, count)
        if factor != 1:
            raised["score"] /= factor
            raised["own"] /= factor
            raised = raised[raised["score"] >= self._rules.release]
        was_calm = not ledger.open
        events = ledger.advance(tick, raised, clock)
        self.budget.raised += sum(event["state"] == "open" for event in events)
        # One change may open several incidents, so only the first of those that overlap is spent.
        if was_calm and events:
            self.budget.spend(self._rules, count)
        return events
