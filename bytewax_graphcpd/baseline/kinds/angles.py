"""Angles, which are unwrapped, so that a direction is watched alike on either side of north."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.baseline.kinds.base import KindStep, carried
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, Mask, Sparse
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.parts import rows

DEGREES, RADIANS = 360.0, 2 * np.pi
# Rounding may carry a reading this share of a turn past the end of its range.
_SLACK = 1e-3
# A step of this share of a turn has crossed the seam, unless ordinary steps would be so long with this chance.
_CROSSING, _CHANCE = 0.75, 1e-6
# Ordinary steps are under this share of a turn, which those of noise that merely fills the range are not.
_LONGEST_STEP = 0.2
# Angles turn together if the mean of their difference, as a unit vector, is this long: within about 45 degrees.
_TOGETHER = 0.7
# A sensor follows an angle if their difference has under this share of that angle's circular variance.
_FOLLOWS = 0.5
# The weight of the newest direction in the one that counts the turns. One stray reading cannot carry that round.
_RATE = 0.3


def _start_of_range(low: Array, high: Array, turn: float) -> Floats:
    """Return where the range of a turn starts that holds these extremes: 0, half a turn below, or NaN for neither."""
    fits = [(low >= start - _SLACK * turn) & (high <= start + (1 + _SLACK) * turn) for start in (0, -turn / 2)]
    return np.select(fits, [0, -turn / 2], np.nan)


def likely_turn(readings: Floats) -> float:
    """Return the full turn in the unit of readings that are known to be angles."""
    is_small = len(readings) and np.abs(readings).max() <= (1 + _SLACK) * RADIANS
    return RADIANS if is_small and (readings != np.rint(readings)).any() else DEGREES


def wrapping_turn(readings: Floats) -> float:
    """Return the full turn, if successive readings pass smoothly from one end of it to the other, and otherwise 0."""
    turn = likely_turn(readings)
    if len(readings) <= FEWEST_ROWS or np.isnan(start := _start_of_range(readings.min(), readings.max(), turn)):
        return 0
    shares = (readings - start) / turn
    # A reading on the seam itself may be a sensor that is off.
    shares = shares[(shares > 0) & (shares < 1)]
    steps = np.diff(shares)
    if len(shares) <= FEWEST_ROWS or not (crossings := np.abs(steps) > _CROSSING).any():
        return 0
    short, distances = np.abs(steps - np.rint(steps)), np.minimum(shares, 1 - shares)
    if not len(moves := short[(np.abs(steps) < 1 / 2) & (short > 0)]):
        return 0
    usual = np.sqrt(np.mean(moves**2))
    by_chance = special.pdtrc(crossings.sum() - 1, 2 * len(steps) * special.ndtr(-_CROSSING / usual))
    # Taken the short way round, a crossing is no outlier among the steps.
    is_smooth = np.median(short[crossings]) <= OUTLIER * usual and 1 - np.ptp(shares) <= OUTLIER * usual
    below = shares[distances <= max(np.sort(distances)[FEWEST_ROWS - 1], usual / 2) + 1e-9] > 1 / 2
    # The readings nearest to the seam lie on both sides of it. A spike to 359 has no such company.
    is_even = min(below.mean(), 1 - below.mean()) >= 1 / FEWEST_ROWS
    return turn if usual < _LONGEST_STEP and by_chance < _CHANCE and is_smooth and is_even else 0


def _directions(values: Floats, turn: Floats | float) -> Array:
    """Return the readings as unit vectors, which are 0 where a reading is missing."""
    return np.nan_to_num(np.exp(1j * RADIANS * values / turn))


def _agreement(leader: Array, others: Array) -> Array:
    """Return the mean of each other direction less the leader's, as a vector, or 0 if they seldom report together."""
    together = np.abs(leader) @ np.abs(others)
    return np.where(together > FEWEST_ROWS, leader.conj() @ others / np.maximum(together, 1), 0)


def with_followers(values: Floats, turns: Floats) -> Floats:
    """Return `turns`, with those of sensors that have not crossed the seam yet, but follow an angle that has."""
    turns = turns.copy()
    for turn in np.unique(turns[turns > 0]):
        in_range = ~np.isnan(_start_of_range(np.fmin.reduce(values), np.fmax.reduce(values), turn))
        known, others = _directions(values[:, turns == turn], turn), np.flatnonzero(in_range & (turns == 0))
        directions = _directions(values[:, others], turn)
        for leader in known[:, np.unique(_groups(known)[0])].T:
            variance = 1 - np.abs(leader.sum()) / max(np.abs(leader).sum(), 1)
            turns[others[1 - np.abs(_agreement(leader, directions)) < _FOLLOWS * variance]] = turn
    return turns


def _groups(directions: Array) -> tuple[Ints, Floats]:
    """Return for each angle the first one that it turns together with, and its usual offset from that one."""
    leaders, offsets = np.full(directions.shape[1], -1), np.zeros(directions.shape[1])
    while len(free := np.flatnonzero(leaders < 0)):
        agreement = _agreement(directions[:, free[0]], directions[:, free])
        together = np.abs(agreement) >= _TOGETHER
        together[0] = True
        leaders[free[together]], offsets[free[together]] = free[0], np.angle(agreement[together])
    return leaders, offsets


class Circles(NamedTuple):
    """What a regression must know of angles. Their count of turns means something only to those that share it."""

    turn: Floats
    """A full turn in the vertex's deviations, or 0 if it is no angle."""
    group: Ints
    """A number that angles which count their turns together share, or −1."""

    def are_comparable(self, vertices: Ints | int, sources: Ints) -> Mask:
        """Mark the pairs in which the vertex may be a line in the source."""
        return (self.group[sources] < 0) | (self.group[sources] == self.group[vertices])


def within_turn(readings: Array, turn: Floats) -> Array:
    """Take the whole turns off standardised angles again, so that a curve of one is a curve of the direction."""
    if not len(angles := np.flatnonzero(turn > 0)):
        return readings
    wrapped = readings.copy()
    wrapped[:, angles] -= turn[angles] * np.rint(readings[:, angles] / turn[angles])
    return wrapped


@dataclass(frozen=True, eq=False)
class _Vectors(KindStep):
    """Adds the fields "cosine" and "sine"."""

    turn: Floats = rows()
    offset: Floats = rows()

    def radians(self, block: Block) -> Floats:
        """Return the angles, each less its offset from its group."""
        return RADIANS * block.values[:, self.columns] / self.turn[self.columns] - self.offset[self.columns]

    def update(self, state: State, block: Block) -> Block:
        angles = self.radians(block)
        cosine, sine = (self.among_all(np.nan_to_num(part(angles))) for part in (np.cos, np.sin))
        return block.having(cosine=cosine, sine=sine)


@dataclass(frozen=True, eq=False)
class Angles(_Vectors):
    """Adds whole turns to each angle, so that it never jumps at the seam.

    Each is put within half a turn of its group's direction, and that within half a turn of the recent one. Alone, one
    of them could slip a turn against its peers.
    """

    groups: Sparse = rows()
    """Row i has the angles that turn together with vertex i, if that is the first of them."""
    bearing: Floats = rows()
    """The group's unwrapped direction in radians, which a run goes on from."""

    @classmethod
    def fitted(cls, values: Floats, turns: Floats) -> "Angles":
        """Group the vertices that have a turn."""
        angles, size, offset = np.flatnonzero(turns), len(turns), np.zeros(len(turns))
        leaders, offset[angles] = _groups(_directions(values[:, angles], turns[angles]))
        groups = sparse.csr_array((np.ones(len(angles)), (angles[leaders], angles)), (size, size))
        return cls(turns > 0, turns, offset, groups, np.zeros(size))

    def circles(self, deviation: Floats) -> Circles:
        """Describe them in the units of standardised readings."""
        group, (leaders, members) = np.full(len(self.turn), -1), self.groups.nonzero()
        group[members] = leaders
        return Circles(np.nan_to_num(self.turn / deviation), group)

    def stages(self) -> list[Stage]:
        """Return the stages that sum each group's directions, and then this one."""
        sums = (self.groups, sparse.csr_array(self.groups.T)) if self.groups.nnz > self.groups.diagonal().sum() else ()
        joins = [Join(*(Product(matrix, name, name) for name in ("cosine", "sine"))) for matrix in sums]
        return [_Vectors(self.chosen, self.turn, self.offset), *joins, self]

    def start(self, width: int) -> State:
        unknown = {name: np.full(len(self.columns), np.nan) for name in ("cosine", "sine")}
        return unknown | {"bearing": self.bearing[self.columns]}

    def knowledge(self, state: State) -> Learned:
        return {f"{self.name}.bearing": self.among_all(state["bearing"])}

    def update(self, state: State, block: Block) -> Block:
        cosine, sine = (block.fields[name][:, self.columns] for name in ("cosine", "sine"))
        heard, now = (cosine != 0) | (sine != 0), np.arctan2(sine, cosine)
        recent = {
            name: moving_average(np.where(heard, part(now), np.nan), _RATE, state[name])
            for name, part in (("cosine", np.cos), ("sine", np.sin))
        }
        wrapped = carried(np.arctan2(recent["sine"], recent["cosine"]), heard, state["bearing"])
        bearing = wrapped[1:] - RADIANS * np.rint(np.diff(wrapped, axis=0) / RADIANS).cumsum(axis=0)
        state.update(cosine=recent["cosine"][-1], sine=recent["sine"][-1], bearing=bearing[-1])
        now += RADIANS * np.rint((bearing - now) / RADIANS)
        turns = np.rint((now - self.radians(block)) / RADIANS)
        unwrapped = block.values[:, self.columns] + self.turn[self.columns] * turns
        return self.replacing(block.without("cosine", "sine"), unwrapped)
