"""Stands a guess in for an input that is missing or wild, and says how far off that guess may be."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.deviations import WILD
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, Sparse, count_since, is_zero, zeros_like
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.parts import Part, rows
from bytewax_graphcpd.steps.products import LANES

FOLLOW_RATE = 0.02
"""The weight of the newest reading in a moving average, which so spans about fifty ticks."""
LONGEST_WINDOW = 64
"""The most ticks that a test adds up."""
BRIEF = 16
"""A departure of up to this many ticks is a glitch. A wild value is kept from its peers' forecasts for as long."""


def interpolated(values: Array, known: Mask) -> Array:
    """Return a history with straight lines across what is not `known`. A column with nothing known is 0."""
    values, rows = np.where(known, values, 0), np.arange(len(values))
    for vertex in np.flatnonzero(~known.all(axis=0) & known.any(axis=0)):
        values[:, vertex] = np.interp(rows, rows[known[:, vertex]], values[known[:, vertex], vertex])
    return values


def lasting(ticks: Ints | int) -> Floats:
    """Return how many times as much an error counts if it has lasted so long, since it adds up over a test's window."""
    return np.sqrt(np.minimum(ticks, LONGEST_WINDOW))


@dataclass(frozen=True, eq=False)
class Guess(Step):
    """Adds the field "departure": the signal, with the vertex's moving average where that is missing or wild.

    So a value such as −9999 shows in no residual but its own. One that persists is the new level.
    """

    def start(self, width: int) -> State:
        return {"average": np.zeros(width), "wild_for": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        tame = block.values
        average = moving_average(tame, FOLLOW_RATE, state["average"])
        if (np.abs(tame - np.vstack([state["average"], average[:-1]])) > WILD).any():
            if (half := len(tame) // 2) >= LANES:
                # Going tick by tick is slow, so that is kept to the part that needs it.
                return Block.concatenate(
                    [self.update(state, block.rows(rows)) for rows in (slice(half), slice(half, None))]
                )
            tame = tame.copy()
            for row, now in enumerate(tame):
                average[row] = self._tame(state, now)
        else:
            state["wild_for"] = state["wild_for"] * np.isnan(tame).all(axis=0)
        state["average"], absent = average[-1], np.isnan(tame)
        if not absent.any():
            return block.having(departure=tame, absent=zeros_like(tame))
        return block.having(departure=np.where(absent, average, tame), absent=absent.astype(float))

    @staticmethod
    def _tame(state: State, now: Floats) -> Floats:
        """Blank the wild values of one tick, and return the average after it."""
        far = np.abs(now - state["average"]) > WILD
        wild = far & (np.abs(now) > WILD)
        state["wild_for"] = np.where(np.isnan(now), state["wild_for"], (state["wild_for"] + 1) * wild)
        wild &= state["wild_for"] <= BRIEF
        now[wild] = np.nan
        state["average"] = moving_average(now[None], FOLLOW_RATE, np.where(far & ~wild, now, state["average"]))[0]
        return state["average"]


@dataclass(frozen=True, eq=False)
class Imputation(Part):
    """Betters each guess by regression imputation: what the peers say, plus the vertex's usual distance from that.

    It adds the field "input_error", which is the deviation of a guess's error, or else of the reading's rounding.
    """

    lines: Sparse = rows()
    """Row i predicts the departure of vertex i from its peers'. The learned weights lie downstream, out of reach."""
    noise: Floats = rows(1)
    """The share of each vertex's deviation that those lines leave."""

    def stages(self) -> list[Stage]:
        """Return the stages that fill the inputs' holes."""
        ask = Join(Product(self.lines, "departure", "peers_say"), Product(abs(self.lines), "absent", "peers_lack"))
        return [Guess(), ask, self]

    def start(self, width: int) -> State:
        return {"distance": np.zeros(width), "lacking_for": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        values, absent, said, lack = (block.fields[name] for name in ("departure", "absent", "peers_say", "peers_lack"))
        measured, block = values - said, block.without("absent", "peers_say", "peers_lack")
        if not (is_zero(absent) and is_zero(lack)):
            np.copyto(measured, np.nan, where=(absent > 0) | (lack > self.noise))
        distance = moving_average(measured, FOLLOW_RATE, state["distance"])
        carried = state["lacking_for"]
        state.update(distance=distance[-1], lacking_for=np.zeros_like(carried))
        if is_zero(absent):
            return block.having(input_error=block.fields["error"])
        holed = np.flatnonzero(absent.any(axis=0))
        absent, lack = absent[:, holed] > 0, lack[:, holed]
        lacking = absent & (lack > 0)
        lacking_for = count_since(lacking, ~lacking, carried[holed])
        state["lacking_for"][holed] = lacking_for[-1]
        values, errors = values.copy(), block.fields["error"].copy()
        values[:, holed] = np.where(absent, said[:, holed] + distance[:, holed], values[:, holed])
        errors[:, holed] = np.where(absent, np.hypot(self.noise[holed], lack * lasting(lacking_for)), errors[:, holed])
        return block.having(departure=values, input_error=errors)
