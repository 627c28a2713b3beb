"""Slow sensors, which are tested at each of their readings, and whose last word stands until the next.

The rest of the baseline counts in ticks, so it sees them as missing. Their residuals are put in at its end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bytewax_graphcpd.baseline.kinds.base import KindStep, carried
from bytewax_graphcpd.baseline.kinds.slow_levels import LEARNED, Habits, advance, start_levels
from bytewax_graphcpd.baseline.residuals import lighten
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.learner import filed_under

SLOW = "level_slow"
"""What the arrays of slow sensors are filed under. Those with two columns have the residual's, then the reading's."""
FEWEST_READINGS = 5
"""This many readings can show a period, and give a noise whose error Student's t allows for."""
# A slow sensor has readings in under this share of the ticks, and under the second share of those follow one another.
_MOST_TICKS, _MOST_IN_A_ROW = 0.6, 0.15
# A peer's value stands for this many ticks, or for a slow one's longest usual gap.
_FRESH_TICKS = 2
# A peer's reading this many deviations from its last is not believed until the next one agrees.
_WILD = 12.0
# The error from a peer that is lacking lasts, and so counts for more in a window.
_LASTING = 2.0
# A shift is dropped when its sensor has been silent for this many times its longest usual gap.
_STALE = 3
# Tames a huge shift as much as the baseline does a fast sensor's.
_FREEDOM = 400
# Keeps a glitch from overflowing, or from swamping the level that the sensor comes back to.
_LARGEST = 1e9


def is_slow(ticks: Ints, rows: Ints) -> bool:
    """Say whether a sensor that has readings at these ticks, and rows of the history, leaves a gap after each."""
    if len(rows) < FEWEST_READINGS:
        return False
    return bool(np.median(np.diff(rows)) > 1 / _MOST_TICKS and (np.diff(ticks) == 1).mean() < _MOST_IN_A_ROW)


def slow_stages(arrays: Learned, settle: int | None) -> list[Stage]:
    """Return the stages that take slow sensors out of the standardised readings, and add what `SlowResiduals` needs."""
    known, peers = filed_under(SLOW, arrays), arrays["slow_peers"]
    test = _Test(known["period"] > 0, known, settle or np.inf, bool(arrays.get("adapts", False)))
    if not peers.nnz:
        return [test]
    ask = Join(Product(peers, "latest", "slow_said"), Product(abs(peers), "lacking", "slow_doubt"))
    return [Latest(known["longest_gap"]), ask, test]


@dataclass(frozen=True, eq=False)
class Latest(Step):
    """Adds each vertex's last reading as the field "latest", and "lacking" where that is too old or wild to use."""

    longest_gap: Floats

    def start(self, width: int) -> State:
        return {"value": np.full(width, np.nan), "tick": np.full(width, -np.inf), "wild": np.zeros(width, bool)}

    def update(self, state: State, block: Block) -> Block:
        present, now = ~np.isnan(block.values), block.ticks[:, None]
        values, ticks = carried(block.values, present, state["value"]), carried(now, present, state["tick"])
        wild = carried(np.abs(np.diff(values, axis=0)) > _WILD, present, state["wild"])
        state.update(value=values[-1], tick=ticks[-1], wild=wild[-1])
        lacking = wild[1:] | (now - ticks[1:] > np.maximum(self.longest_gap, _FRESH_TICKS))
        return block.having(latest=np.where(wild[1:], 0, np.nan_to_num(values[1:])), lacking=1.0 * lacking)


@dataclass(frozen=True, eq=False)
class _Test(KindStep):
    """Looks for a shift in two series of each slow sensor: what its peers leave of its readings, and the readings.

    The second shows a shift that the peers share.
    """

    known: Learned
    settle: float
    adapts: bool

    def restricted(self, vertices: Ints) -> Self:
        return replace(super().restricted(vertices), known={name: rows[vertices] for name, rows in self.known.items()})

    @cached_property
    def _own(self) -> Learned:
        """What is known, with an entry for each series: first all the residuals, and then all the readings."""
        shape = 2, len(self.columns)
        return {name: np.broadcast_to(rows[self.columns].T, shape).ravel() for name, rows in self.known.items()}

    def start(self, width: int) -> State:
        return start_levels(self._own)

    def knowledge(self, state: State) -> Learned:
        return {f"{SLOW}.{name}": self.among_all(state[name].reshape(2, -1)).T for name in LEARNED}

    def update(self, state: State, block: Block) -> Block:
        readings, count = block.values[:, self.columns].clip(-_LARGEST, _LARGEST), len(self.columns)
        said, doubt = (
            block.fields[name][:, self.columns] if name in block.fields else np.zeros_like(readings)
            for name in ("slow_said", "slow_doubt")
        )
        news, shift, kept, tick, until = self._follow(
            state, block.ticks, np.hstack([readings - said, readings]), np.hstack([_LASTING * doubt, 0 * doubt])
        )
        now, own = block.ticks[:, None], self._own
        live = now - tick <= _STALE * own["longest_gap"]
        recent, totals = shift * (live & (now < until)), np.hsplit((shift + kept) * live, 2)
        news, age = news[:, :count], (now - tick)[:, :count]
        fields = {
            "slow_white": np.where(age == 0, news, np.nan),
            # Spread over its period like this, a reading adds to a long window what white noise would.
            "slow_level": news * (age < own["period"][:count]) / np.sqrt(own["rows"][:count]),
            # The readings may show much later what the residual has, and that is no second shift.
            "slow_shift": lighten(np.where(shift[:, :count] != 0, *np.hsplit(recent, 2)), _FREEDOM),
            "slow_total": lighten(np.where(np.abs(totals[0]) >= np.abs(totals[1]), *totals), _FREEDOM),
        }
        block = self.replacing(block.without("latest", "lacking", "slow_said", "slow_doubt"), np.nan)
        return block.having(**{name: self.among_all(field) for name, field in fields.items()})

    def _follow(self, state: State, ticks: Ints, values: Floats, doubt: Floats) -> Floats:
        """Return the state's parts at each tick. Every series takes its first reading at once, and then its second."""
        habits = Habits(self.settle, self.adapts, **{name: self._own[name] for name in Habits._fields[2:]})
        ranks = (present := ~np.isnan(values)).cumsum(axis=0)
        rows, columns = np.nonzero(present)
        readings = np.full((ranks.max(initial=0), 3, values.shape[1]), np.nan)
        readings[ranks[present] - 1, :, columns] = np.column_stack([ticks[rows], values[present], doubt[present]])

        def parts() -> list[Floats]:
            shifts = [state[name] / np.sqrt(self._own["variance"]) for name in ("shift", "kept")]
            return [state["news"].copy(), *shifts, state["tick"].copy(), state["until"].copy()]

        states = [parts()]
        for reading in readings:
            advance(state, habits, *reading)
            states.append(parts())
        return np.take_along_axis(np.array(states), ranks[:, None], axis=0).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class SlowResiduals(KindStep):
    """Puts the slow sensors into a conditioned residual. A shift that has been found stands at every tick."""

    source: str
    settles: bool
    """If not, a shift stays in the residual for good."""

    def update(self, state: State, block: Block) -> Block:
        fields = block.fields
        shift = fields["slow_shift" if self.settles else "slow_total"]
        if self.source == "value":
            own = np.where(shift == 0, fields["slow_white"], shift)
            return block.having(value=np.where(self.chosen, own, block.values))
        level, others = np.where(self.chosen, shift + fields["slow_level"], fields["level"]), ~self.chosen
        return block.having(level=level, apart=fields["apart"] * others, lost=fields["lost"] * others)
