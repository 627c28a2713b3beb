"""Departures beyond all doubt, which no learned tail and no budget can hide."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.baseline import Baseline
from bytewax_graphcpd.baseline.deviations import FURTHEST, WILD
from bytewax_graphcpd.baseline.imputation import LONGEST_WINDOW
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, by_columns, cells_of, is_zero, zeros_like
from bytewax_graphcpd.detectors.scan.findings import Found, offer
from bytewax_graphcpd.incidents.departures import CLEAR
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.learner import Learner
from bytewax_graphcpd.steps.parts import rows

HIGHEST_THRESHOLD = 4.0
"""The most that the budget may multiply the threshold by. Real tails can need far more than a history showed."""
# The share of a bound's rise, in logs, that it loses in a period.
_FORGETTING = 1 / 32


def _confirmed(now: Floats, before: Floats) -> Floats:
    """Return the nearer to zero of two departures, or zero if they are on different sides."""
    return np.clip(now, np.minimum(before, 0), np.maximum(before, 0))


def measure_doubt(baseline: Baseline, residuals: Block) -> Learned:
    """Return as "doubt_bounds" the departure that is wild for each sensor's readings as a whole, in its deviations.

    One that mostly idles and works in bursts has no deviation to speak of, so it must clearly beat its record.
    """

    def record(some: slice) -> Learned:
        own = np.nan_to_num(residuals.values[:, some])
        return {"record": np.abs(_confirmed(own[1:], own[:-1])).max(axis=0)}

    records = by_columns(residuals.values.shape, record)["record"]
    bounds = np.maximum(WILD * baseline.swing, CLEAR * records * np.isnan(baseline.working_level))
    return {"doubt_bounds": bounds / baseline.residual.deviation}


@dataclass(frozen=True, eq=False)
class Confirmation(Learner):
    """Adds the field "certain": the signed residual ÷ its bound, where two readings in a row are beyond that.

    A sensor that keeps passing its bound raises it, and is then left to the other tests.
    """

    bounds: Floats = rows(np.inf)

    def start(self, width: int) -> State:
        return super().start(width) | {name: np.zeros(width) for name in ("last", "peak", "raised")}

    def periods(self, block: Block) -> Ints:
        return block.ticks // LONGEST_WINDOW

    def begin(self, state: State, block: Block) -> None:
        state["peak"] = np.zeros_like(state["peak"])

    def learn(self, state: State) -> None:
        state["raised"] = state["raised"] * (1 - _FORGETTING) + np.log(np.clip(CLEAR * state["peak"], 1, CLEAR))

    def apply(self, state: State, block: Block) -> Block:
        fields, residual, bounds = block.fields, block.fields["residual"], self.bounds * np.exp(state["raised"])
        recent = (residual - fields["residual_recent"]) * np.isfinite(block.values)
        if not (np.abs(recent) >= bounds).any():
            state["last"] = np.zeros_like(state["last"])
            return block.having(certain=zeros_like(residual))
        noise = np.maximum(fields.get("residual_scale", 1), fields["residual_error"])
        sizes = _confirmed(recent, residual - fields["residual_old"]) / np.maximum(bounds, WILD * noise)
        sizes = sizes.clip(-FURTHEST, FURTHEST) * (np.abs(sizes) >= 1)
        certain = _confirmed(sizes, np.vstack([state["last"], sizes[:-1]]))
        state.update(last=sizes[-1], peak=np.maximum(state["peak"], np.abs(certain).max(axis=0)))
        return block.having(certain=certain)


def offer_certain(block: Block, found: Found) -> None:
    """Write what is beyond doubt into the findings, with a score that passes the highest threshold."""
    if is_zero(certain := block.fields.get("certain", zeros_like(block.values))):
        return
    cells = cells_of(certain != 0)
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
