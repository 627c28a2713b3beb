"""Tests of each region over windows that end now: of its mean, and of its energy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Singles, dense, is_wide, is_zero
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.detectors.scan.findings import Cells, Found, likeliest_age, offer, ticks_since_end
from bytewax_graphcpd.detectors.scan.search import Explain, Test
from bytewax_graphcpd.detectors.scan.window_loops import add_levels, best_rises, best_shifts
from bytewax_graphcpd.incidents.departures import FRESH_TICKS, LONGEST_WINDOW
from bytewax_graphcpd.steps.chain import Block, State

# Close enough together that a shift of any length loses little to the nearest.
MEAN_WINDOWS = np.array([1, 2, 4, 7, 11, 16, 24, 38, LONGEST_WINDOW])
ENERGY_WINDOWS = np.array([1, 3, 8, 24])
# A deviation up to this factor above the usual is no change, however many sensors agree on it.
_ENERGY_ALLOWANCE = 1.1
# Running sums are moved only once in this many ticks.
_SPARE_ROWS = 32


def _extended(past: Singles, rows: int) -> Singles:
    """Return `past` and room for more rows. It is a view of a longer array, so most blocks need not copy it."""
    if not is_wide(past):
        return np.concatenate([past, np.empty((rows, past.shape[1]), np.float32)])
    whole, wanted = past.base, len(past) + rows
    if not (isinstance(whole, np.ndarray) and whole.shape[1:] == past.shape[1:] and len(whole) >= wanted):
        whole = np.empty((len(past) + max(rows, _SPARE_ROWS), past.shape[1]), np.float32)
    elif (start := (past.ctypes.data - whole.ctypes.data) // max(whole.strides[0], 1)) + wanted <= len(whole):
        return whole[start : start + wanted]
    # NumPy moves a flat array within itself with no temporary copy.
    whole.reshape(-1)[: past.size] = past.reshape(-1)
    return whole[:wanted]


def _room(state: State, name: str, like: Singles, depth: int) -> Singles:
    """Return the running sums of the last `depth` ticks, and room for those of a block `like` this, which it keeps."""
    sums = _extended(state[name] if name in state else np.zeros((depth, like.shape[1]), np.float32), len(like))
    state[name] = sums[-depth:]
    return sums


def _accumulate(sums: Singles, values: Singles) -> Singles:
    """Fill the last rows of running `sums` with `values`, so that a window's sum is one subtraction."""
    depth = len(sums) - len(values)
    if is_wide(sums) or len(values) == 1:
        for row, now in enumerate(values, depth):
            np.add(sums[row - 1], now, out=sums[row])
    else:
        sums[depth:] = values
        np.cumsum(sums[depth - 1 :], axis=0, out=sums[depth - 1 :])
    return sums


def _window(sums: Singles, depth: int, window: int) -> Singles:
    """Return the sum over the window that ends at each tick of the block."""
    return sums[depth:] - sums[depth - window : -window]


def _trailing(sums: Singles, depth: int, cells: Cells, ages: Ints) -> Floats:
    """Return cells × ages: the sum over that many last ticks."""
    rows, columns = cells[0][:, None] + depth, cells[1][:, None]
    return (sums[rows, columns] - sums[rows - ages, columns]).astype(float)


@dataclass(frozen=True, eq=False)
class _Windows(Test):
    """A test that can tell when a change began, and whether it has ended."""

    echoes: ClassVar[bool] = True
    """Whether a change that it sees end explains other findings."""
    sums: ClassVar[tuple[str, ...]]
    """The running sums in its state."""

    def begin(self, state: State) -> None:
        super().begin(state)
        # Only their differences matter, which would lose their precision if the sums grew for ever.
        for name in state.keys() & self.sums:
            state[name] -= state[name][-1].copy()

    def _best(
        self, state: State, statistics: Iterable[Singles], fused: Callable[..., None], sums: Singles, other: Any
    ) -> Singles:
        """Do `_scores`. The loop `fused`, once compiled, works the statistics out from its two arguments."""
        if (loop := twin(fused, sums.shape[1])) is None:
            return self._scores(state, statistics)
        scores = np.zeros((len(sums) - self.windows[-1], sums.shape[1]), np.float32)
        if not state["bounds"].shape == state["peak"].shape == (len(self.windows), sums.shape[1]):
            raise ValueError("the state is for other regions")
        loop(sums, other, self.windows, dense(state["bounds"], np.float32), state["peak"], scores)
        return self._damped(scores)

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


def level_of(level: Singles, apart: Singles, lost: Singles, deviation: Singles) -> tuple[Singles, Singles]:
    """Shrink a region's level and the gap between its references where some of its members' residuals are `lost`.

    Residuals of peers cancel within a region, and no longer do then.
    """
    if is_zero(lost):
        return level, apart
    caution: Singles = np.reciprocal(np.sqrt(1 + lost / deviation**2))
    return level * caution, apart * caution


@dataclass(frozen=True, eq=False)
class MeanShift(_Windows):
    """Tests whether a region's level has left both of its references."""

    kind: ClassVar[str] = "mean"
    windows: ClassVar[Ints] = MEAN_WINDOWS
    sums: ClassVar[tuple[str, ...]] = "above", "below"

    def measure(self, state: State, block: Block) -> tuple[Singles, Explain]:
        depth, (level, apart, lost) = LONGEST_WINDOW, [self._read(block, name) for name in ("level", "apart", "lost")]
        above, below = _room(state, "above", level, depth), _room(state, "below", level, depth)
        if loop := twin(add_levels, level.shape[1]):
            loop(level, apart, lost, self._deviations[0], self._chance, above, below)
        else:
            beyond = self.beyond_references(*level_of(level, apart, lost, self._deviations[0]))
            above, below = _accumulate(above, beyond[0]), _accumulate(below, beyond[1])
        ticks = self._ticks(state, block, depth)

        def explain(cells: Cells, found: Found) -> None:
            ages, bounds = np.arange(1, depth + 1), state["bounds"].T[cells[1]]
            rise, fall = (np.maximum(_trailing(sums, depth, cells, ages), 0) for sums in (above, below))
            history, units = rise - fall, np.sqrt(MEAN_WINDOWS) * self._limits.T[cells[1]] / bounds
            tests = history[:, MEAN_WINDOWS - 1] / bounds
            current = self._report(found, cells, tests, history, units, ticks, lambda signed, _: np.sign(signed))
            if self.scale == 0:
                found["own"][cells] = current

        def excess(window: int) -> Singles:
            rise = _window(above, depth, window)
            return np.maximum(rise, _window(below, depth, window), out=rise)

        return self._best(state, map(excess, MEAN_WINDOWS.tolist()), best_shifts, above, below), explain

    @cached_property
    def _chance(self) -> Singles:
        """References that differ less than the longest window's mean does by chance are two measures of one level."""
        return self._deviations[-1] / LONGEST_WINDOW

    def beyond_references(self, level: Singles, apart: Singles) -> tuple[Singles, Singles]:
        """Return how far the level is above the higher of its references, and below the lower."""
        half = np.abs(apart) * np.clip(np.abs(apart) / self._chance - 1, 0, 1) / 2
        return level - half, -level - half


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
        depth, excess = int(ENERGY_WINDOWS[-1]), self._read(block, "energy") / self._usual
        sums = _accumulate(_room(state, "energy", excess, depth), np.subtract(excess, 1, out=excess))
        signed = _accumulate(_room(state, "signed", excess, depth), self._read(block, "signed"))
        ticks = self._ticks(state, block, depth)

        def explain(cells: Cells, found: Found) -> None:
            history, bounds = _trailing(sums, depth, cells, np.arange(1, depth + 1)), state["bounds"].T[cells[1]]
            tests = (np.maximum(_rise(history[:, ENERGY_WINDOWS - 1], ENERGY_WINDOWS), 0) / bounds) ** self.damping
            tests = np.minimum(tests, tests ** (1 / self.vagueness))
            # A mean square has twice the relative deviation of its root.
            units = self._limits.T[cells[1]] / (2 * bounds * np.sqrt(ENERGY_WINDOWS))

            def direction(_: Floats, age: Ints) -> Floats:
                return np.sign(_trailing(signed, depth, cells, age[:, None])[:, 0])

            self._report(found, cells, tests, history, units, ticks, direction)

        rises = (_rise(_window(sums, depth, window), window) for window in ENERGY_WINDOWS.tolist())
        return self._best(state, rises, best_rises, sums, _ENERGY_ALLOWANCE), explain


def _rise(excess: Array, window: Ints | int) -> Array:
    """Return the root mean square over a window, less what is allowed, from the sum of the squares' `excess` over 1."""
    return np.sqrt(np.maximum(1 + excess / window, 0)) - _ENERGY_ALLOWANCE
