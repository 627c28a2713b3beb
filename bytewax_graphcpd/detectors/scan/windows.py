"""Tests of each region over windows that end now."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, cells_of, is_wide
from bytewax_graphcpd.detectors.scan.findings import Test, likeliest_age, offer, ticks_since_end
from bytewax_graphcpd.steps.chain import Block, State

MEAN_WINDOWS = np.array([1, 2, 4, 7, 11, 16, 24, 38, 64])
FRESH_TICKS = 8
ENERGY_WINDOWS = np.array([1, 3, 8, 24])

# A deviation up to this factor above the usual is no change, however many sensors agree on it.
_ENERGY_ALLOWANCE = 1.1
# Scores below this are upper bounds, with no details. It must not exceed the release level.
_WORTH_A_LOOK = 0.6
# How far the trend between the two references is carried forward, and the most that it can excuse.
_TREND, _LARGEST_TREND = 0.375, 0.5
# The deviation of the gap between the references, in that of the longest window's mean.
_CHANCE_GAP = 0.67
# A slow drift leaves this much in each sensor until the trend has caught up, which long or wide sums would magnify.
_DRIFT, _LONG, _WIDE = 0.1, 30, 64


def _extended(past: Floats, rows: int) -> Floats:
    """`past` and room for more rows. It is a view of a longer array, so that most blocks need not copy their past."""
    whole = past.base
    if isinstance(whole, np.ndarray) and whole.shape[1:] == past.shape[1:] and whole.strides == past.strides:
        start = (past.ctypes.data - whole.ctypes.data) // max(whole.strides[0], 1)
        if start + len(past) + rows <= len(whole):
            return whole[start : start + len(past) + rows]
    whole = np.empty((len(past) + max(rows, len(past) // 2), past.shape[1]))
    whole[: len(past)] = past
    return whole[: len(past) + rows]


def _accumulate(state: State, name: str, values: Floats, depth: int) -> Floats:
    """Running sums over the last `depth` ticks and then this block, so that any window's sum is one subtraction."""
    sums = _extended(state[name] if name in state else np.zeros((depth, values.shape[1])), len(values))
    sums[depth:] = values
    if is_wide(sums):
        for row in range(depth, len(sums)):
            sums[row] += sums[row - 1]
    else:
        np.cumsum(sums[depth - 1 :], axis=0, out=sums[depth - 1 :])
    state[name] = sums[-depth:]
    return sums


def _trailing(sums: Floats, depth: int, cells: tuple[Ints, ...], ages: Ints) -> Floats:
    """Cells × ages: the sum over that many last ticks."""
    rows, columns = cells[0][:, None] + depth, cells[1][:, None]
    return sums[rows, columns] - sums[rows - ages, columns]


@dataclass(frozen=True, eq=False)
class _Windows(Test):
    scale: int
    """Which regions: the test reads the fields that end in this number."""
    limits: Floats
    """Vertices × windows: the z at which each scores 1. Infinite where the vertex anchors no region."""
    deviations: Floats
    """Vertices × windows."""

    @cached_property
    def anchors(self) -> Ints | slice:
        has_region = np.isfinite(self.limits[:, 0])
        return slice(None) if has_region.all() else np.flatnonzero(has_region)

    @cached_property
    def bounds(self) -> Floats:
        return np.asfortranarray(self.deviations[self.anchors] * self.limits[self.anchors])

    def widen(self, state: State) -> None:
        for name in state.keys() - {"ticks"}:
            more = np.zeros((*state[name].shape[:-1], len(self.bounds) - state[name].shape[-1]), state[name].dtype)
            state[name] = np.concatenate([state[name], more], axis=-1)

    def _read(self, block: Block, name: str) -> Floats:
        return block.fields[f"{name}_{self.scale}"][:, self.anchors]

    def _in_block(self, cells: tuple[Ints, ...]) -> tuple[Ints, Ints]:
        return cells[0], cells[1] if isinstance(self.anchors, slice) else self.anchors[cells[1]]

    def _sift(self, scores: Floats, found: dict[str, Array]) -> tuple[Ints, ...]:
        """Record the low scores, and return the cells of the others."""
        high = scores >= _WORTH_A_LOOK
        found["value"][:, self.anchors] = np.maximum(found["value"][:, self.anchors], np.where(high, 0, scores))
        return cells_of(high)

    def _report(
        self,
        found: dict[str, Array],
        cells: tuple[Ints, ...],
        tests: Floats,
        windows: Ints,
        history: Floats,
        units: Floats,
        ticks: Ints,
        direction: Callable[[Floats, Ints], Floats],
    ) -> Floats:
        """Split each cell's signed `tests` into echo and what is live, which it returns. `history` holds its sums."""
        depth, (rows, columns), going = history.shape[1], self._in_block(cells), np.arange(len(tests))
        within, scales = np.full(len(tests), depth), np.full(len(tests), self.scale)
        live, age = np.zeros(len(tests)), np.zeros(len(tests), dtype=np.int64)
        # What is left after an end may itself have ended, so look again until something goes on.
        while len(going):
            best = np.where(windows <= within[going, None], np.abs(tests[going]), -1).argmax(axis=1)
            live[going] = tests[going, best]
            rising = history[going] * np.sign(live[going])[:, None]
            age[going] = likeliest_age(rising, within[going])
            ended = ticks_since_end(rising, age[going], units[going, best])
            going = going[ended > 0]
            within[going] = ended[ended > 0]
        over = np.flatnonzero(within < depth)
        ends = ticks[rows[over] + depth - within[over]]
        offer(
            found,
            "echo",
            (rows[over], columns[over]),
            np.abs(tests[over]).max(axis=1),
            echo_end=ends,
            echo_scale=scales[over],
        )
        onsets = ticks[rows + depth + 1 - age]
        fresh = (np.abs(tests[:, windows <= FRESH_TICKS]) >= 1).any(axis=1)
        details = {"direction": direction(live, age), "onset": onsets, "scale": scales, "fresh": fresh}
        offer(found, "value", (rows, columns), np.abs(live), **details)
        return live

    @staticmethod
    def _ticks(state: State, block: Block, depth: int) -> Ints:
        ticks = np.concatenate([state.get("ticks", np.full(depth, block.ticks[0])), block.ticks])
        state["ticks"] = ticks[-depth:]
        return ticks


@dataclass(frozen=True, eq=False)
class MeanShift(_Windows):
    """Has a region's level left both of its references, and the trend through them?

    Where the level wanders, a sudden move shows sooner as a jump from the last tick.
    The last column of `limits` and `deviations` is for that.
    """

    persistence: Floats
    """The correlation of the region's level from one tick to the next."""
    mass: Floats
    """The sum of the region's weights."""
    sizes: Ints

    def examine(self, state: State, block: Block, found: dict[str, Array]) -> None:
        depth, deviations = int(MEAN_WINDOWS[-1]), self.deviations[self.anchors]
        level, apart, lost = (self._read(block, name) for name in ("level", "apart", "lost"))
        if lost.any():
            # Residuals of peers cancel within a region, and no longer do when some are lost.
            caution = 1 / np.sqrt(1 + lost / deviations[:, 0] ** 2)
            level, apart = level * caution, apart * caution
        ticks = self._ticks(state, block, depth)
        sums, gaps = _accumulate(state, "level", level, depth), _accumulate(state, "apart", apart, depth)
        scores = np.zeros(level.shape)
        for window, bound in zip(MEAN_WINDOWS, self.bounds.T, strict=False):
            total = sums[depth:] - sums[depth - window : -window]
            np.maximum(scores, np.abs(total, out=total) / bound, out=scores)
        cells = self._sift(scores, found)
        if len(cells[0]):
            ages = np.arange(1, depth + 1)
            history = self._excess(_trailing(sums, depth, cells, ages), _trailing(gaps, depth, cells, ages), cells[1])
            mass, sizes = (array[self.anchors][cells[1], None] for array in (self.mass, self.sizes))
            drift = _DRIFT * mass * MEAN_WINDOWS * ((MEAN_WINDOWS > _LONG) | (sizes > _WIDE))
            excess = history[:, MEAN_WINDOWS - 1] - np.clip(history[:, MEAN_WINDOWS - 1], -drift, drift)
            units = np.sqrt(MEAN_WINDOWS) / deviations[cells[1], :-1]
            tests = excess / self.bounds[cells[1], :-1]
            live = self._report(found, cells, tests, MEAN_WINDOWS, history, units, ticks, lambda live, _: np.sign(live))
            if self.scale == 0:
                found["own"][cells] = live
        if np.isfinite(self.bounds[:, -1]).any():
            jumps = self._jumps(state, level, apart, scores, lost) * (np.diff(ticks[depth - 1 :]) == 1)[:, None]
            cells = self._sift(np.abs(jumps), found)
            details = {"direction": np.sign(jumps[cells]), "onset": block.ticks[cells[0]]}
            details |= {"scale": np.full(len(cells[0]), self.scale), "fresh": np.ones(len(cells[0]), bool)}
            offer(found, "value", self._in_block(cells), np.abs(jumps[cells]), **details)
            if self.scale == 0:
                found["own"][cells] = np.where(
                    np.abs(jumps[cells]) > np.abs(found["own"][cells]), jumps[cells], found["own"][cells]
                )

    def _excess(self, totals: Floats, gaps: Floats, columns: Ints) -> Floats:
        """How far each trailing sum lies outside the span of the recent level, the old one and their trend."""
        ages = np.arange(1, totals.shape[1] + 1)
        # References that differ only by chance are two measures of one level, and midway is the better one.
        chance = _CHANCE_GAP * self.deviations[self.anchors][columns, -2, None] * ages / ages[-1]
        gaps = gaps * np.clip(np.abs(gaps) / chance - 1.5, 0, 1)
        most = _LARGEST_TREND * self.mass[self.anchors][columns, None] * ages
        ahead = gaps / 2 + np.clip(_TREND * gaps, -most, most)
        return totals - np.clip(totals, np.minimum(ahead, -gaps / 2), np.maximum(ahead, -gaps / 2))

    def _jumps(self, state: State, levels: Floats, apart: Floats, scores: Floats, lost: Floats) -> Floats:
        """The score of the move from what the last tick foretold, unless it is a way back from a shift or a hole."""
        spread = self.deviations[self.anchors, 0]
        displaced = np.where((scores >= 0.75) | (np.abs(levels) > 2.5 * spread), np.sign(levels), 0)
        unsure = lost > 0.05 * spread**2
        before = {}
        for name, now in {"last": levels, "displaced": displaced, "unsure": unsure}.items():
            before[name] = np.vstack([state.get(name, np.ones_like(now[0])), now[:-1]])
            state[name] = now[-1]
        jumps = levels - self.persistence[self.anchors] * before["last"]
        excused = (jumps * before["displaced"] < 0) | unsure | before["unsure"] | (np.abs(apart) > 1.5 * spread)
        return np.where(excused, 0, jumps) / self.bounds[:, -1]


@dataclass(frozen=True, eq=False)
class EnergyRise(_Windows):
    """Have a region's squared residuals grown? They do when a relation between sensors breaks.

    The statistic is the root of their mean, in units of the usual.
    """

    usual: Floats
    """The region's mean sum of squares."""
    damping: float
    """Scores above 1 are raised to this power. Any change in a wide region adds to its energy, which says
    little of where, so a sharper finding should win."""

    def examine(self, state: State, block: Block, found: dict[str, Array]) -> None:
        depth = int(ENERGY_WINDOWS[-1])
        sums = _accumulate(state, "energy", self._read(block, "energy") / self.usual[self.anchors] - 1, depth)
        signed = _accumulate(state, "signed", self._read(block, "signed"), depth)
        ticks, scores = self._ticks(state, block, depth), np.zeros(sums[depth:].shape)
        for window, bound in zip(ENERGY_WINDOWS, self.bounds.T, strict=True):
            np.maximum(scores, energy_rise(sums[depth:] - sums[depth - window : -window], window) / bound, out=scores)
        cells = self._sift(scores, found)
        if len(cells[0]):
            history = _trailing(sums, depth, cells, np.arange(1, depth + 1))
            tests = np.maximum(energy_rise(history[:, ENERGY_WINDOWS - 1], ENERGY_WINDOWS), 0) / self.bounds[cells[1]]
            tests = np.minimum(tests, tests**self.damping)
            # A mean square has twice the relative deviation of its root.
            units = 1 / (2 * self.deviations[self.anchors][cells[1]] * np.sqrt(ENERGY_WINDOWS))

            def direction(_: Floats, age: Ints) -> Floats:
                return np.sign(_trailing(signed, depth, cells, age[:, None])[:, 0])

            self._report(found, cells, tests, ENERGY_WINDOWS, history, units, ticks, direction)


def energy_rise(excess: Floats, window: Ints) -> Floats:
    """The root mean square over a window, less what is allowed, from the sum of the squares' `excess` over 1."""
    return np.sqrt(np.maximum(1 + excess / window, 0)) - _ENERGY_ALLOWANCE
