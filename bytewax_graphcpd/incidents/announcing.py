"""Makes the events of an incident."""

from typing import Literal

from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.events import SCHEMA, Ending, Event, Kind
from bytewax_graphcpd.incidents.evidence import Examiner
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.ranking import listed
from bytewax_graphcpd.incidents.rules import IncidentRules
from bytewax_graphcpd.incidents.sensor_rules import RuleTable
from bytewax_graphcpd.incidents.wording import evidence_of, position_of, summary_of


class Announcer:
    """For incidents of one type, on the graph as it now is. Positions are those of the `first` one."""

    def __init__(
        self, graph: Graph, first: Graph, rules: IncidentRules, kind: Kind, examiner: Examiner, table: RuleTable | None
    ) -> None:
        self._table = table
        self._graph, self._first, self._rules, self._kind, self._examiner = graph, first, rules, kind, examiner

    def locate(self, incident: Incident, tick: int) -> None:
        """Bring up to date which sensors an incident holds responsible."""
        if self._rules.regions and not incident.diagnosis:
            self._examiner.locate(incident, tick, len(self._graph))

    def event(
        self,
        incident: Incident,
        state: Literal["open", "update", "close"],
        tick: int,
        clock: Clock,
        merged_into: Incident | None = None,
        reason: Ending | None = None,
    ) -> Event:
        """Return an event, and note in the incident what has been said of it. A close may be given its `reason`."""
        rules, examiner, names = self._rules, self._examiner, self._graph.vertices
        self.locate(incident, tick)
        findings, (named, peak, is_up) = examiner.findings(incident, tick), incident.responsible
        top = next(iter(findings), None)
        if state != "close":
            stated = self._table.severity(named) if self._table else None
            incident.critical, incident.only_warns = incident.critical or stated == "critical", stated == "warning"
            incident.weigh(top.strength if top and self._kind == "alarm" else 0, len(names))
            incident.note_report()
        event = Event(
            schema=SCHEMA,
            id=digest(incident.name, state, tick),
            type=self._kind,
            incident=incident.name,
            state=state,
            detector=rules.detector,
            time=clock.time_of(tick),
            onset=clock.time_of(incident.onset),
            vertices=listed([names[vertex] for vertex in named], incident.strength_of(named)),
            peak=names[peak],
            score=round(incident.score, 4),
            direction=None if self._kind != "alarm" else "up" if is_up else "down",
            summary="",
            kind=examiner.kind_of(incident, top),
            evidence=[evidence_of(names[each.vertex], each.observed, each.expected, each.noise) for each in findings],
            severity="critical" if incident.reported_critical else "warning",
        )
        if state == "close":
            is_accepted = top and not incident.is_plain and examiner.goes_on(top, tick)
            event["reason"] = reason or ("merged" if merged_into else "accepted" if is_accepted else "recovered")
        if self._table:
            event.update(self._table.routing(named, peak))  # type: ignore[typeddict-item]
        if rules.devices is not None:
            event["devices"] = sorted(set(rules.devices[named].tolist()) - {""})
        if position := position_of(self._first, peak):
            event["position"] = position
        if merged_into:
            event["merged_into"] = merged_into.name
        if rules.partners is not None:
            event["edges"] = sorted(sorted(names[end] for end in edge) for edge in incident.edges)
        event["summary"] = summary_of(event, top, examiner.expectation, clock, tick, incident.code)
        return event
