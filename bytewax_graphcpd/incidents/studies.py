"""Sums of what an incident's sensors have read since its onset, and of what they should have.

While the onset is among the recent ticks, each event studies those afresh. Before it is forgotten, a review keeps
the study's sums, and later reviews add to them. Sensors that join after that get a study of their own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents import departures
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.expectation import Comparison, Expectation
from bytewax_graphcpd.incidents.incident import Incident
from bytewax_graphcpd.incidents.kinds import is_gain, is_lone, is_other_unit, kind_of
from bytewax_graphcpd.incidents.recent import Window

MOST_LISTED = 5
"""An event's evidence has at most this many sensors."""
# A study follows more, since the incident may stop naming some.
_MOST_FOLLOWED = 48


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
class Study:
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


@dataclass(frozen=True)
class Studies:
    """Makes the studies of incidents of one type."""

    expectation: Expectation
    fault: Change | None
    """That type, unless it is "alarm"."""

    def of(self, incident: Incident, window: Window, through: int) -> list[Study]:
        """Return an incident's studies, brought up to the tick `through`."""
        named, studies = incident.responsible.vertices, []
        if self.fault:
            # A fault's evidence stops where its sensor is sound again.
            through = incident.ended
        new = named if window.fields else named[:0]
        # Readings can be as large as a float allows. A mean that overflows is reported as unknown.
        with np.errstate(over="ignore", invalid="ignore"):
            for study in (Study(**saved) for saved in incident.studies):
                if np.isin(study.followed, new).any():
                    studies.append(self._continued(study, window, through))
                    new = np.setdiff1d(new, study.named, assume_unique=True)
            if len(new):
                reviewed = incident.reviewed if incident.studies else None
                start = window.row_of(incident.onset if reviewed is None else reviewed)
                if self.fault:
                    studies.append(self._study_fault(window, new, named, start, through))
                else:
                    incident.affected = self.expectation.affected(window, named, incident.affected, start)
                    studies.append(self._study_change(window, new, named, incident.affected, start, through))
        return studies

    def _study_change(self, window: Window, new: Ints, named: Ints, affected: Ints, start: int, through: int) -> Study:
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
        study = Study(kind, covered, affected, vertices[order], level[order], noise[order], sums, *span, later)
        return replace(study, lasts=not has_ended and kind != "spike" and study.course(scores[rows, order])[1])

    def _study_fault(self, window: Window, new: Ints, named: Ints, start: int, through: int) -> Study:
        followed = new[:_MOST_FOLLOWED]
        seen = self.expectation.compare(window, named, start).columns(named.searchsorted(followed))
        (level, noise), rows = _before_change(seen, start), slice(start, max(window.row_of(through), start) + 1)
        expected = _mean_or_nan(seen.expected[rows])
        held = departures.median_of(seen.observed[rows]) if self.fault == "stuck" else np.full(len(followed), np.nan)
        squares = np.nan_to_num(departures.in_deviations(held - expected, noise)) ** 2
        sums = np.array([np.ones(len(followed)), held, expected, squares]) * (rows.stop - start)
        span = int(window.ticks[start]), int(window.ticks[rows.stop - 1]), through
        return Study(self.fault or "shift", new, named, followed, level, noise, sums, *span)

    def _continued(self, study: Study, window: Window, through: int) -> Study:
        """Return a study with the ticks since its last added, as far as the change lasted."""
        rows = slice(*window.ticks.searchsorted([study.through, through], side="right"))
        if rows.start >= rows.stop:
            return study
        seen = self.expectation.compare(window, study.affected, rows.start)
        seen = seen.columns(study.affected.searchsorted(study.followed))
        study = replace(study, level=np.where(np.isnan(study.level), seen.offset[rows.start], study.level))
        observed, expected = seen.observed[rows], (seen.expected - seen.offset + study.level)[rows]
        means = study.sums / np.maximum(study.sums[0], 1)
        if self.fault:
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
