"""Finishes the forecast, and makes its errors fit to be added up: of unit variance, with light tails, or white.

The field "residual" is in the fitted deviations of the forecast's error, and "innovation" in its own. Beside each are
its levels, its "scale", its "error" from guessed inputs, and whether it is "trusted" enough to be learned from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bytewax_graphcpd.baseline.deviations import FURTHEST, UNKNOWN, WILD
from bytewax_graphcpd.baseline.kinds.base import carried
from bytewax_graphcpd.baseline.kinds.slow import spread_over
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import LARGEST, NEGLIGIBLE, Array, Floats, Mask, Singles, is_zero, zeros_like
from bytewax_graphcpd.incidents.departures import SAME_LEVEL
from bytewax_graphcpd.steps.chain import Block, State, Step, Tap
from bytewax_graphcpd.steps.parts import Part, rows

MOST_PERSISTENT = 0.995
"""No history can tell a higher correlation from one tick to the next from a random walk's."""
# The degrees of freedom that are tried for Student's t: from a Gaussian's to the fewest that have a variance.
_FREEDOMS = 1 / np.linspace(1 / 400, 1 / 3, 8)
# A residual is mapped from the lightest of those that leaves it at most this kurtosis, which is 3 for a Gaussian.
_MOST_KURTOSIS = 3.2
# `scan`'s tests learn their own tails, and taming blurs which sensor moved. So it gets no fewer degrees than this.
_GENTLE_FREEDOM = 20


def _trusted(present: Mask, error: Array) -> Mask:
    """Mark the values that owe little to guesses: those leave them over half of their weight."""
    return present if is_zero(error) else present & (np.hypot(1, error) < 2)


@dataclass(frozen=True, eq=False)
class Residual(Part):
    """Adds the field "residual", which is 0 where the reading is missing."""

    deviation: Floats = rows(1)
    """That of the forecast's error, in the sensor's own deviations."""
    count_noise: Floats = rows()
    """The least noise of a sensor that counts something rare, in the same. It is 0 for any other."""

    def update(self, state: State, block: Block) -> Block:
        present, error = np.isfinite(block.values), block.fields["forecast_error"]
        residual, error = block.values / self.deviation, error if is_zero(error) else error / self.deviation
        np.copyto(residual, 0, where=~present)
        levels = dict.fromkeys(("residual_recent", "residual_old"), zeros_like(residual))
        return block.having(
            residual=residual,
            residual_error=error,
            residual_trusted=_trusted(present, error),
            **levels,
        )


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
        forecast, lowest = forecast if is_zero(recent) else forecast + recent * self.deviation, None
        if state["never_negative"].any():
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
        units: dict[str, Any] = {"mean": self.mean, "unit": self.unit, "deviation": self.deviation, "lowest": -np.inf}
        units = {name: fields.get(name, np.broadcast_to(each, shape)) for name, each in units.items()}
        return block.having(
            operating_point=forecast, residual=residual, **units | ({} if lowest is None else {"lowest": lowest})
        )


def taps(has_level: bool, has_peers: bool) -> list[Tap]:
    """Return the taps of the forecast, which go after `Expect` and the noise."""

    def expected(fields: dict[str, Array]) -> Floats:
        mean, point = fields["mean"], fields["operating_point"]
        value = np.maximum(mean + fields["unit"] * point, fields["lowest"]) if any(point.strides) else mean
        value = value + fields["last_reading"] if "last_reading" in fields else value
        return value if fields["ready"].all() else np.where(fields["ready"], value, np.nan)

    def spread(fields: dict[str, Array]) -> Singles:
        # Tests count an error that lasts many times over, which is no reason to expect more than an unknown one.
        noise, error = fields["deviation"] * fields.get("residual_scale", 1), fields["forecast_error"]
        return _single(fields["unit"] * (noise if is_zero(error) else np.hypot(noise, np.minimum(error, UNKNOWN))))

    def offset(fields: dict[str, Array]) -> Singles:
        return _single(fields["residual_recent"] * fields["deviation"] * fields["unit"])

    def as_input(fields: dict[str, Array]) -> Singles:
        return _single((fields["departure"] + fields["outside"] - fields["operating_point"]) * fields["unit"])

    found = [Tap("expected", expected), Tap("spread", spread), *([Tap("offset", offset)] if has_level else [])]
    return found + (
        [Tap("as_input", as_input), Tap("peer_weight", lambda fields: fields["weight_in_turn"])] * has_peers
    )


def _single(values: Floats) -> Singles:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Innovation(Part):
    """Adds the field "innovation": the residual less what its last value foretold, as an AR(1) series."""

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
        fields, now = block.fields | {"tick": block.ticks[:, None]}, block.ticks[:, None]
        residual, recent, error = fields["residual"], fields["residual_recent"], fields["residual_error"]
        present = np.isfinite(block.values)
        # A glitch foretells nothing.
        telling = present & (np.abs(residual - recent) < WILD)
        past = {name: carried(fields[name], telling, last) for name, last in state.items()}
        state.update({name: each[-1] for name, each in past.items()})
        share, deviation = (
            np.broadcast_to(self.persistence, residual.shape),
            np.broadcast_to(self.deviation, residual.shape),
        )
        if (late := (age := now - past["tick"][:-1]) != 1).any():
            share, deviation, usual = share.copy(), deviation.copy(), share[late]
            share[late] = usual ** np.minimum(age[late], FURTHEST)
            deviation[late] *= np.sqrt((1 - share[late] ** 2) / (1 - usual**2))
        levels = {
            age: fields[f"residual_{age}"] * ((1 - self.persistence) / self.deviation) for age in ("recent", "old")
        }
        news = (residual - recent - share * (past["residual"][:-1] - recent)) / deviation
        if not (is_zero(error) and is_zero(past["residual_error"])):
            error = np.hypot(error, share * past["residual_error"][:-1]) / deviation
        found = levels | {"error": error, "trusted": _trusted(present, error)}
        return block.having(
            innovation=(news + levels["recent"]) * present,
            **{f"innovation_{name}": each for name, each in found.items()},
        )


def to_gaussian(values: Array, freedom: Array | float) -> Array:
    """Map Student's t to the normal by Wallace's formula (1959), which tames an outlier without hiding it."""
    squares = np.minimum(np.abs(values), LARGEST) ** 2
    return np.copysign(np.sqrt((freedom - 1 / 2) * np.log1p(squares / freedom)), values)


@dataclass(frozen=True, eq=False)
class Tails(Part):
    """Makes the signal close to standard normal: the distance of the `source` from the nearer of its levels."""

    freedom: Floats = rows(_FREEDOMS[0])
    """Of the Student's t that has each vertex's tails. It is infinite for a stated noise."""
    width: Floats = rows(1)
    centre: Floats = rows()
    gain: Floats = rows(1)
    source: str = "residual"
    keeps_level: bool = False
    """Whether to leave the level in, for a detector that forgets levels by itself."""
    period: Floats | None = None
    """For slow sensors, the ticks for which each residual stands."""

    @classmethod
    def gaussian(cls, size: int) -> Self:
        """Return the tails that change nothing."""
        return cls(np.full(size, np.inf), np.ones(size), np.zeros(size), np.ones(size))

    @classmethod
    def fitted(cls, values: Floats, present: Mask, gently: bool) -> Self:
        """Find for each column the lightest t that leaves it no heavy tails. `gently` is for `scan`."""
        tails, counts = cls.gaussian(values.shape[1]), present.sum(axis=0)
        tails.freedom[:], values = _FREEDOMS[0], np.where(present, values, 0)
        todo = np.flatnonzero((counts >= FEWEST_ROWS) & (np.abs(values).max(axis=0) > NEGLIGIBLE))
        for freedom in _FREEDOMS[_GENTLE_FREEDOM * gently < _FREEDOMS]:
            width = np.sqrt(1 - 2 / freedom)
            light = to_gaussian(values[:, todo] / width, freedom)
            centre = light.sum(axis=0) / counts[todo]
            squares = ((light - centre) * present[:, todo]) ** 2
            variance = np.maximum(squares.sum(axis=0) / counts[todo], NEGLIGIBLE)
            if not gently:
                tails.width[todo], tails.centre[todo], tails.gain[todo] = (
                    width,
                    centre,
                    1 / np.sqrt(np.maximum(variance, 1 / 2)),
                )
            tails.freedom[todo] = freedom
            todo = todo[(squares**2).sum(axis=0) / counts[todo] > _MOST_KURTOSIS * variance**2]
        return tails

    @cached_property
    def _is_gaussian(self) -> bool:
        return bool(np.isinf(self.freedom).all())

    def in_deviations(self, block: Block, distance: Floats, source: str) -> tuple[Floats, Floats | float]:
        """Return a `distance` of a source in its present deviations, and the weight that guesses leave it."""
        scale, error = block.fields.get(f"{source}_scale"), block.fields[f"{source}_error"]
        distance = distance if scale is None else distance / scale
        if is_zero(error):
            return distance, 1.0
        weight = 1 / np.hypot(1, error if scale is None else error / scale)
        return distance * weight, weight

    def white(self, block: Block, lightly: bool = True) -> Floats:
        """Return the signal, which is NaN where the reading is missing. Without `lightly`, it keeps its tails."""
        values, recent, old = (block.fields[self.source + part] for part in ("", "_recent", "_old"))
        if self.keeps_level:
            scale = block.fields.get(f"{self.source}_scale", 1)
            values = values if is_zero(recent) else values + recent * (scale - 1)
        elif not (is_zero(recent) and is_zero(old)):
            beyond = old - recent - np.clip(old - recent, -SAME_LEVEL, SAME_LEVEL)
            values = values - recent - np.clip(values - recent, np.minimum(beyond, 0), np.maximum(beyond, 0))
        values, weight = self.in_deviations(block, values, self.source)
        if lightly and not self._is_gaussian:
            values = (to_gaussian(values / self.width, self.freedom) - self.centre * weight) * self.gain
        if self.keeps_level and self.period is not None:
            # Around a level that has shifted, noise is still only noise.
            level = to_gaussian(recent / self.width, np.minimum(self.freedom, LARGEST)) * self.gain
            return np.where(np.isfinite(block.values), self._spread(values - level) + self._spread(level), np.nan)
        return np.where(np.isfinite(block.values), self._spread(values), np.nan)

    def from_level(self, block: Block, age: str) -> tuple[Singles, Floats | float]:
        """Return the residual's distance from its "recent" or "old" level, with light tails, and its weight.

        Single precision is five times as fast, and errs by under 0.01 deviations.
        """
        distance = (block.fields["residual"] - block.fields[f"residual_{age}"]) * np.isfinite(block.values)
        values, weight = self.in_deviations(block, distance, "residual")
        if self._is_gaussian:
            return self._spread(values.clip(-FURTHEST, FURTHEST)).astype(np.float32), weight
        values = to_gaussian(values.clip(-LARGEST, LARGEST).astype(np.float32), self.freedom.astype(np.float32))
        return self._spread(values).astype(np.float32, copy=False), weight

    def _spread(self, values: Array) -> Array:
        return values if self.period is None else spread_over(values, self.period)

    def update(self, state: State, block: Block) -> Block:
        kept = {name: block.fields[name] for name in ("ready", "fault") if name in block.fields}
        return Block(block.ticks, kept | {"value": self.white(block)}, block.clock, block.revision)
