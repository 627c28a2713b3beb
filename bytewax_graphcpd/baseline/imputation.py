"""Stands a guess in for an input that is missing or wild, and says how far off that guess may be."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.baseline.deviations import WILD
from bytewax_graphcpd.core.arrays import (
    Array,
    Floats,
    Ints,
    Mask,
    Sparse,
    column_chunks,
    count_since,
    has_any,
    is_zero,
    previous,
    transposed,
    zeros_like,
)
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.incidents.departures import DEFAULT_SETTLE, LONGEST_WINDOW
from bytewax_graphcpd.steps.chain import Block, Join, Product, State, Step
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.parts import Part, rows

FOLLOW_RATE = 0.02
"""The weight of the newest reading in a moving average, which so spans about fifty ticks."""
BRIEF = 16
"""A departure of up to this many ticks is a glitch. A wild value is kept from its peers' forecasts for as long."""


def interpolated(values: Array, known: Mask) -> Array:
    """Return a history with straight lines across what is not `known`. A column with nothing known is 0."""
    values, rows = np.where(known, values, 0), np.arange(len(values))
    holed = np.flatnonzero(~known.all(axis=0) & known.any(axis=0))
    for some in column_chunks((len(values), len(holed))):
        series, has = transposed(values[:, holed[some]]), transposed(known[:, holed[some]])
        for vertex, own, heard in zip(holed[some], series, has, strict=True):
            values[~heard, vertex] = np.interp(rows[~heard], rows[heard], own[heard])
    return values


def lasting(ticks: Ints | int) -> Floats:
    """Return how many times as much an error counts if it has lasted so long, since it adds up over a test's window."""
    return np.sqrt(np.minimum(ticks, LONGEST_WINDOW))


@dataclass(frozen=True, eq=False)
class Guess(Step):
    """Adds the field "departure": the signal, with the vertex's moving average where that is missing or wild.

    So a glitch shows in no residual but its own. A wild value that persists is the new level, unless it is a fault.
    """

    absurd: Floats | None = None
    """The distance at which a wild value is a fault. With it, so is one that the field "idle" marks."""

    def start(self, width: int) -> State:
        return {"average": np.zeros(width), "wild_for": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        tame = block.values
        average = moving_average(tame, FOLLOW_RATE, state["average"])
        wild_for = state["wild_for"] * np.isnan(tame).all(axis=0)
        if has_any(far := np.abs(tame - previous(average, state["average"])) > WILD):
            some = np.flatnonzero(far.any(axis=0))
            absurd = np.full((len(tame), 1), np.inf)
            if self.absurd is not None:
                absurd = np.where(block.fields["idle"][:, some], 0, self.absurd[some])
            tame, own = tame.copy(), tame[:, some]
            average[:, some], wild_for[some] = _tamed(own, absurd, state["average"][some], state["wild_for"][some])
            tame[:, some] = own
        state.update(average=average[-1], wild_for=wild_for)
        if not has_any(absent := np.isnan(tame)):
            return block.having(departure=tame, absent=zeros_like(tame))
        return block.having(departure=np.where(absent, average, tame), absent=absent.astype(float))


def _tamed(values: Floats, absurd: Floats, average: Floats, wild_for: Ints) -> tuple[Floats, Ints]:
    """Blank the wild `values`, tick by tick. Return the averages, and for how long each column has been wild."""
    averages = np.empty_like(values)
    for row, now in enumerate(values):
        distance = np.abs(now - average)
        wild = (far := distance > WILD) & (np.abs(now) > WILD)
        wild_for = np.where(np.isnan(now), wild_for, (wild_for + 1) * wild)
        now[wild & ((wild_for <= BRIEF) | (distance > absurd[row]))] = np.nan
        moved = np.where(far, now, (1 - FOLLOW_RATE) * average + FOLLOW_RATE * now)
        averages[row] = average = np.where(np.isnan(now), average, moved)
    return averages, wild_for


@dataclass(frozen=True, eq=False)
class Imputation(Part):
    """Betters each guess by regression imputation: what the peers say, plus the vertex's usual distance from that.

    It adds the field "input_error", which is the deviation of a guess's error, or else of the reading's rounding.
    """

    lines: Sparse = rows()
    """Row i predicts the departure of vertex i from its peers'. The learned weights lie downstream, out of reach."""
    noise: Floats = rows(1)
    """The share of each vertex's deviation that those lines leave."""
    reverts: bool = False
    """Whether the distance returns to the long run's as a hole goes on. The last may have been beside a faulty peer."""

    def asking(self, steady: Mask | None = None) -> Join:
        """Return the join that goes between `Guess` and this step. "steady_say" is the part of the `steady` peers."""
        products = [Product(self.lines, "departure", "peers_say"), Product(abs(self.lines), "absent", "peers_lack")]
        if steady is not None and not steady.all():
            products.append(
                Product(canonical(self.lines @ sparse.diags_array(1.0 * steady)), "departure", "steady_say")
            )
        return Join(*products)

    def start(self, width: int) -> State:
        return {"distance": np.zeros(width), "usual": np.zeros(width), "lacking_for": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        values, absent, said, lack = (block.fields[name] for name in ("departure", "absent", "peers_say", "peers_lack"))
        measured, block = values - said, block.without("absent", "peers_say", "peers_lack")
        if not (is_zero(absent) and is_zero(lack)):
            np.copyto(measured, np.nan, where=(absent > 0) | (lack > self.noise))
        if self.reverts:
            usual = moving_average(measured, 1 / DEFAULT_SETTLE, state["usual"])
            state["usual"] = usual[-1]
            if not is_zero(absent):
                np.copyto(measured, usual, where=absent > 0)
        distance = moving_average(measured, FOLLOW_RATE, state["distance"])
        carried = state["lacking_for"]
        state.update(distance=distance[-1], lacking_for=np.zeros(len(carried), int))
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
