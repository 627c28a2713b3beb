"""Decides which incident a newly flagged vertex belongs to."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bytewax_graphcpd.core.arrays import Array, Ints, Mask, groups
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.incidents.departures import FRESH_TICKS, LEAD
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.leaks import Leaks
from bytewax_graphcpd.incidents.rows import entries_among, entries_of
from bytewax_graphcpd.incidents.rules import IncidentRules


class Grouping:
    """Flags that touch, in the graph or at a device, are one incident."""

    def __init__(self, graph: Graph, rules: IncidentRules) -> None:
        self._graph, self._rules = graph, rules

    def newcomers(self, tick: int, raised: Array, incidents: list[Incident]) -> Iterator[tuple[Array, list[Incident]]]:
        """Yield each group of new flags, with the open `incidents` that it joins, the oldest first.

        The caller admits each group before it asks for the next.
        """
        holder = np.full(len(self._graph), -1)
        for number, incident in enumerate(incidents):
            holder[incident.active] = number
        is_new = (holder[raised["vertex"]] < 0) | self._breaks_away(tick, raised, incidents)
        if not len(fresh := raised[(raised["score"] >= 1) & is_new]):
            return
        # Vertices that are raised but not flagged bridge the parts of one change.
        involved = np.union1d(raised["vertex"], np.flatnonzero(holder >= 0))
        clusters = np.full(len(self._graph), -1)
        clusters[involved] = self._clusters(involved, raised, incidents)
        for cluster, which in groups(clusters[fresh["vertex"]]):
            for group in self._parts(fresh[which]):
                touched = [each for each in incidents if (clusters[each.active] == cluster).any()]
                yield group, self._owners(tick, group, raised, incidents, touched)

    def _breaks_away(self, tick: int, raised: Array, incidents: list[Incident]) -> Mask:
        return np.zeros(len(raised), dtype=bool)

    def _parts(self, flags: Array) -> list[Array]:
        return [flags]

    def _owners(
        self, tick: int, group: Array, raised: Array, incidents: list[Incident], touched: list[Incident]
    ) -> list[Incident]:
        # A vertex that left an incident which is still open goes back to it.
        return [
            each
            for each in incidents
            if each in touched
            or np.isin(group["vertex"][group["up"] == each.up], each.members).any()
            or self._share_device(group, each)
        ]

    def _share_device(self, group: Array, incident: Incident) -> bool:
        if (devices := self._rules.devices) is None:
            return False
        return bool(np.isin(devices[group["vertex"]], np.setdiff1d(devices[incident.named], [""])).any())

    def _clusters(self, vertices: Ints, raised: Array, incidents: list[Incident]) -> Ints:
        if not self._rules.local:
            return np.zeros_like(vertices)
        first, second = self._links(vertices, raised, incidents)
        if self._rules.devices is not None:
            rows = np.flatnonzero(self._rules.devices[vertices] != "")
            _, leaders, device = np.unique(self._rules.devices[vertices[rows]], return_index=True, return_inverse=True)
            first, second = np.append(first, rows), np.append(second, rows[leaders][device])
        links = sparse.csr_array((np.ones(len(first)), (first, second)), (len(vertices),) * 2)
        return connected_components(links, False)[1]

    def _links(self, vertices: Ints, raised: Array, incidents: list[Incident]) -> tuple[Ints, Ints]:
        return entries_among(self._graph.weights, vertices)[:2]


class FaultGrouping(Grouping):
    """Faults that touch are one incident only if they began together, as in a power cut."""

    def _parts(self, flags: Array) -> list[Array]:
        return [flags[which] for _, which in groups(flags["onset"])]

    def _owners(
        self, tick: int, group: Array, raised: Array, incidents: list[Incident], touched: list[Incident]
    ) -> list[Incident]:
        onset = int(group["onset"][0])
        together = [each for each in touched if abs(onset - each.onset) <= FRESH_TICKS or each.grown == tick]
        return together or [each for each in incidents if np.isin(group["vertex"], each.members).all()][:1]


class RegionGrouping(Grouping):
    """A finding joins an incident only if the two began together, or if that incident's change explains it."""

    def __init__(self, graph: Graph, rules: IncidentRules, leaks: Leaks) -> None:
        super().__init__(graph, rules)
        self._leaks = leaks

    def _breaks_away(self, tick: int, raised: Array, incidents: list[Incident]) -> Mask:
        """Mark the vertices that an incident holds for its region's sake, and that now have a change of their own."""
        is_own = (raised["diagnosis"] > 0) | ((np.abs(raised["own"]) >= 1) & (raised["scale"] == 0))
        is_held = np.zeros(len(raised), dtype=bool)
        for each in incidents if is_own.any() else ():
            own, is_named = np.isin(raised["vertex"], each.active), np.isin(raised["vertex"], each.named)
            is_sudden = (tick - raised["onset"] <= LEAD) & (raised["vertex"] != each.peak) & (not each.is_plain)
            is_own &= ~own | ((raised["onset"] > each.opened + 2 * FRESH_TICKS) & (is_sudden | ~is_named))
            is_held |= own
        if len(which := np.flatnonzero(is_own & is_held & (raised["diagnosis"] == 0))):
            is_own[which] = self._leaks.have_doubled(tick, raised[which])
        return is_own

    def _parts(self, flags: Array) -> list[Array]:
        parts = [flags[which] for _, which in groups(flags["cause"])]
        return sorted(parts, key=lambda part: -part["score"].max())

    def _owners(
        self, tick: int, group: Array, raised: Array, incidents: list[Incident], touched: list[Incident]
    ) -> list[Incident]:
        top, vertices = group[group["score"].argmax()], group["vertex"]
        kin = raised["vertex"][(raised["cause"] == top["cause"]) & (raised["score"] >= 1)]
        neighbours, together, explaining = entries_of(self._graph.weights, vertices)[1], [], list[Incident]()
        for each in incidents:
            at_device = self._share_device(group, each)
            is_beside = at_device or (each.up == top["up"] and np.isin(each.active, neighbours).any())
            is_young = tick - each.opened <= 2 * FRESH_TICKS and is_beside
            if each in touched and (is_young or each.onset - LEAD <= top["onset"] <= each.opened + LEAD):
                together.append(each)
            elif (
                top["vertex"] in (each.peak, each.responsible.peak)
                or (each.is_plain and top["vertex"] in each.named)
                or (at_device and each.diagnosis == Diagnosis.DEAD)
            ):
                explaining.insert(0, each)
            elif not each.is_plain and (
                not top["diagnosis"] or (top["diagnosis"] == Diagnosis.SLOW and not each.diagnosis)
            ):
                # Plain faults leak nothing, and the slow tests have weighed their own findings against each other.
                is_near = at_device or np.isin(kin, self._leaks.reached(each.responsible.vertices)).any()
                others = each.responsible.vertices
                if is_near and not self._leaks.outweighs(tick, top, others[others != top["vertex"]]):
                    explaining.append(each)
        return together or explaining[:1]

    def _links(self, vertices: Ints, raised: Array, incidents: list[Incident]) -> tuple[Ints, Ints]:
        first, second = super()._links(vertices, raised, incidents)
        # A rise and a fall side by side are two changes: what one does to its neighbours is explained already.
        up = np.zeros(len(self._graph), dtype=bool)
        up[raised["vertex"]] = raised["up"]
        for incident in incidents:
            up[incident.active] = incident.up
        alike, caused = up[vertices[first]] == up[vertices[second]], raised[raised["cause"] > 0]
        _, leaders, cause = np.unique(caused["cause"], return_index=True, return_inverse=True)
        rows = np.searchsorted(vertices, caused["vertex"])
        return np.append(first[alike], rows), np.append(second[alike], rows[leaders][cause])
