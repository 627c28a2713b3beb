"""What events say of an incident's sensors, and whether those are still away from their forecasts."""

from math import isnan

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.events import Change, Kind
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.faults import REPORTED_AS, Diagnosis
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.movers import Moves
from bytewax_graphcpd.incidents.recent import Recent
from bytewax_graphcpd.incidents.studies import MOST_LISTED, Finding, Studies


class Examiner:
    """Gathers the evidence for incidents of one kind."""

    def __init__(self, recent: Recent, expectation: Expectation, kind: Kind) -> None:
        self._recent, self.expectation = recent, expectation
        self._fault: Change | None = None if kind == "alarm" else kind
        self._studies = Studies(expectation, self._fault)

    def kind_of(self, incident: Incident, top: Finding | None) -> Change:
        """Return an incident's kind, given the first of its findings."""
        kind = top.kind if top else self._fault or self.expectation.kind or "shift"
        return kind if kind == "unit" else REPORTED_AS[Diagnosis(incident.diagnosis)][1] or kind

    def size_at(self, tick: int, vertices: Ints) -> float:
        """Return how many deviations the furthest of these is from its forecast."""
        return float(np.fmax.reduce(np.abs(self._latest(tick, vertices[: departures.MOST_STUDIED])[-1]), initial=0))

    def is_away(self, incident: Incident, tick: int) -> bool:
        """Say whether an incident's peak is still far from its forecast, though no test flags it any longer.

        A wrong gain is so until the sensor has been loaded enough to show otherwise.
        """
        _, peak, is_up = incident.responsible
        scores = self._latest(tick, np.array([peak]))
        if incident.is_plain or np.isnan(scores).all():
            return False
        if departures.median_of(scores * (1 if is_up else -1))[0] >= departures.BEYOND_CHANCE:
            return True
        top = next(iter(self.findings(incident, tick)), None) if incident.score >= departures.CLEAR else None
        if not (top and top.kind == "gain" and top.expected):
            return False
        window, vertex = self._recent.until(tick, departures.FRESH_TICKS), np.array([top.vertex])
        shown = (top.observed / top.expected - 1) * window.read("expected", vertex) / window.read("spread", vertex)
        return bool(np.nansum(shown * (shown / 2 - self._latest(tick, vertex))) < 2 * departures.DECISIVE)

    def goes_on(self, top: Finding, tick: int) -> bool:
        """Say whether a change is still there, by the forecast as it was before."""
        window, vertex = self._recent.until(tick, departures.FRESH_TICKS), np.array([top.vertex])
        observed, expected, offset = (window.read(name, vertex) for name in ("observed", "expected", "offset"))
        with np.errstate(all="ignore"):
            sizes = np.abs(observed - expected + np.nan_to_num(offset) - top.level) / top.noise
        # A shift may be too faint to show in a few readings.
        return (top.lasts and (top.kind in ("shift", "gain", "drift") or self.expectation.kind is not None)) or bool(
            departures.median_of(sizes)[0] >= departures.CLEAR
        )

    def is_confirmed(self, tick: int, vertices: Ints) -> Mask:
        """Mark those whose last two readings are both off their forecasts, to the same side."""
        scores = self._latest(tick, vertices)[-2:]
        return (scores.min(axis=0) >= departures.CLEAR) | (scores.max(axis=0) <= -departures.CLEAR)

    def _latest(self, tick: int, vertices: Ints) -> Floats:
        window = self._recent.until(tick, departures.FRESH_TICKS)
        observed, expected, spread = (window.read(name, vertices) for name in ("observed", "expected", "spread"))
        with np.errstate(all="ignore"):
            return departures.in_deviations(observed - expected, spread)

    def locate(self, incident: Incident, tick: int, size: int) -> None:
        """Note which sensors have moved, if the flags may be on their peers and the onset is still remembered."""
        window, flagged = self._recent.until(tick), incident.flagged
        if self._fault or not self.expectation.is_uniform or len(self.expectation.with_peers(flagged.vertices)) == 1:
            return
        if (start := window.row_of(incident.onset)) > departures.LEAD:
            with np.errstate(over="ignore", invalid="ignore"):
                # Where most of the network is named, what it has done may be the change itself.
                ways = (False, True) if len(flagged.vertices) > size / 2 else (True,)
                answers = (Moves(self.expectation, window, size, start, each).movers(flagged) for each in ways)
                found = next(filter(None, answers), None)
            if found:
                incident.movers = None if found is flagged else list(found)

    def review(self, incident: Incident, tick: int) -> None:
        """Keep what an open incident will need of the ticks that are soon forgotten."""
        if incident.reviewed is None:
            incident.reviewed = tick
        if incident.diagnosis != Diagnosis.SLOW and tick - incident.reviewed >= self._recent.depth // 2:
            studies = self._studies.of(incident, self._recent.until(tick), tick)
            incident.studies, incident.reviewed = [vars(study) for study in studies], tick

    def levels(self, incident: Incident, tick: int) -> dict[int, float]:
        """Return the forecast's offset before a sudden change, at each vertex for which that is known."""
        studies = (
            [] if incident.diagnosis == Diagnosis.SLOW else self._studies.of(incident, self._recent.until(tick), tick)
        )
        return {each.vertex: each.level for study in studies[::-1] for each in study.findings()}

    def note_slow(self, incident: Incident) -> None:
        """Keep in an incident what the slow tests now say of its vertices."""
        if self._recent.slow_changes and not self._fault:
            now = {each.vertex: each for each in self._recent.slow_changes.values() if each.vertex in incident.active}
            incident.slow = list(({each[0]: each for each in incident.slow} | now).values())

    def findings(self, incident: Incident, tick: int) -> list[Finding]:
        """Return the incident's strongest sensors, the strongest first."""
        window, named = self._recent.until(tick), set(incident.responsible.vertices.tolist())
        studies = [] if incident.diagnosis == Diagnosis.SLOW else self._studies.of(incident, window, tick)
        found = {each.vertex: each for study in studies[::-1] for each in study.findings() if each.vertex in named}
        for slow in (each for each in incident.slow_changes if each.vertex in named):
            # The forecast's level has followed a drift, so only the slow test knows its size.
            if slow.vertex not in found or slow.kind == "drift":
                gap, means = abs(slow.observed - slow.expected), (slow.vertex, slow.observed, slow.expected)
                found[slow.vertex] = Finding(
                    *means, gap, slow.noise, gap / slow.noise, slow.kind, slow.lasts, slow.first, slow.last
                )
        listed = []
        for each in sorted(found.values(), key=lambda each: (-round(each.strength, 6), each.vertex))[:MOST_LISTED]:
            offset = self.expectation.turns(
                window, each.vertex, each.expected if isnan(each.observed) else each.observed
            )
            listed.append(each._replace(observed=each.observed + offset, expected=each.expected + offset))
        return listed
