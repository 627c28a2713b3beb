"""Tests of each region over windows that end now: of its mean, and of its energy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Singles
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.formulas import Single, clip, formula
from bytewax_graphcpd.detectors.scan.findings import Cells, Found, likeliest_age, offer, ticks_since_end
from bytewax_graphcpd.detectors.scan.running_sums import RunningSums, accumulated, in_window
from bytewax_graphcpd.detectors.scan.search import Explain, Test
from bytewax_graphcpd.detectors.scan.window_loops import best_rises, best_shifts
from bytewax_graphcpd.incidents.departures import FRESH_TICKS, LONGEST_WINDOW
from bytewax_graphcpd.steps.chain import Block, State

# Close enough together that a shift of any length loses little to the nearest.
MEAN_WINDOWS = np.array([1, 2, 4, 7, 11, 16, 24, 38, LONGEST_WINDOW])
ENERGY_WINDOWS = np.array([1, 3, 8, 24])
# A deviation up to this factor above the usual is no change, however many sensors agree on it.
_ENERGY_ALLOWANCE = 1.1


@dataclass(frozen=True, eq=False)
class _Windows(Test):
    """A test that can tell when a change began, and whether it has ended."""

    echoes: ClassVar[bool] = True
    """Whether a change that it sees end explains other findings."""
    sums: ClassVar[tuple[str, ...]]
    """The running sums in its state."""

    def start(self) -> State:
        shape = self.windows[-1], self._limits.shape[1]
        return super().start() | {name: np.zeros(shape, np.float32) for name in self.sums} | {"head": np.zeros(1, int)}

    def begin(self, state: State) -> None:
        super().begin(state)
        # Only their differences matter, which would lose their precision if the sums grew for ever.
        for name in self.sums:
            state[name] -= state[name][state["head"][0] - 1].copy()

    def _statistic(self, sums: list[Singles], window: int) -> Singles:
        """Return that of the window which ends at each tick, from running sums in order."""
        raise NotImplementedError

    def _best(
        self, state: State, values: Sequence[Singles], fused: Callable[..., None], *settings: float
    ) -> tuple[Singles, RunningSums, RunningSums]:
        """Add two new arrays to the running sums, which take them over. Return the scores too.

        The loop `fused`, once compiled, does that and `_statistic` in one pass.
        """
        rings, head = [state[name] for name in self.sums], state["head"]
        if loop := twin(fused, rings[0].shape[1]):
            scores = np.zeros(values[0].shape, np.float32)
            loop(*values, *rings, head[0], self.windows, state["bounds"], state["peak"], scores, *settings)
            scores = self._damped(scores)
        else:
            sums = [accumulated(ring, head[0], each) for ring, each in zip(rings, values, strict=True)]
            scores = self._scores(state, (self._statistic(sums, window) for window in self.windows.tolist()))
            values = [each[: len(scores)] for each in sums]
        head[0] = (head[0] + len(scores)) % len(rings[0])
        return scores, RunningSums(values[0], rings[0], head[0]), RunningSums(values[1], rings[1], head[0])

    def _report(
        self,
        found: Found,
        cells: Cells,
        tests: Floats,
        history: Floats,
        units: Floats,
        ticks: Ints,
        direction: Callable[[Floats, Ints], Floats],
    ) -> Floats:
        """Split each cell's signed `tests` into echo and what goes on, which it returns. `history` has its sums."""
        depth, (rows, columns), going = history.shape[1], self._in_block(cells), np.arange(len(tests))
        within, scales = np.full(len(tests), depth), np.full(len(tests), self.scale)
        current, age = np.zeros(len(tests)), np.zeros(len(tests), dtype=np.int64)
        # What is left after an end may itself have ended, so look again until something goes on.
        while len(going):
            best = np.where(self.windows <= within[going, None], np.abs(tests[going]), -1).argmax(axis=1)
            current[going] = tests[going, best]
            rising = history[going] * np.sign(current[going])[:, None]
            age[going] = likeliest_age(rising, within[going])
            ended = ticks_since_end(rising, age[going], units[going, best])
            going = going[ended > 0]
            within[going] = ended[ended > 0]
        if self.echoes:
            over = np.flatnonzero(within < depth)
            details = {"echo_end": ticks[rows[over] + depth - within[over]], "echo_scale": scales[over]}
            offer(found, "echo", (rows[over], columns[over]), np.abs(tests[over]).max(axis=1), **details)
        onsets = ticks[rows + depth + 1 - age]
        fresh = (np.abs(tests[:, self.windows <= FRESH_TICKS]) >= 1).any(axis=1)
        details = {"direction": direction(current, age), "onset": onsets, "scale": scales, "fresh": fresh}
        offer(found, "value", (rows, columns), np.abs(current), **details)
        return current

    @staticmethod
    def _ticks(state: State, block: Block, depth: int) -> Ints:
        ticks = np.concatenate([state["ticks"] if "ticks" in state else np.full(depth, block.ticks[0]), block.ticks])
        state["ticks"] = ticks[-depth:]
        return ticks


def level_of(level: Single, apart: Single, lost: Single, deviation: Single) -> tuple[Single, Single]:
    """Shrink a region's level and the gap between its references where some of its members' residuals are `lost`.

    Residuals of peers cancel within a region, and no longer do then.
    """
    one = np.float32(1)
    caution = one / np.sqrt(one + lost / (deviation * deviation))
    return level * caution, apart * caution


@formula
def _beyond_references(
    level: Single, apart: Single, lost: Single, deviation: Single, chance: Single
) -> tuple[Single, Single]:
    (level, apart), one = level_of(level, apart, lost, deviation), np.float32(1)
    half = np.abs(apart) * clip(np.abs(apart) / chance - one, np.float32(0), one) / np.float32(2)
    return level - half, -level - half


@dataclass(frozen=True, eq=False)
class MeanShift(_Windows):
    """Tests whether a region's level has left both of its references."""

    kind: ClassVar[str] = "mean"
    windows: ClassVar[Ints] = MEAN_WINDOWS
    sums: ClassVar[tuple[str, ...]] = "above", "below"

    def measure(self, state: State, block: Block) -> tuple[Singles, Explain]:
        level, apart, lost = self._read(block, "level"), self._read(block, "apart"), self._read(block, "lost")
        beyond = self.beyond_references(level, apart, lost)
        (scores, above, below), depth = self._best(state, beyond, best_shifts), LONGEST_WINDOW
        ticks = self._ticks(state, block, depth)

        def explain(cells: Cells, found: Found) -> None:
            ages, bounds = np.arange(1, depth + 1), state["bounds"].T[cells[1]]
            rise, fall = (np.maximum(sums.trailing(cells, ages), 0) for sums in (above, below))
            history, units = rise - fall, np.sqrt(MEAN_WINDOWS) * self._limits.T[cells[1]] / bounds
            tests = history[:, MEAN_WINDOWS - 1] / bounds
            current = self._report(found, cells, tests, history, units, ticks, lambda signed, _: np.sign(signed))
            if self.scale == 0:
                found["own"][cells] = current

        return scores, explain

    def _statistic(self, sums: list[Singles], window: int) -> Singles:
        return np.maximum(*(in_window(each, LONGEST_WINDOW, window) for each in sums))

    @cached_property
    def _chance(self) -> Singles:
        """References that differ less than the longest window's mean does by chance are two measures of one level."""
        return self._deviations[-1] / LONGEST_WINDOW

    def beyond_references(self, level: Singles, apart: Singles, lost: Singles | float = 0.0) -> tuple[Singles, Singles]:
        """Return how far the level is above the higher of its references, and below the lower."""
        return _beyond_references(level, apart, lost, self._deviations[0], self._chance)


@dataclass(frozen=True, eq=False)
class EnergyRise(_Windows):
    """Tests whether a region's squared residuals have grown, as they do when a relation between sensors breaks.

    The statistic is the root of their mean, in units of the usual.
    """

    kind: ClassVar[str] = "energy"
    windows: ClassVar[Ints] = ENERGY_WINDOWS
    sums: ClassVar[tuple[str, ...]] = "energy", "signed"
    damping: ClassVar[float] = 0.5
    # In a level that wanders, a shift that goes on is one burst of energy that has ended.
    echoes: ClassVar[bool] = False

    usual: Floats
    """The region's mean sum of squares."""
    vagueness: float
    """A score beyond 1 is replaced by this root of it. Any change in a wide region adds to its energy, which says
    little of where, so a sharper finding should win."""

    @cached_property
    def _usual(self) -> Singles:
        return self._by_region(self.usual)

    def measure(self, state: State, block: Block) -> tuple[Singles, Explain]:
        values = self._read(block, "energy") / self._usual - 1, self._read(block, "signed").copy()
        (scores, sums, signed), depth = self._best(state, values, best_rises, _ENERGY_ALLOWANCE), ENERGY_WINDOWS[-1]
        ticks = self._ticks(state, block, depth)

        def explain(cells: Cells, found: Found) -> None:
            history, bounds = sums.trailing(cells, np.arange(1, depth + 1)), state["bounds"].T[cells[1]]
            tests = (np.maximum(_rise(history[:, ENERGY_WINDOWS - 1], ENERGY_WINDOWS), 0) / bounds) ** self.damping
            tests = np.minimum(tests, tests ** (1 / self.vagueness))
            # A mean square has twice the relative deviation of its root.
            units = self._limits.T[cells[1]] / (2 * bounds * np.sqrt(ENERGY_WINDOWS))

            def direction(_: Floats, age: Ints) -> Floats:
                return np.sign(signed.trailing(cells, age[:, None])[:, 0])

            self._report(found, cells, tests, history, units, ticks, direction)

        return scores, explain

    def _statistic(self, sums: list[Singles], window: int) -> Singles:
        return _rise(in_window(sums[0], ENERGY_WINDOWS[-1], window), window)


def _rise(excess: Array, window: Ints | int) -> Array:
    """Return the root mean square over a window, less what is allowed, from the sum of the squares' `excess` over 1."""
    return np.sqrt(np.maximum(1 + excess / window, 0)) - _ENERGY_ALLOWANCE
