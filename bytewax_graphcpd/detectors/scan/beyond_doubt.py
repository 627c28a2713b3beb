"""Departures beyond all doubt, which no learned tail and no budget can hide.

A reading is so if it is wild for all that its sensor ever reads, or if it got there by a step that is wild for how the
sensor moves. The second finds a small offset in a smooth signal, such as a probe's, however poor its forecast is.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import FURTHEST, OUTLIER, WILD
from bytewax_graphcpd.baseline.kinds.base import carried
from bytewax_graphcpd.baseline.screen.habits import BEYOND_HABIT, SELDOM
from bytewax_graphcpd.core.arrays import (
    NEGLIGIBLE,
    Floats,
    Ints,
    Learned,
    Mask,
    by_columns,
    cells_of,
    dense,
    has_any,
    is_zero,
    zeros_like,
)
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.formulas import Double, Truth, formula
from bytewax_graphcpd.core.quantiles import quantile_of, sorted_columns
from bytewax_graphcpd.detectors.scan.findings import Found, offer, with_details
from bytewax_graphcpd.incidents.departures import CLEAR, DISPLACED, LEAD, LONGEST_WINDOW, TAIL_TICKS
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.learner import Learner
from bytewax_graphcpd.steps.parts import rows

HIGHEST_THRESHOLD = 4.0
"""The most that the budget may multiply the threshold by. Real tails can need far more than a history showed."""


def _confirmed(*departures: Floats) -> Floats:
    """Return the nearest to zero of some departures, or zero if they are on different sides."""
    return reduce(lambda one, other: np.clip(one, np.minimum(other, 0), np.maximum(other, 0)), departures)


def _no_past(width: int) -> State:
    return {"heard": np.full((3, width), np.nan), "moves": np.zeros((2, width))}


def _moves(past: State, block: Block) -> tuple[Floats, Floats]:
    """Return how far each reading is from the last, and how much of that its forecast does not explain.

    Both are 0 across a gap. `past` has the last reading that was heard, and is brought up to date.
    """
    errors, present = block.values, np.isfinite(block.values)
    series = errors + block.fields["forecast"], errors, block.ticks[:, None]
    known = [carried(each, present, last) for each, last in zip(series, past["heard"], strict=True)]
    past["heard"] = np.array([each[-1] for each in known])
    moves, unexplained, gaps = (np.diff(each, axis=0) for each in known)
    moves = np.where(gaps <= LEAD, moves, 0)
    return moves, _confirmed(moves, np.nan_to_num(unexplained))


def _steps(past: State, moves: Floats, present: Mask) -> Floats:
    """Return at each reading the move of the one before, if it dwarfs those on both sides, as no burst's does."""
    last = carried(moves, present, past["moves"][0])
    earlier = carried(last[:-1], present, past["moves"][1])
    past["moves"], last, earlier = np.array([last[-1], earlier[-1]]), last[:-1], earlier[:-1]
    return last * present * (np.abs(last) > OUTLIER * np.maximum(np.abs(moves), np.abs(earlier)))


def _steps_in(past: State, block: Block) -> Floats:
    """Return the `_steps` among the moves that the forecast does not explain."""
    if not (loop := twin(_each_step, block.values.shape[1])):
        return _steps(past, _moves(past, block)[1], np.isfinite(block.values))
    given = dense(block.ticks, np.int64), dense(block.values), dense(block.fields["forecast"])
    loop(*given, past["heard"], past["moves"], steps := np.zeros(block.values.shape))
    return steps


def _each_step(ticks: Ints, errors: Floats, forecast: Floats, heard: Floats, moves: Floats, steps: Floats) -> None:
    assert errors.shape == forecast.shape == (len(ticks), heard.shape[1]) and moves.shape == (2, heard.shape[1])
    for row, tick in enumerate(ticks):
        for at, error in enumerate(errors[row]):
            if not np.isfinite(error):
                continue
            reading, move, last = error + forecast[row, at], 0.0, moves[0, at]
            if tick - heard[2, at] <= LEAD:
                unexplained = error - heard[1, at]
                move = min(max(reading - heard[0, at], min(unexplained, 0.0)), max(unexplained, 0.0))
            steps[row, at] = last * (abs(last) > OUTLIER * max(abs(move), abs(moves[1, at])))
            heard[0, at], heard[1, at], heard[2, at], moves[0, at], moves[1, at] = reading, error, tick, move, last


def measure_doubt(baseline: Baseline, residuals: Block) -> Learned:
    """Return as "doubt_bounds" and "step_bounds" the departure and the step that are wild, in each sensor's deviations.

    One that mostly idles and works in bursts has no deviation to speak of, so it must clearly beat its record, and no
    step of its is wild. Nor is one of a size that the sensor has a habit of.
    """

    def measure(some: slice) -> Learned:
        own = replace(
            residuals, fields={name: residuals.fields[name][:, some].copy() for name in ("value", "forecast")}
        )
        errors, width = np.nan_to_num(own.values), own.values.shape[1]
        moves = _moves(_no_past(width), own)[0]
        steps = sorted_columns(np.abs(_steps_in(_no_past(width), own)))
        # A repeat is no move, though single precision may leave a trace of one.
        usual = quantile_of(np.where(moves**2 > NEGLIGIBLE, np.abs(moves), np.nan), 1 - SELDOM)
        return {
            "record": np.abs(_confirmed(errors[1:], errors[:-1])).max(axis=0),
            "step": np.nan_to_num(np.maximum(CLEAR * steps[-BEYOND_HABIT], WILD / 2 * usual), nan=np.inf),
        }

    found, deviation = by_columns(residuals.values.shape, measure), baseline.residual.deviation
    bounds = np.maximum(WILD * baseline.swing, CLEAR * found["record"] * np.isnan(baseline.working_level))
    steps = np.where(baseline.units.has_range & ~np.isnan(baseline.working_level), found["step"], np.inf)
    return {"doubt_bounds": bounds / deviation, "step_bounds": steps}


@dataclass(frozen=True, eq=False)
class Confirmation(Learner):
    """Adds the field "certain": the signed residual or step ÷ its bound, where two readings in a row are beyond that.

    A sensor that keeps passing its bounds raises them, and is then left to the other tests.
    """

    bounds: Floats = rows(np.inf)
    step_bounds: Floats = rows(np.inf)
    """In deviations of the readings, of which the residual's is the next."""
    deviation: Floats = rows(1)

    def start(self, width: int) -> State:
        return super().start(width) | _no_past(width) | {name: np.zeros(width) for name in ("last", "peak", "raised")}

    def periods(self, block: Block) -> Ints:
        return block.ticks // LONGEST_WINDOW

    def begin(self, state: State, block: Block) -> None:
        state["peak"] = np.zeros_like(state["peak"])

    def forget(self, state: State, which: Mask) -> None:
        state["peak"][which] = 0

    def learn(self, state: State) -> None:
        state["raised"] = state["raised"] * (1 - LONGEST_WINDOW / TAIL_TICKS) + np.log(
            np.clip(CLEAR * state["peak"], 1, CLEAR)
        )

    def apply(self, state: State, block: Block) -> Block:
        fields, residual, raised = block.fields, block.fields["residual"], np.exp(state["raised"])
        steps, bounds = _steps_in(state, block), self.bounds * raised
        step_bounds = self.step_bounds * raised / self.deviation
        if not has_any(_is_far(residual, fields["residual_recent"], bounds, steps, self.deviation, step_bounds)):
            state["last"] = np.zeros(len(bounds))
            return block.having(certain=zeros_like(residual))
        present, steps = np.isfinite(block.values), steps / self.deviation
        recent = (residual - fields["residual_recent"]) * present
        noise = np.maximum(fields.get("residual_scale", 1), fields["residual_error"])
        distances = recent, residual - fields["residual_old"]
        sizes = _beyond(_confirmed(*distances) / np.maximum(bounds, WILD * noise))
        # The way back from an excursion is no news.
        is_back = np.any([np.abs(each - steps) > np.maximum(np.abs(each), DISPLACED * noise) for each in distances], 0)
        certain = _confirmed(sizes, np.vstack([state["last"], sizes[:-1]]))
        certain = np.where((certain != 0) | is_back, certain, _beyond(steps / step_bounds))
        state.update(
            last=sizes[-1],
            peak=np.maximum(state["peak"], np.abs(certain).max(axis=0, where=present, initial=0)),
        )
        return block.having(certain=certain)


@formula
def _is_far(
    residual: Double, level: Double, bounds: Double, steps: Double, deviation: Double, step_bounds: Double
) -> Truth:
    return (np.abs(residual - level) >= bounds) | (np.abs(steps / deviation) >= step_bounds)


def _beyond(sizes: Floats) -> Floats:
    return sizes.clip(-FURTHEST, FURTHEST) * (np.abs(sizes) >= 1)


def offer_certain(block: Block, found: Found) -> None:
    """Write what is beyond doubt into the findings, with a score that passes the highest threshold."""
    if is_zero(certain := block.fields.get("certain", zeros_like(block.values))):
        return
    cells, found = cells_of(certain != 0), with_details(found)
    scores, count = HIGHEST_THRESHOLD * certain[cells], len(cells[0])
    # A test that has found the same knows better when it began.
    is_known = (found["value"][cells] >= 1) & (found["scale"][cells] == 0)
    details = {
        "onset": np.where(is_known, found["onset"][cells], block.ticks[cells[0]] - 1),
        "fresh": np.ones(count, bool),
    }
    offer(
        found, "value", cells, np.abs(scores), direction=np.sign(scores), scale=np.zeros(count), own=scores, **details
    )
