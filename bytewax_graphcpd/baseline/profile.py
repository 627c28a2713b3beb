"""Each sensor's shape over the main cycle, such as a day, learned anew as each cycle ends.

Three layers each keep a mean of past cycles: of all, of working days or days off, and of each weekday. Each layer
corrects the one before, in each octave of harmonics, only as far as that has helped to predict cycles it had not seen.
So a shape that is not there is not invented, and one that appears later is taken up. This is exponential smoothing of
several seasons (Gould et al. 2008), with its corrections shrunk.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import fft

from bytewax_graphcpd.baseline.calendar import WEEK_DAYS, Calendar, Places
from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Array, Floats, Ints, Learned, Mask
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.learner import Learner
from bytewax_graphcpd.steps.parts import filed_under, rows

# A point for each quarter of an hour. Between points the shape is a straight line.
_MOST_POINTS = 96
# How many cycles each layer remembers: about two, two to four, and five weeks.
_MEMORIES = np.array([14, 8, 5])
# The cycles over which a layer's usefulness and the usual error are judged.
_JUDGED_OVER = 28
# A cycle whose error is an outlier may hold an incident, and teaches nothing unless it recurs weekly. Then its error
# has this weight in the usual one, so that a new shape is soon no longer unusual.
_RELEARN = 0.5
# The stored means are that of all cycles, those of working days and days off, and then each weekday's.
_FIRST_WEEKDAY = 1 + 2


def _means_for(places: Places) -> Ints:
    """Return layers × ticks: which of the stored means each layer uses."""
    return np.stack([np.zeros_like(places.weekday), 1 + places.day_off, _FIRST_WEEKDAY + places.weekday])


@cache
def _octaves(harmonics: int) -> Ints:
    """Return the octave of each harmonic. The cycle's mean is alone in the first, and the fundamental in the next."""
    return np.frexp(np.arange(harmonics))[1].astype(np.int64)


def _by_octave(first: Array, second: Array) -> Floats:
    """Multiply two spectra, of harmonics × vertices in their last axes, and sum the products within each octave."""
    starts = [0, *(2**octave for octave in range((first.shape[-2] - 1).bit_length()))]
    return np.add.reduceat((first * second.conj()).real, starts, axis=-2)


def _trust(agreement: Floats, size: Floats, error: Floats) -> Floats:
    """Return the weight of a correction in each octave: its least-squares weight, less one standard error."""
    return np.clip((agreement - np.sqrt(size * error)) / np.maximum(size, NEGLIGIBLE**2), 0, 1)


def _mean_error(error: Array) -> Floats:
    """Return the mean square of a spectrum in each octave."""
    return _by_octave(error, error) / np.bincount(_octaves(error.shape[-2]))[:, None]


def points_of(calendar: Calendar) -> int:
    """Return how many points describe a cycle."""
    return int(min(calendar.period, _MOST_POINTS))


def _between_points(curve: Floats, phase: Floats, calendar: Calendar) -> Floats:
    """Read a curve of points × vertices at each phase."""
    if len(curve) == calendar.period:
        return curve[(phase * len(curve)).astype(int)]
    before, share = np.divmod(phase * len(curve) - 0.5, 1)
    before = before.astype(int)
    return curve[before] * (1 - share[:, None]) + curve[(before + 1) % len(curve)] * share[:, None]


@dataclass(frozen=True, eq=False)
class Profile(Learner):
    """Adds each vertex's shape to the forecast, and takes it out of the signal. The level is left in."""

    means: Array = rows(learned=True)
    """Spectra: of all cycles, of working days and days off, and of each weekday."""
    seen: Floats = rows(learned=True)
    evidence: Floats = rows(learned=True)
    error: Floats = rows(learned=True)
    levels: Floats = rows(learned=True)
    unusual: Array = rows(learned=True)
    """For each weekday, whether the last was unusual: -1 if it was far too low, 1 if otherwise so, and else 0."""
    calendar: Calendar = Calendar(1)  # noqa: RUF009

    @classmethod
    def fitted(cls, history: Block, calendar: Calendar, learns: bool) -> tuple[Self, Floats]:
        """Return the profile after a history, and at each tick a shape that had not seen its cycle.

        The first cycles are fitted at once, each left out in turn. If it `learns`, it then runs over the rest.
        """
        starts = np.unique(calendar.locate(history.ticks, history.clock).cycle, return_index=True)[1]
        cut = starts[_JUDGED_OVER] if learns and len(starts) > _JUDGED_OVER else len(history.ticks)
        first = history.rows(slice(cut))
        known, shapes = _fit_at_once(first.values, calendar.locate(first.ticks, first.clock), calendar)
        profile = cls(**known, calendar=calendar, learns=True)
        state, parts = profile.start(shapes.shape[1]), [shapes]
        parts += [profile.update(state, piece).fields["forecast"] for piece in history.rows(slice(cut, None)).pieces()]
        return replace(profile, **filed_under(profile.name, profile.knowledge(state))), np.vstack(parts)

    def start(self, width: int) -> State:
        day = {name: np.zeros((points_of(self.calendar), width)) for name in ("curve", "errors", "counts")}
        return super().start(width) | day | {"rows": np.zeros(len(_MEMORIES), np.int64)}

    def periods(self, block: Block) -> Ints:
        return self.calendar.locate(block.ticks, block.clock).cycle

    def begin(self, state: State, block: Block) -> None:
        state["rows"] = _means_for(self.calendar.locate(block.ticks[:1], block.clock))[:, 0]
        state["curve"] = fft.irfft(self._predictions(state)[0][-1], len(state["curve"]), axis=0, norm="forward")
        state["errors"][:] = state["counts"][:] = 0

    def forget(self, state: State, which: Mask) -> None:
        state["errors"][:, which] = state["counts"][:, which] = 0

    def apply(self, state: State, block: Block) -> Block:
        phase = self.calendar.locate(block.ticks, block.clock).phase
        shape = _between_points(state["curve"], phase, self.calendar)
        values = block.values - shape
        if self.learns:
            _add_by_point(state["errors"], state["counts"], phase, values, ~np.isnan(values))
        return block.having(value=values, forecast=block.fields.get("forecast", 0) + shape)

    @staticmethod
    def _predictions(state: State) -> tuple[Array, Array]:
        """Return the spectrum that is predicted before and after each layer, and each layer's correction."""
        means, seen = state["means"][state["rows"]], state["seen"][state["rows"], None] > 0
        trust = _trust(state["evidence"][:, 0], state["evidence"][:, 1], state["error"])[:, _octaves(means.shape[1])]
        predictions, corrections = np.zeros((len(means) + 1, *means.shape[1:]), complex), np.empty(means.shape, complex)
        for layer in range(len(means)):
            corrections[layer] = (means[layer] - predictions[layer]) * seen[layer]
            predictions[layer + 1] = predictions[layer] + trust[layer] * corrections[layer]
        return predictions, corrections

    def learn(self, state: State) -> None:
        errors, heard = _filled(state["errors"], state["counts"])
        predictions, corrections = self._predictions(state)
        actual = predictions[-1] + fft.rfft(errors, axis=0, norm="forward")
        level, weekday = np.median(state["levels"], axis=0), state["rows"][-1] - _FIRST_WEEKDAY
        state["levels"] = np.vstack([state["levels"][1:], np.where(heard, actual[0].real, level)])
        actual[0] -= level

        error, bound = _mean_error(actual - predictions[-1]), OUTLIER**2 * state["error"]
        unusual = (error > bound).any(axis=0) & (state["seen"][0] > 0)
        # The days after a shift has ended are as unusual as its first were, but to the other side.
        side = unusual * np.where((error[0] > bound[0]) & (actual[0].real < predictions[-1, 0].real), -1, 1)
        teaches = heard & (~unusual | (side == state["unusual"][weekday]))
        state["unusual"] = state["unusual"].astype(np.int8)  # Models and state of format 2 have a mask.
        state["unusual"][weekday] = side * heard
        share = np.sqrt(np.minimum(bound / np.maximum(error, NEGLIGIBLE**2), 1))[_octaves(len(actual))]
        actual = predictions[-1] + (actual - predictions[-1]) * np.where(state["seen"][0] > 0, share, 1)
        error = np.where(state["seen"][0] > 0, np.minimum(error, bound), error)
        rate = np.where(teaches & unusual, _RELEARN, heard / np.where(state["seen"][0] > 0, _JUDGED_OVER, 1))
        state["error"] += rate * (error - state["error"])
        rows, news = state["rows"], np.stack([actual - predictions[:-1], corrections], axis=1)
        state["evidence"] += teaches * (_by_octave(corrections[:, None], news) - state["evidence"] / _JUDGED_OVER)
        state["seen"][rows] = seen = np.minimum(state["seen"][rows] + teaches, _MEMORIES[:, None])
        state["means"][rows] += (actual - state["means"][rows]) * (teaches / np.maximum(seen, 1))[:, None]


def _add_by_point(sums: Floats, counts: Floats, phase: Floats, values: Floats, present: Mask) -> None:
    points = (phase * len(sums)).astype(int)
    values = np.where(present, values, 0)
    if len(set(points.tolist())) == len(points):
        sums[points] += values
        counts[points] += present
        return
    for point, row, heard in zip(points.tolist(), values, present, strict=True):
        sums[point] += row
        counts[point] += heard


def _filled(sums: Floats, counts: Floats) -> tuple[Floats, Array]:
    """Return the mean at each point, or the whole cycle's at one with no reading, and whether most points had one."""
    whole = sums.sum(axis=-2, keepdims=True) / np.maximum(counts.sum(axis=-2, keepdims=True), 1)
    return np.where(counts > 0, sums / np.maximum(counts, 1), whole), (counts > 0).sum(axis=-2) > (counts == 0).sum(
        axis=-2
    )


def _fit_at_once(values: Floats, places: Places, calendar: Calendar) -> tuple[Learned, Floats]:
    from scipy import ndimage  # Slow to import.

    _, starts, cycles = np.unique(places.cycle, return_index=True, return_inverse=True)
    sums, counts = np.zeros((2, len(starts), points_of(calendar), values.shape[1]))
    for cycle in range(len(starts)):
        own = values[cycles == cycle]
        _add_by_point(sums[cycle], counts[cycle], places.phase[cycles == cycle], own, ~np.isnan(own))
    usual = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    departures, heard = _filled(sums - usual * counts, counts)
    spectra = fft.rfft(usual + departures, axis=1, norm="forward")
    levels = ndimage.median_filter(spectra[:, 0].real, (WEEK_DAYS, 1), mode="mirror")
    recent = spectra[-WEEK_DAYS:, 0].real[np.arange(-WEEK_DAYS, 0) % min(len(starts), WEEK_DAYS)]
    spectra[:, 0] -= levels

    rows, weights, octaves = _means_for(places)[:, starts], heard[:, None], _octaves(spectra.shape[1])
    totals = np.zeros((_FIRST_WEEKDAY + WEEK_DAYS, *spectra.shape[1:]), complex)
    seen = np.zeros((len(totals), 1, values.shape[1]))
    for layer in rows:
        np.add.at(totals, layer, spectra * weights)
        np.add.at(seen, layer, weights)
    error = np.zeros((octaves[-1] + 1, values.shape[1]))
    # Trust depends on the error that it leaves, so the first round only measures that.
    for _ in range(2):
        predicted, evidence = np.zeros_like(spectra), []
        for layer in rows:
            others = seen[layer] - weights
            correction = ((totals[layer] - spectra * weights) / np.maximum(others, 1) - predicted) * (others > 0)
            evidence.append(
                [_by_octave(correction * weights, x).sum(axis=0) for x in (spectra - predicted, correction)]
            )
            predicted += _trust(evidence[-1][0], evidence[-1][1], error)[octaves] * correction
        error = _mean_error((spectra - predicted) * weights).sum(axis=0) / np.maximum(heard.sum(axis=0), 1)

    curves, shapes = fft.irfft(predicted, sums.shape[1], axis=1, norm="forward"), np.empty_like(values)
    for cycle, curve in enumerate(curves):
        shapes[cycles == cycle] = _between_points(curve, places.phase[cycles == cycle], calendar)
    known = {
        "means": (totals / np.maximum(seen, 1)).astype(np.complex64),
        "seen": seen[:, 0],
        "evidence": np.array(evidence),
        "error": error,
        "levels": recent,
        "unusual": np.zeros(recent.shape, np.int8),
    }
    return {name: np.moveaxis(array, -1, 0) for name, array in known.items()}, shapes
