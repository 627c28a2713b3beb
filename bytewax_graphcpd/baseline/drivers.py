"""Drivers: outside quantities, such as the wind or a set point, which predict and are not themselves watched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.curve_fitting import Candidate, CurveFit, combined, curves_in, design_of, fit_curves
from bytewax_graphcpd.baseline.curves import PERIOD, Curves, Terms, View
from bytewax_graphcpd.baseline.deviations import UNKNOWN, WILD
from bytewax_graphcpd.baseline.devices import Devices
from bytewax_graphcpd.baseline.imputation import lasting
from bytewax_graphcpd.baseline.kinds.angles import Circles, within_turn
from bytewax_graphcpd.baseline.kinds.base import KindStep, carried
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS, FOLDS
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, Singles, count_since, in_parallel, in_quadrature
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.formulas import Double, Truth, formula
from bytewax_graphcpd.core.patterns import Patterns, matching, parse_patterns
from bytewax_graphcpd.incidents.departures import LONGEST_WINDOW
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.learner import Learner
from bytewax_graphcpd.steps.parts import rows

# A history has not shown what happens at this share of an input's readings, at each end of its range.
_RARE = 0.005
# The deviations by which the range may grow in a period, which follows a season and not a storm.
_RANGE_STEP = 0.25


def stated_drivers(given: Patterns, vertices: Sequence[str]) -> Mask:
    """Mark the sensors that the setting `drivers` names."""
    drivers = np.zeros(len(vertices), dtype=bool)
    for pattern in parse_patterns(given):
        drivers[matching("drivers", pattern, vertices)] = True
    if drivers.all():
        raise InputError("drivers names every sensor, which leaves none to watch")
    return drivers


@dataclass(frozen=True, eq=False)
class SeenRange(Learner):
    """Adds the field "novelty": the error of a curve that is carried beyond the readings that it was fitted on.

    Like that of any extrapolation, it grows with the square of the distance, and it lasts.
    """

    bounds: Floats = rows((-np.inf, np.inf), learned=True)

    @classmethod
    def fitted(cls, readings: Singles, present: Mask, circles: Circles) -> "SeenRange":
        """Measure the range of each vertex's standardised readings. An angle has no ends."""
        seen = np.where(present | ~present.any(axis=0), readings, np.nan)
        bounds = np.nanquantile(seen, [_RARE, 1 - _RARE], axis=0, method="nearest").T
        return cls(np.where(circles.turn[:, None] > 0, [-np.inf, np.inf], bounds))

    def start(self, width: int) -> State:
        return super().start(width) | {"beyond": np.zeros((2, width), np.int64)}

    def periods(self, block: Block) -> Ints:
        return block.ticks // PERIOD

    def begin(self, state: State, block: Block) -> None:
        state["beyond"][:] = 0

    def forget(self, state: State, which: Mask) -> None:
        state["beyond"][:, which] = 0

    def apply(self, state: State, block: Block) -> Block:
        squares, *sides = _beyond(block.values, block.fields["forecast"], *state["bounds"])
        state["beyond"] += np.sum(sides, axis=1, dtype=np.int16)
        return block.having(novelty=squares * lasting(LONGEST_WINDOW))

    def learn(self, state: State) -> None:
        state["bounds"] += [[-_RANGE_STEP], [_RANGE_STEP]] * (state["beyond"] > PERIOD / 2)


@formula
def _beyond(values: Double, forecast: Double, low: Double, high: Double) -> tuple[Double, Truth, Truth]:
    """Return the square of each reading's distance from a range, and whether it is below or above."""
    readings = values + forecast
    distance = np.minimum(np.fmax(np.fmax(low - readings, readings - high), 0.0), np.sqrt(UNKNOWN))
    return distance * distance, readings < low, readings > high


@dataclass(frozen=True, eq=False)
class Drivers(KindStep):
    """Makes the drivers' readings inputs, and takes them out of the signal. A missing one keeps its last value."""

    turn: Floats = rows()
    takes_words: Mask = rows(False)
    """Which of them are modes or switches."""

    def start(self, width: int) -> State:
        return {"last": np.zeros(len(self.columns)), "missing_for": np.full(len(self.columns), LONGEST_WINDOW)}

    def update(self, state: State, block: Block) -> Block:
        own = block.values[:, self.columns]
        present = (np.abs(own) < WILD) | (np.isfinite(own) & (self.turn[self.columns] > 0))
        held, missing_for = (
            carried(own, present, state["last"])[1:],
            count_since(~present, present, state["missing_for"]),
        )
        state.update(last=held[-1], missing_for=missing_for[-1])
        error = np.where(present, block.fields["novelty"][:, self.columns], UNKNOWN * lasting(missing_for))
        # A line in a driver is no surer than a curve beyond what was seen, so its novelty counts as plain error.
        novelty = np.where(self.chosen, 0, block.fields["novelty"])
        inputs = {"departure": self.among_all(held), "input_error": self.among_all(error), "novelty": novelty}
        return self.replacing(block, np.nan).having(reading=within_turn(inputs["departure"], self.turn), **inputs)


class DriverCurves(Curves):
    """Each sensor's curves of its drivers. It adds their error as the field "driver_error"."""

    def apply(self, state: State, block: Block) -> Block:
        block = super().apply(state, block).without("departure", "reading", "weight_in_turn", "stand_in_error")
        error = block.fields["forecast_error"]
        return block.having(driver_error=error, certainty=1 / in_quadrature(1, error / state["noise"]))


def fit_driver_curves(
    departures: Singles, present: Mask, drivers: Mask, devices: Devices | None, circles: Circles, basis: Floats
) -> DriverCurves:
    """Fit the curves together with a seasonal `basis`, so that a daily swing of a driver is not taken for a cycle.

    `departures` have no holes. What the curves leave may hold some of the season, which the caller refits.
    """
    size, views = len(drivers), [departures, within_turn(departures, circles.turn)]
    frame, usable = np.linalg.qr(basis)[0].astype(np.float32), np.flatnonzero(drivers & (present.sum(0) >= FEWEST_ROWS))
    owners = devices.owners(drivers) if devices else np.full(size, "")

    def fit_one(some: slice) -> CurveFit | None:
        vertex = some.start
        sources = usable[(owners[usable] == "") | (owners[usable] == owners[vertex])]
        is_angle = circles.turn[vertex] > 0
        sources = sources[circles.group[sources] == circles.group[vertex]] if is_angle else sources
        valid = rows_with_inputs(present, vertex, sources)
        if not len(sources) or valid.sum() < FEWEST_ROWS:
            return None
        target = departures[:, vertex]
        if is_angle:
            candidates = [Candidate(source, View.DEPARTURE) for source in sources]
        else:
            candidates = [each for n in sources for each in curves_in(n, views[View.READING][:, n], target, valid)]
        design = design_of(candidates, views)
        return fit_curves(candidates, design - design @ frame @ frame.T, target, valid)

    driven = np.flatnonzero(~drivers).tolist()
    found = zip(driven, in_parallel(fit_one, (slice(vertex, vertex + 1) for vertex in driven)), strict=True)
    fits = {vertex: fit for vertex, fit in found if fit}
    terms, weights = combined(Terms.straight(sparse.csr_array((size, size))), np.zeros((FOLDS + 1, size, 1)), fits)
    noise = np.array([fits[vertex].noise if vertex in fits else 1 for vertex in range(size)], float)
    curves = DriverCurves.fitted(terms, weights[-1, :, :-1], np.zeros(size), noise, views)
    return replace(curves, intercept=-(curves.weights * curves.centre[:, :-1]).sum(axis=1))


def rows_with_inputs(present: Mask, vertex: int, sources: Ints) -> Mask:
    """Mark the rows that have a vertex and all its `sources`, or if those are under half, all that have the vertex."""
    whole = present[:, vertex] & present[:, sources].all(axis=1)
    return whole if whole.sum() > present[:, vertex].sum() / 2 else present[:, vertex]
