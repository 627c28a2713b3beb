"""What an incident's sensors have read since its onset, and what they should have.

While the onset is among the recent ticks, each event studies those afresh. Before it is forgotten, a review keeps
the study's sums, and later reviews add to them. Sensors that join after that get a study of their own.
"""

from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.events import Change, Kind
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.kinds import is_lone, kind_of
from bytewax_graphcpd.incidents.movers import Moves
from bytewax_graphcpd.incidents.recent import Recent, Window

MOST_LISTED = 5
"""An event's evidence has at most this many sensors."""
# A study follows more, since the incident may stop naming some.
_MOST_FOLLOWED = 48


class Finding(NamedTuple):
    """One sensor's means since the onset, in its own units."""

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
    """Whether it is a shift that the last ticks still show."""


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
    through: int
    lasts: bool = False

    def findings(self) -> list[Finding]:
        observed, expected, squares = self.sums[1:] / np.maximum(self.sums[0], 1)
        spread = np.sqrt(squares) * self.noise
        strength = (np.abs(observed - expected) if self.kind == "shift" else spread) / self.noise
        columns = self.followed, observed, expected, spread, self.noise, np.fmax(strength, 0)
        rows = zip(*(column[self.sums[0] > 0].tolist() for column in columns), strict=True)
        return [Finding._make((*row, self.kind, self.lasts)) for row in rows]


class Examiner:
    """Gathers the evidence for incidents of one kind."""

    def __init__(self, recent: Recent, expectation: Expectation, kind: Kind) -> None:
        self._recent, self.expectation = recent, expectation
        self._fault: Change | None = None if kind == "alarm" else kind

    @property
    def default_kind(self) -> Change:
        """The kind of a change of which no reading is known."""
        return self._fault or self.expectation.kind or "shift"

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
        if tick - incident.reviewed >= self._recent.depth // 2:
            studies = self._studies(incident, self._recent.until(tick), tick)
            incident.studies, incident.reviewed = [vars(study) for study in studies], tick

    def findings(self, incident: Incident, tick: int, is_over: bool) -> list[Finding]:
        """Return the incident's strongest sensors, the strongest first."""
        window, named = self._recent.until(tick), set(incident.responsible.vertices.tolist())
        # A fault closes at the first reading that is sound again.
        studies = self._studies(incident, window, tick - bool(is_over and self._fault))
        found = {each.vertex: each for study in studies[::-1] for each in study.findings() if each.vertex in named}
        listed = []
        for each in sorted(found.values(), key=lambda each: (-round(each.strength, 6), each.vertex))[:MOST_LISTED]:
            offset = self.expectation.turns(
                window, each.vertex, each.expected if isnan(each.observed) else each.observed
            )
            listed.append(each._replace(observed=each.observed + offset, expected=each.expected + offset))
        return listed

    def _studies(self, incident: Incident, window: Window, through: int) -> list[_Study]:
        named, studies = incident.responsible.vertices, []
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
        shift = departures.mean_of(scores[rows, leading])
        lasts = kind == "shift" and not has_ended and departures.course_of(scores[rows, leading], shift)[1]
        sums = _sums(seen.observed[rows, order], expected[rows, order], scores[rows, order])
        covered = np.union1d(new, vertices[is_strong])
        return _Study(kind, covered, affected, vertices[order], level[order], noise[order], sums, through, lasts)

    def _study_fault(self, window: Window, new: Ints, named: Ints, start: int, through: int) -> _Study:
        followed = new[:_MOST_FOLLOWED]
        seen = self.expectation.compare(window, named, start).columns(named.searchsorted(followed))
        (level, noise), rows = _before_change(seen, start), slice(start, max(window.row_of(through), start) + 1)
        expected = _mean_or_nan(seen.expected[rows])
        held = departures.median_of(seen.observed[rows]) if self._fault == "stuck" else np.full(len(followed), np.nan)
        squares = np.nan_to_num(departures.in_deviations(held - expected, noise)) ** 2
        sums = np.array([np.ones(len(followed)), held, expected, squares]) * (rows.stop - start)
        return _Study(self.default_kind, new, named, followed, level, noise, sums, through)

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
            return replace(study, sums=study.sums + len(expected) * means, through=through)
        scores, length, lasts = departures.in_deviations(observed - expected, study.noise), len(expected), False
        if study.kind in ("shift", "spike"):
            length, lasts = departures.course_of(scores, departures.in_deviations(means[1] - means[2], study.noise))
        sums = study.sums + _sums(observed[:length], expected[:length], scores[:length])
        # A spike that comes back and stays was the start of a shift.
        return replace(study, kind="shift" if lasts else study.kind, sums=sums, through=through, lasts=lasts)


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
