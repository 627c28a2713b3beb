"""Turns the flags of the whole graph, tick after tick, into events."""

from typing import Any

import numpy as np

from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.incidents.flags import KINDS, Flags
from bytewax_graphcpd.incidents.ledger import Ledger
from bytewax_graphcpd.incidents.rules import IncidentRules


class IncidentTracker:
    """Alarms, silent sensors and stuck ones each have a ledger of their own."""

    def __init__(self, graph: Graph, rules: IncidentRules, job: str, saved: dict[str, Any] | None = None) -> None:
        self._scored: dict[str, float] = {}
        faults = IncidentRules(rules.detector, release=1, hold=1)
        self._ledgers = {
            kind: Ledger(graph, rules if kind == "alarm" else faults, kind, job, (saved or {}).get(kind))
            for kind in KINDS
        }

    def state(self) -> dict[str, Any]:
        """What to pass as `saved` to go on from here."""
        return {kind: ledger.state() for kind, ledger in self._ledgers.items()}

    def follow(self, graph: Graph, rules: IncidentRules) -> None:
        """Go on with a live graph as it now is."""
        for ledger in self._ledgers.values():
            ledger.follow(graph, rules)

    @property
    def gauges(self) -> dict[str, float]:
        """How many alarms are open, how many sensors are at fault, and the time at which the last tick ended."""
        alarms, *faults = self._ledgers.items()
        counts = {f"{kind}_vertices": sum(len(incident.active) for incident in ledger.open) for kind, ledger in faults}
        return {"open_incidents": len(alarms[1].open), **counts, **self._scored}

    def push(self, flags: Flags) -> list[Event]:
        """The events of the next ticks."""
        self._scored = {"scored": flags.clock.start_of(int(flags.ticks[-1]) + 1)}
        events: list[tuple[int, Event]] = []
        for number, ledger in enumerate(self._ledgers.values()):
            raised = flags.raised.compress(flags.raised["kind"] == number)
            ticks = np.ascontiguousarray(raised["tick"])
            flagged_ticks = set(ticks[(raised["score"] >= 1) & ~raised["echo"]].tolist())
            for tick in flags.ticks.tolist() if flagged_ticks or ledger.open else ():
                if ledger.open or tick in flagged_ticks:
                    now = raised[slice(*np.searchsorted(ticks, [tick, tick + 1]))]
                    events += [(tick, event) for event in ledger.advance(tick, now, flags.clock)]
        return [event for _, event in sorted(events, key=lambda timed: timed[0])]
