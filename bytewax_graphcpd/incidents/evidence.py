"""What an incident's sensors have read since its onset, and what they should have.

While the onset is among the recent ticks, each event studies those afresh. Before it is forgotten, a review keeps
the study's sums, and later reviews add to them. Sensors that join after that get a study of their own.
"""

from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.events import Change, Kind
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.faults import Diagnosis
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.kinds import is_gain, is_lone, is_other_unit, kind_of
from bytewax_graphcpd.incidents.movers import Moves
from bytewax_graphcpd.incidents.recent import Recent, Window

MOST_LISTED = 5
"""An event's evidence has at most this many sensors."""
# A study follows more, since the incident may stop naming some.
_MOST_FOLLOWED = 48
# A sensor is away from its forecast from this many deviations.
_AWAY = 3.0
_KIND_OF: dict[int, Change] = {Diagnosis.ERROR_CODE: "error-code", Diagnosis.CADENCE: "cadence", Diagnosis.DEAD: "dead"}


class Finding(NamedTuple):
    """One sensor's means over the span of its change, in its own units."""

    vertex: int
    observed: float
    expected: float
    spread: float
    """The root mean square of observed less expected."""
    noise: float
    """What that usually is."""
    strength: float
    kind: Change
    lasts: bool
    """Whether the last ticks still show it."""
    first: int
    last: int
    """The ticks that the means span."""
    level: float = np.nan
    """The forecast's offset at the first of them."""


@dataclass(frozen=True, eq=False)
class _Study:
    """Sums over the ticks of a change, at its strongest sensors. Its fields are saved in recovery state."""

    kind: Change
    named: Ints
    """The vertices that it speaks for, in order."""
    affected: Ints
    """Those, and any others that changed with them and so cannot say what was to be expected."""
    followed: Ints
    level: Floats
    """The forecast's offset at the onset. What it takes up later is part of the change."""
    noise: Floats
    sums: Floats
    """4 × followed: the count of ticks, and the sums of observed, expected, and squared departure in deviations."""
    first: int
    last: int
    """The ticks that those span."""
    through: int
    later: Floats | float = 0.0
    """The sums from then to `through`, which count if the change comes back."""
    lasts: bool = False

    def course(self, scores: Floats) -> tuple[int, bool]:
        """Return how many of the first rows of `scores` hold its change, and whether the last ones clearly do."""
        observed, expected, squares = self.sums[1:] / np.maximum(self.sums[0], 1)
        shift = departures.in_deviations(observed - expected, self.noise)
        return departures.course_of(
            scores, shift, 1.0 if self.kind in ("shift", "spike") else np.fmax(squares - shift**2, 1)
        )

    def findings(self) -> list[Finding]:
        observed, expected, squares = self.sums[1:] / np.maximum(self.sums[0], 1)
        spread = np.sqrt(squares) * self.noise
        strength = (np.abs(observed - expected) if self.kind in ("shift", "gain") else spread) / self.noise
        columns = self.followed, observed, expected, spread, self.noise, np.fmax(strength, 0), self.level
        rows = zip(*(column[self.sums[0] > 0].tolist() for column in columns), strict=True)
        return [Finding._make((*row, self.kind, self.lasts, self.first, self.last, level)) for *row, level in rows]


class Examiner:
    """Gathers the evidence for incidents of one kind."""

    def __init__(self, recent: Recent, expectation: Expectation, kind: Kind) -> None:
        self._recent, self.expectation = recent, expectation
        self._fault: Change | None = None if kind == "alarm" else kind

    def kind_of(self, incident: Incident, top: Finding | None) -> Change:
        """Return an incident's kind, given the first of its findings."""
        kind = top.kind if top else self._fault or self.expectation.kind or "shift"
        return kind if kind == "unit" else _KIND_OF.get(incident.diagnosis, kind)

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
        if departures.median_of(scores * (1 if is_up else -1))[0] >= _AWAY:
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
                found = Moves(self.expectation, window, size, start, len(flagged.vertices)).movers(flagged)
            if found:
                incident.movers = None if found is flagged else list(found)

    def review(self, incident: Incident, tick: int) -> None:
        """Keep what an open incident will need of the ticks that are soon forgotten."""
        if incident.reviewed is None:
            incident.reviewed = tick
        if incident.diagnosis != Diagnosis.SLOW and tick - incident.reviewed >= self._recent.depth // 2:
            studies = self._studies(incident, self._recent.until(tick), tick)
            incident.studies, incident.reviewed = [vars(study) for study in studies], tick

    def note_slow(self, incident: Incident) -> None:
        """Keep in an incident what the slow tests now say of its vertices."""
        if self._recent.slow_changes and not self._fault:
            now = {each.vertex: each for each in self._recent.slow_changes.values() if each.vertex in incident.active}
            incident.slow = list(({each[0]: each for each in incident.slow} | now).values())

    def findings(self, incident: Incident, tick: int) -> list[Finding]:
        """Return the incident's strongest sensors, the strongest first."""
        window, named = self._recent.until(tick), set(incident.responsible.vertices.tolist())
        studies = [] if incident.diagnosis == Diagnosis.SLOW else self._studies(incident, window, tick)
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

    def _studies(self, incident: Incident, window: Window, through: int) -> list[_Study]:
        named, studies = incident.responsible.vertices, []
        if self._fault:
            # A fault's evidence stops where its sensor is sound again.
            through = incident.ended
        new = named if window.fields else named[:0]
        # Readings can be as large as a float allows. A mean that overflows is reported as unknown.
        with np.errstate(over="ignore", invalid="ignore"):
            for study in (_Study(**saved) for saved in incident.studies):
                if np.isin(study.followed, new).any():
                    studies.append(self._continued(study, window, through))
                    new = np.setdiff1d(new, study.named, assume_unique=True)
            if len(new):
                reviewed = incident.reviewed if incident.studies else None
                start = window.row_of(incident.onset if reviewed is None else reviewed)
                if self._fault:
                    studies.append(self._study_fault(window, new, named, start, through))
                else:
                    incident.affected = self.expectation.affected(window, named, incident.affected, start)
                    studies.append(self._study_change(window, new, named, incident.affected, start, through))
        return studies

    def _study_change(self, window: Window, new: Ints, named: Ints, affected: Ints, start: int, through: int) -> _Study:
        # Those that are not named yet may be later, when what was usual for them has been forgotten.
        others = np.setdiff1d(affected, named, assume_unique=True)
        vertices = np.concatenate([new, others])
        seen = self.expectation.compare(window, affected, start).columns(affected.searchsorted(vertices))
        level, noise = _before_change(seen, start)
        expected = seen.expected - seen.offset + level
        scores = departures.in_deviations(seen.observed - expected, noise)
        start = _first_row(scores, start)
        sizes = np.sqrt(departures.mean_of(scores[start:] ** 2))
        order = np.lexsort((-sizes.round(6), np.arange(len(sizes)) >= len(new)))[:_MOST_FOLLOWED]
        is_strong = sizes >= departures.ALIKE * sizes[order[0]]
        leading, order = order[is_strong[order] & (order < len(new))], order[is_strong[order] | (order < len(new))]
        rows = slice(start, start + departures.likeliest_length(scores[start:, leading]))
        has_ended = rows.stop < len(scores)
        voters = leading[:MOST_LISTED]
        moves = departures.in_deviations(expected - departures.mean_of(expected), noise)
        kind = self.expectation.kind or kind_of(scores[:, voters], moves[:, voters], rows)
        top = voters[0]
        kind = self._in_proportion(vertices[top], seen.observed[rows, top], expected[rows, top]) or kind
        sums = _sums(seen.observed[rows, order], expected[rows, order], scores[rows, order])
        covered = np.union1d(new, vertices[is_strong])
        span = int(window.ticks[start]), int(window.ticks[rows.stop - 1]), through
        later = _sums(seen.observed[rows.stop :, order], expected[rows.stop :, order], scores[rows.stop :, order])
        study = _Study(kind, covered, affected, vertices[order], level[order], noise[order], sums, *span, later)
        return replace(study, lasts=not has_ended and kind != "spike" and study.course(scores[rows, order])[1])

    def _study_fault(self, window: Window, new: Ints, named: Ints, start: int, through: int) -> _Study:
        followed = new[:_MOST_FOLLOWED]
        seen = self.expectation.compare(window, named, start).columns(named.searchsorted(followed))
        (level, noise), rows = _before_change(seen, start), slice(start, max(window.row_of(through), start) + 1)
        expected = _mean_or_nan(seen.expected[rows])
        held = departures.median_of(seen.observed[rows]) if self._fault == "stuck" else np.full(len(followed), np.nan)
        squares = np.nan_to_num(departures.in_deviations(held - expected, noise)) ** 2
        sums = np.array([np.ones(len(followed)), held, expected, squares]) * (rows.stop - start)
        span = int(window.ticks[start]), int(window.ticks[rows.stop - 1]), through
        return _Study(self._fault or "shift", new, named, followed, level, noise, sums, *span)

    def _continued(self, study: _Study, window: Window, through: int) -> _Study:
        """Return a study with the ticks since its last added, as far as the change lasted."""
        rows = slice(*window.ticks.searchsorted([study.through, through], side="right"))
        if rows.start >= rows.stop:
            return study
        seen = self.expectation.compare(window, study.affected, rows.start)
        seen = seen.columns(study.affected.searchsorted(study.followed))
        study = replace(study, level=np.where(np.isnan(study.level), seen.offset[rows.start], study.level))
        observed, expected = seen.observed[rows], (seen.expected - seen.offset + study.level)[rows]
        means = study.sums / np.maximum(study.sums[0], 1)
        if self._fault:
            means[2] = np.where(np.isnan(later := _mean_or_nan(expected)), means[2], later)
            return replace(study, sums=study.sums + len(expected) * means, last=through, through=through)
        scores = departures.in_deviations(observed - expected, study.noise)
        length, lasts = study.course(scores)
        # A change that had ended has come back only if that is clear.
        length *= study.last >= study.through or study.course(scores[:length])[1]
        sums, later = (
            _sums(observed[some], expected[some], scores[some]) for some in (slice(length), slice(length, None))
        )
        if not length:
            return replace(study, later=study.later + later, through=through, lasts=False)
        # A spike that comes back and stays was the start of a shift, and one that only comes back is noise.
        kind: Change = study.kind if study.kind != "spike" else "shift" if lasts else "noise"
        if kind in ("shift", "relation"):
            kind = self._in_proportion(study.followed[0], observed[:length, 0], expected[:length, 0]) or kind
        sums, last = study.sums + study.later + sums, int(window.ticks[rows][length - 1])
        return replace(study, kind=kind, sums=sums, last=last, through=through, later=later, lasts=lasts)

    def _in_proportion(self, vertex: int, observed: Floats, expected: Floats) -> Change | None:
        """Return the kind of a change that is a factor, where the detector and the sensor can have one."""
        if self.expectation.kind or self.expectation.is_angle(int(vertex)):
            return None
        return (
            "unit" if is_other_unit(observed, expected) else "gain" if is_gain(observed - expected, expected) else None
        )


def _before_change(seen: Comparison, start: int) -> tuple[Floats, Floats]:
    """Return the forecast's offset and its spread up to the row `start`, which the change has not yet moved."""
    spread = _mean_or_nan(seen.spread[max(start - departures.LEAD, 0) : start + 1])
    spread = np.where(np.isnan(spread), _mean_or_nan(seen.spread), spread)
    known = np.flatnonzero(~np.isnan(seen.expected[start:]).all(axis=1))
    return seen.offset[start + known[0] if len(known) else start], np.where(spread > 0, spread, 1)


def _mean_or_nan(values: Floats) -> Floats:
    return np.where(np.isnan(values).all(axis=0), np.nan, departures.mean_of(values))


def _sums(observed: Floats, expected: Floats, scores: Floats) -> Floats:
    return np.where(np.isnan(scores), 0, [np.ones_like(scores), observed, expected, scores**2]).sum(axis=1)


def _first_row(scores: Floats, start: int) -> int:
    """Return the row from which to average: `start`, unless the readings clearly say otherwise."""
    if not len(heard := np.flatnonzero(~np.isnan(scores).all(axis=1))):
        return start
    if heard[-1] < start:
        # A slow sensor's last reading stands until its next.
        return int(heard[-1])
    # A detector that smooths may raise its score only after a spike is over.
    lead = max(start - departures.LEAD, 0)
    squares = np.nansum(scores[lead:] ** 2 - 1, axis=1)
    top = int(squares.argmax())
    if lead + top < start and is_lone(squares, scores.shape[1]):
        return lead + top
    # A sum that was raised by chance puts the onset too early.
    return len(scores) - departures.likeliest_length(scores[start:][::-1])
