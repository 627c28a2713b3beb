"""How large each sensor's noise is now, and at this time of day, compared with what the fit found."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.calendar import DAY, HOUR, Calendar
from bytewax_graphcpd.baseline.residuals import is_trusted
from bytewax_graphcpd.core.arrays import LARGEST, Array, Floats, Ints, Learned
from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.learner import Learner, wait_out

# Ticks between updates: enough to tell a change of noise from chance.
_PERIOD = 32
# In ticks for the overall size, which is then known to about 3%, and in cycles for the size at each of the hours.
_MEMORY, _HOURLY_MEMORY = 400, 20
# A residual counts as at most this many times its expected size.
_CLIP = 4.0
# And as at least this many of the fitted deviations, so that a sensor at rest is not taken for one without noise.
_FLOOR = 0.25
# In a fit, what is clipped depends on the size, and this many rounds settle both.
_ROUNDS = 3
# The size of standard normal noise.
_GAUSSIAN = float(np.sqrt(2 / np.pi))
GAUSSIAN_SCALE = {"usual": _GAUSSIAN, "size": _GAUSSIAN, "hourly": 1.0}
"""What `NoiseScale` knows of a vertex that it has not seen."""


def hours_of(calendar: Calendar | None, block: Block) -> tuple[Ints, int]:
    """Return the part of the main cycle that each tick is in, and how many parts there are."""
    if calendar is None:
        return np.zeros_like(block.ticks), 1
    count = int(min(calendar.period, DAY // HOUR))
    return (calendar.locate(block.ticks, block.clock).phase * count).astype(np.int64), count


def sizes_of(block: Block, source: str) -> Floats:
    """Return how far a residual lies from the nearer of its references, or NaN where it is missing or unsure."""
    values = block.fields[source]
    sizes = np.abs(values - block.fields.get(f"{source}_recent", 0))
    if f"{source}_old" in block.fields:
        np.minimum(sizes, np.abs(values - block.fields[f"{source}_old"]), out=sizes)
    return np.where(is_trusted(block, source), sizes.clip(_FLOOR, LARGEST), np.nan)


def start_noise_scale(sizes: Array, hours: Ints, count: int) -> Learned:
    """Return what `NoiseScale` knows of a history's `sizes`."""
    present, sizes = ~np.isnan(sizes), np.nan_to_num(sizes)
    members = 1.0 * (hours == np.arange(count)[:, None])
    seen, usual = members @ present, np.ones(sizes.shape[1])
    expected = np.ones((count, 1))
    for _ in range(_ROUNDS):
        sums = members @ np.minimum(sizes, _CLIP * expected[hours])
        usual = (sums.sum(axis=0) + _GAUSSIAN) / (seen.sum(axis=0) + 1)
        expected = (sums + usual) / (seen + 1)
    return {"usual": usual, "size": usual.copy(), "hourly": (expected / usual).T}


@dataclass(frozen=True, eq=False)
class NoiseScale(Learner):
    """Adds the field that a residual is to be divided by, such as "level_scale"."""

    source: str
    calendar: Calendar | None
    patience: float

    def start(self, width: int) -> State:
        notes = {"sizes": np.zeros((_PERIOD, width), np.float32), "hours": np.zeros(_PERIOD, np.int64)}
        return super().start(width) | notes | {"scales": self.known["hourly"].T.copy(), "waited": np.zeros(width)}

    def periods(self, block: Block) -> Ints:
        return block.ticks // _PERIOD

    def begin(self, state: State, block: Block) -> None:
        state["sizes"][:] = np.nan
        state["scales"] = self._shape(state["hourly"]) * state["size"] / state["usual"]

    def _shape(self, hourly: Floats) -> Floats:
        """Shrink the differences between hours by as much as chance alone would give them (James and Stein)."""
        if self.calendar is None:
            return np.ones_like(hourly)
        shape = np.log(hourly / hourly.mean(axis=0))
        chance = 1 / (2 * _HOURLY_MEMORY) * len(hourly) / self.calendar.period
        return np.exp(shape * (1 - chance / np.maximum(shape.var(axis=0), chance)))

    def apply(self, state: State, block: Block) -> Block:
        hours, rows = hours_of(self.calendar, block)[0], block.ticks % _PERIOD
        if self.learns:
            state["sizes"][rows], state["hours"][rows] = sizes_of(block, self.source), hours
        return block.having(**{f"{self.source}_scale": state["scales"][hours]})

    def learn(self, state: State) -> None:
        present, expected = ~np.isnan(state["sizes"]), state["scales"][state["hours"]] * state["usual"]
        ratios, count = np.where(present, state["sizes"], 0) / expected, present.sum(axis=0)
        clipped = np.minimum(ratios, _CLIP)
        ratio = clipped.sum(axis=0) / np.maximum(count, 1)
        learning, accepting = wait_out(state, ratio, count > 0, _PERIOD, self.patience)
        size = state["size"]
        state["size"] = size * np.where(
            accepting, ratios.sum(axis=0) / np.maximum(count, 1), 1 + learning * (ratio - 1) * count / _MEMORY
        )
        if self.calendar is not None:
            rate = (learning & ~accepting) * len(state["hourly"]) / self.calendar.period / _HOURLY_MEMORY
            seen = clipped * expected / size
            members = 1.0 * (state["hours"] == np.arange(len(state["hourly"]))[:, None])
            state["hourly"] += rate * (members @ seen - (members @ present) * state["hourly"])


@dataclass(frozen=True, eq=False)
class KeepLevel(Step):
    """Scales a residual about its recent level and leaves that level in, for a detector that forgets levels itself."""

    source: str

    def update(self, state: State, block: Block) -> Block:
        names = [f"{self.source}_{part}" for part in ("recent", "scale", "old")]
        level, scale, _ = (block.fields[name] for name in names)
        return block.without(*names).having(**{self.source: level + (block.fields[self.source] - level) / scale})
