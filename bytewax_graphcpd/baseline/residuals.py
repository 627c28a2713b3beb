"""Finishes the forecast, and finds its errors and their innovations.

The field "residual" is in the fitted deviations of the forecast's error, and "innovation" in its own. Beside each are
its levels, its "scale", its "error" from guessed inputs, and whether it is "trusted" enough to be learned from.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bytewax_graphcpd.baseline.deviations import FURTHEST, UNKNOWN, WILD
from bytewax_graphcpd.baseline.kinds.base import carried
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import (
    NEGLIGIBLE,
    Array,
    Floats,
    Ints,
    Mask,
    Singles,
    constant,
    dense,
    has_any,
    in_quadrature,
    is_zero,
    repeated,
    zeros_like,
)
from bytewax_graphcpd.core.compiling import twin, where
from bytewax_graphcpd.core.formulas import Double, Single, Truth, formula
from bytewax_graphcpd.steps.chain import Block, State, Step, Tap
from bytewax_graphcpd.steps.parts import Part, rows

MOST_PERSISTENT = 0.995
"""No history can tell a higher correlation from one tick to the next from a random walk's."""


def _trusted(present: Mask, error: Floats) -> Mask:
    """Mark the values that owe little to guesses: those leave them over half of their weight."""
    return present & (error * error < 3)


@formula
def _in_deviations(values: Double, error: Double, deviation: Double) -> tuple[Double, Double, Truth]:
    present, error = np.isfinite(values), error / deviation
    return where(present, values / deviation, 0.0), error, _trusted(present, error)


@dataclass(frozen=True, eq=False)
class Residual(Part):
    """Adds the field "residual", which is 0 where the reading is missing."""

    deviation: Floats = rows(1)
    """That of the forecast's error, in the sensor's own deviations."""
    count_noise: Floats = rows()
    """The least noise of a sensor that counts something rare, in the same. It is 0 for any other."""

    def update(self, state: State, block: Block) -> Block:
        residual, error, trusted = _in_deviations(block.values, block.fields["forecast_error"], self.deviation)
        levels = dict.fromkeys(("residual_recent", "residual_old"), zeros_like(residual))
        return block.having(residual=residual, residual_error=error, residual_trusted=trusted, **levels)


@dataclass(frozen=True, eq=False)
class Expect(Step):
    """Adds the level to the forecast, and keeps it from going below zero at a sensor that never has.

    That is the field "operating_point". What `taps` set aside comes of it, and of the "mean" and "unit" of readings.
    """

    mean: Floats
    unit: Floats
    deviation: Floats
    never_negative: Mask

    def start(self, width: int) -> State:
        return {"never_negative": self.never_negative.copy()}

    def update(self, state: State, block: Block) -> Block:
        fields, shape = block.fields, block.values.shape
        forecast, residual, recent = fields["forecast"], fields["residual"], fields["residual_recent"]
        forecast, lowest = forecast if is_zero(recent) else forecast + recent * self.deviation, constant(-np.inf, shape)
        if has_any(state["never_negative"]):
            zero = -self.mean / self.unit
            # Readings have been through single precision if this is a fit.
            margin = np.sqrt(NEGLIGIBLE) * (1 + np.abs(zero) + np.abs(fields["forecast"]))
            negative = block.values + fields["forecast"] < zero - margin
            holds = (
                state["never_negative"] & ~np.logical_or.accumulate(negative)
                if negative.any()
                else state["never_negative"][None]
            )
            state["never_negative"], lowest = holds[-1], np.broadcast_to(np.where(holds, 0, -np.inf), shape)
            if (below := np.fmax(zero - forecast, 0) * holds).any():
                forecast, residual = forecast + below, residual - below / self.deviation * np.isfinite(block.values)
        units = {"mean": self.mean, "unit": self.unit, "deviation": self.deviation}
        units = {name: fields[name] if name in fields else repeated(each, shape[0]) for name, each in units.items()}
        return block.having(operating_point=forecast, residual=residual, lowest=lowest, **units)


def taps(has_level: bool, has_peers: bool) -> list[Tap]:
    """Return the taps of the forecast, which go after `Expect` and the noise."""

    def expected(fields: dict[str, Array]) -> Floats:
        value = _expected(fields["ready"], fields["operating_point"], fields["mean"], fields["unit"], fields["lowest"])
        return value + fields["last_reading"] if "last_reading" in fields else value

    def spread(fields: dict[str, Array]) -> Singles:
        return _spread(fields["forecast_error"], fields.get("residual_scale", 1.0), fields["deviation"], fields["unit"])

    def offset(fields: dict[str, Array]) -> Singles:
        return _offset(fields["residual_recent"], fields["deviation"], fields["unit"])

    def as_input(fields: dict[str, Array]) -> Singles:
        return _as_input(fields["departure"], fields["outside"], fields["operating_point"], fields["unit"])

    found = [Tap("expected", expected), Tap("spread", spread), *([Tap("offset", offset)] if has_level else [])]
    return found + (
        [Tap("as_input", as_input), Tap("peer_weight", lambda fields: fields["weight_in_turn"])] * has_peers
    )


@formula
def _expected(ready: Truth, point: Double, mean: Double, unit: Double, lowest: Double) -> Double:
    return where(ready, np.maximum(mean + unit * point, lowest), np.nan)


@formula
def _spread(error: Double, scale: Double, deviation: Double, unit: Double) -> Single:
    # Tests count an error that lasts many times over, which is no reason to expect more than an unknown one.
    return unit * in_quadrature(deviation * scale, np.minimum(error, UNKNOWN))


@formula
def _offset(level: Double, deviation: Double, unit: Double) -> Single:
    return level * deviation * unit


@formula
def _as_input(departure: Double, outside: Double, point: Double, unit: Double) -> Single:
    return (departure + outside - point) * unit


@dataclass(frozen=True, eq=False)
class Innovation(Part):
    """Adds the field "innovation": the residual less what its last value foretold, as an AR(1) series."""

    remembered: ClassVar[tuple[str, ...]] = "residual", "residual_error", "tick"

    persistence: Floats = rows()
    deviation: Floats = rows(1)

    @classmethod
    def fitted(cls, history: Block, present: Mask) -> Self:
        """Fit it by Yule and Walker's equation. A correlation that chance could give is taken as none."""
        values = (history.fields["residual"] - history.fields["residual_recent"]).clip(-WILD, WILD)
        pairs = present[1:] & present[:-1] & (np.diff(history.ticks) == 1)[:, None]
        now, before, count = values[1:] * pairs, values[:-1] * pairs, np.maximum(pairs.sum(axis=0), 1)
        persistence = ((now * before).sum(axis=0) / ((before**2).sum(axis=0) + NEGLIGIBLE)).clip(
            -MOST_PERSISTENT, MOST_PERSISTENT
        )
        persistence *= (count * persistence**2 > WILD) & (count >= FEWEST_ROWS)
        deviation = np.sqrt(((now - persistence * before) ** 2).sum(axis=0) / count)
        return cls(persistence, np.where(persistence != 0, np.maximum(deviation, 1 - MOST_PERSISTENT), 1))

    def start(self, width: int) -> State:
        return {"residual": np.zeros(width), "residual_error": np.zeros(width), "tick": np.full(width, -np.inf)}

    def update(self, state: State, block: Block) -> Block:
        fields, present = block.fields, np.isfinite(block.values)
        given = fields["residual"], fields["residual_recent"], fields["residual_error"]
        if loop := twin(_innovate, present.shape[1]):
            news, error = np.empty(present.shape), np.empty(present.shape)
            own = dense(self.persistence), dense(self.deviation), *(state[name] for name in self.remembered)
            has_error = loop(dense(block.ticks, np.int64), dense(present, bool), *map(dense, given), *own, news, error)
            error = error if has_error else zeros_like(error)
        else:
            news, error = self._news(state, block.ticks[:, None], present, *given)
        levels, kept = (fields["residual_recent"], fields["residual_old"]), (1 - self.persistence) / self.deviation
        news, recent, old, trusted = _with_levels(news, present, error, *levels, kept)
        return block.having(
            innovation=news,
            innovation_recent=recent,
            innovation_old=old,
            innovation_error=error,
            innovation_trusted=trusted,
        )

    def _news(
        self, state: State, now: Ints, present: Mask, residual: Floats, recent: Floats, error: Floats
    ) -> tuple[Floats, Floats]:
        """Return the innovation's distance from its recent level, and its error."""
        # A glitch foretells nothing.
        telling = present & (np.abs(residual - recent) < WILD)
        past = [
            carried(each, telling, state[name])
            for name, each in zip(self.remembered, (residual, error, now), strict=True)
        ]
        state.update({name: each[-1] for name, each in zip(self.remembered, past, strict=True)})
        last, last_error, then = (each[:-1] for each in past)
        share, deviation = (repeated(each, len(now)) for each in (self.persistence, self.deviation))
        if (late := (age := now - then) != 1).any():
            share, deviation, usual = share.copy(), deviation.copy(), share[late]
            share[late] = usual ** np.minimum(age[late], FURTHEST)
            deviation[late] *= np.sqrt((1 - share[late] ** 2) / (1 - usual**2))
        if not (is_zero(error) and is_zero(last_error)):
            error = in_quadrature(error, share * last_error) / deviation
        return (residual - recent - share * (last - recent)) / deviation, error


@formula
def _with_levels(
    news: Double, present: Truth, error: Double, recent: Double, old: Double, kept: Double
) -> tuple[Double, Double, Double, Truth]:
    return (news + recent * kept) * present, recent * kept, old * kept, _trusted(present, error)


def _innovate(
    ticks: Ints,
    present: Mask,
    residual: Floats,
    recent: Floats,
    error: Floats,
    persistence: Floats,
    deviations: Floats,
    last: Floats,
    last_error: Floats,
    then: Floats,
    news: Floats,
    errors: Floats,
) -> bool:
    """Do `Innovation._news`, and say whether there are any `errors`."""
    assert residual.shape == recent.shape == error.shape == present.shape == (len(ticks), len(last))
    assert len(persistence) == len(deviations) == len(last) == len(last_error) == len(then)
    has_error = False
    for row, tick in enumerate(ticks):
        for at in range(len(last)):
            share, deviation, distance = persistence[at], deviations[at], residual[row, at] - recent[row, at]
            if tick - then[at] != 1:
                share **= min(tick - then[at], FURTHEST)
                deviation *= np.sqrt((1 - share**2) / (1 - persistence[at] ** 2))
            news[row, at], errors[row, at] = (distance - share * (last[at] - recent[row, at])) / deviation, 0
            if error[row, at] or last_error[at]:
                errors[row, at] = np.sqrt(error[row, at] ** 2 + (share * last_error[at]) ** 2) / deviation
                has_error = True
            if present[row, at] and abs(distance) < WILD:
                last[at], last_error[at], then[at] = residual[row, at], error[row, at], tick
    return has_error
