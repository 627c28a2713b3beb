"""Residuals of each vertex's regression on its peers and on the past.

A missing input is replaced by a guess, and the size of that guess's error travels beside it as "doubt".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Sparse, count_since, is_zero, zeros_like
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.chain import Block, Join, Product, Stage, State, Step
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.products import LANES

FOLLOW_RATE = 0.02
"""The weight of the newest reading in a vertex's recent level, which so spans about fifty ticks."""
# A value this many deviations out is kept from its peers' residuals, until it has lasted this many ticks.
WILD, _WILD_TICKS = 12.0, 16
# An error that lasts adds up over a detector's window, which is at most this long.
_LONGEST_WINDOW = 64


@dataclass(frozen=True)
class Regression:
    """Coefficients on standardised readings. Row i of each matrix predicts vertex i."""

    level: Sparse
    """From the peers' present values alone. Its residual keeps a lasting shift in view."""
    level_noise: Floats
    now: Sparse
    before: Sparse
    earlier: Sparse
    """Together, from the peers' present values and from one and two ticks back. That residual is close to white."""


@dataclass(frozen=True, eq=False)
class _Guess(Step):
    """A first guess for a missing value: the vertex's own recent level.

    A wild value, such as −9999, counts as missing too, so that it shows in no residual but its own.
    One that persists is the new level.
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
            return block.having(actual=block.values, absent=zeros_like(tame), error=_errors(block))
        guessed = np.where(absent, average, tame)
        return block.having(value=guessed, actual=block.values, absent=absent.astype(float), error=_errors(block))

    @staticmethod
    def _tame(state: State, now: Floats) -> Floats:
        """Blanks the wild values of one tick, and returns the average after it."""
        far = np.abs(now - state["average"]) > WILD
        wild = far & (np.abs(now) > WILD)
        state["wild_for"] = np.where(np.isnan(now), state["wild_for"], (state["wild_for"] + 1) * wild)
        wild &= state["wild_for"] <= _WILD_TICKS
        now[wild] = np.nan
        state["average"] = moving_average(now[None], FOLLOW_RATE, np.where(far & ~wild, now, state["average"]))[0]
        return state["average"]


@dataclass(frozen=True, eq=False)
class _Impute(Step):
    """A better guess: what the peers say, plus the vertex's usual distance from that."""

    noise: Floats

    def start(self, width: int) -> State:
        return {"distance": np.zeros(width), "lacking_for": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        absent, said, lack = (block.fields[name] for name in ("absent", "peers_say", "peers_lack"))
        measured, block = block.values - said, block.without("peers_say", "peers_lack")
        if not (is_zero(absent) and is_zero(lack)):
            np.copyto(measured, np.nan, where=(absent > 0) | (lack > self.noise))
        distance = moving_average(measured, FOLLOW_RATE, state["distance"])
        carried = state["lacking_for"]
        state.update(distance=distance[-1], lacking_for=np.zeros_like(carried))
        if is_zero(absent):
            return block
        holed = np.flatnonzero(absent.any(axis=0))
        absent, lack = absent[:, holed] > 0, lack[:, holed]
        lacking = absent & (lack > 0)
        lacking_for = count_since(lacking, ~lacking, carried[holed])
        state["lacking_for"][holed] = lacking_for[-1]
        error = np.sqrt(self.noise[holed] ** 2 + lack**2 * np.minimum(lacking_for, _LONGEST_WINDOW))
        values, errors = block.values.copy(), block.fields["error"].copy()
        values[:, holed] = np.where(absent, said[:, holed] + distance[:, holed], values[:, holed])
        errors[:, holed] = np.where(absent, error, errors[:, holed])
        return block.having(value=values, error=errors)


@dataclass(frozen=True, eq=False)
class _Lag(Step):
    """Adds the values and errors of one and two ticks back. Across a gap, the value is as good as unknown."""

    def start(self, width: int) -> State:
        return {"ticks": np.full(2, NEVER), "value": np.zeros((2, width)), "error": np.zeros((2, width))}

    def update(self, state: State, block: Block) -> Block:
        ticks = np.concatenate([state["ticks"], block.ticks])
        values, errors = (np.vstack([state[name], block.fields[name]]) for name in ("value", "error"))
        state.update(ticks=ticks[-2:], value=values[-2:], error=errors[-2:])
        lagged = {}
        for lag, name in ((1, "before"), (2, "earlier")):
            rows = slice(2 - lag, -lag)
            gap = (block.ticks - ticks[rows] != lag)[:, None]
            lagged[name] = values[rows]
            lagged[f"{name}_error"] = np.where(gap, 2.0, errors[rows]) if gap.any() else errors[rows]
        return block.having(**lagged, used=block.values)


@dataclass(frozen=True, eq=False)
class _Finish(Step):
    """Puts a wild value back into its own residual, and a hole where the value was missing."""

    def update(self, state: State, block: Block) -> Block:
        unused = block.fields["actual"] - block.fields["used"]
        residuals = {name: block.fields[name] + unused for name in block.fields if name in {"value", "level"}}
        if "level" in residuals:
            residuals["reading"] = block.fields["actual"]
        lagged = "before", "before_error", "earlier", "earlier_error"
        return block.without("absent", "actual", "error", *lagged).having(
            **residuals, used=np.clip(block.fields["used"], -WILD, WILD)
        )


@dataclass(frozen=True, eq=False)
class _AsResiduals(Step):
    """With nothing to regress on, a reading is its own residual."""

    names: tuple[str, ...]

    def update(self, state: State, block: Block) -> Block:
        fields = dict.fromkeys([*self.names, "reading"] if "level" in self.names else self.names, block.values)
        return block.without("error").having(**fields, **{f"{name}_doubt": _errors(block) for name in self.names})


def _errors(block: Block) -> Floats:
    return block.fields.get("error", zeros_like(block.values))


def residual_stages(regression: Regression | None, level: bool, more: Sequence[Product] = ()) -> list[Stage]:
    """From standardised readings to the white residual "value", which is NaN where the reading is missing.

    The field "used" has the readings clipped, with their holes filled.
    With `level`, there are the residual "level" and the "reading" too. Beside each residual is its doubt,
    such as "value_doubt".
    """
    if regression is None:
        return [_AsResiduals(("value", "level") if level else ("value",))]
    identity = sparse.eye_array(regression.level.shape[0])
    terms = [
        ("value", identity - regression.now, "value", "error"),
        ("value", -regression.before, "before", "before_error"),
        ("value", -regression.earlier, "earlier", "earlier_error"),
        *([("level", identity - regression.level, "value", "error")] if level else []),
    ]
    products = list(more)
    for target, matrix, source, error in terms:
        products += [
            Product(canonical(matrix), source, target),
            Product(canonical(abs(matrix)), error, f"{target}_doubt"),
        ]
    peers = canonical(regression.level)
    ask_peers = Join(Product(peers, "value", "peers_say"), Product(abs(peers), "absent", "peers_lack"))
    return [_Guess(), ask_peers, _Impute(regression.level_noise), _Lag(), Join(*products), _Finish()]
