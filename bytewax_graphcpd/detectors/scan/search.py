"""Runs `scan`'s tests, each of which is measured against its own recent tail."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, TypeAlias

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Floats, Ints, Learned, Mask, Singles, cells_of, dense, has_any
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Single, clip, formula
from bytewax_graphcpd.detectors.scan.beyond_doubt import offer_certain
from bytewax_graphcpd.detectors.scan.findings import Cells, Found, nothing_found, with_details
from bytewax_graphcpd.incidents.departures import CLEAR, LONGEST_WINDOW, TAIL_TICKS
from bytewax_graphcpd.steps.chain import Block, PerVertex, State, columns_of
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.learner import Learner, in_chunks

Explain: TypeAlias = Callable[[Cells, Found], None]
"""Writes the details of some ticks × regions into the findings."""

RELEASE = 0.75
"""The score below which a region is calm. Lower scores come with no details."""
# The share of the way, in logs, that a tail moves up to a period's peak, and the most of that way that counts.
# So it rises by 22% at most in a period. It falls as much more slowly as it is passed rarely.
_RISE, _LARGEST_SURPRISE = 0.4, 0.5
# A tail may be chance up to the value that Gaussian noise passes this many times more rarely, and raises no bound.
_RARER = 5
# A region is restless if its tail is this many times that.
_RESTLESS = 1.4


def rarity_of(limit: float) -> float:
    """Return how many times as rare as a tail a z is, in the log of the rate."""
    return max(float(limit / ndtri(1 / TAIL_TICKS / 2)) ** 2, 1)


def overlap(windows: Ints | Floats) -> Floats:
    """Return for how many ticks a sum over each window stays above a high level, once it has crossed it."""
    return np.maximum(windows / 2, 1)


@formula
def _surprise(tail: Single, gaussian: Single, peak: Single) -> tuple[Single, Single]:
    """Return the tail, and the peak ÷ that. Below half of a Gaussian's, a tail would only take longer to come back."""
    tail = np.maximum(tail, gaussian / np.float32(2))
    return tail, np.maximum(peak / tail, np.float32(NEGLIGIBLE))


@formula
def _move(surprise: Single, tail: Single, restless: Single, peak: Single, bounds: Single) -> Single:
    """Return the log of the factor on a tail."""
    rise = where(peak < np.float32(CLEAR) * bounds, _RISE, (tail > restless) * np.log(2) / _LARGEST_SURPRISE)
    # A silent sensor has no peak, and must not pass for a quiet one.
    fall = (peak > 0) * _RISE * LONGEST_WINDOW / TAIL_TICKS
    return clip(surprise, -_LARGEST_SURPRISE, _LARGEST_SURPRISE) * where(surprise > 0, rise, fall)


@dataclass(frozen=True, eq=False)
class Test(PerVertex):
    """One statistic of the regions of one scale, over several windows."""

    kind: ClassVar[str]
    windows: ClassVar[Ints] = np.ones(1, np.int64)
    damping: ClassVar[float] = 1.0
    """The power of statistic ÷ bound that is the score. A statistic with a heavier tail has a lower one."""
    heaviness: ClassVar[float] = 0.5
    """How far a tail's excess over a Gaussian's compounds with `rarity`: 1 for a power law, and 0 for not at all."""

    scale: int
    """Which regions: the test reads the fields that end in this number."""
    limits: Floats
    """Vertices × windows: the z at which Gaussian noise scores 1. Infinite where the vertex anchors no region."""
    deviations: Floats
    """Vertices × windows: of the statistic under Gaussian noise."""
    tail: Floats
    """Vertices × windows: the tail to start from."""
    rarity: float
    """How many times as rare as the tail a typical limit is, in the log of the rate."""

    @cached_property
    def name(self) -> str:
        """What its state is saved under."""
        return f"{self.kind} {self.scale}"

    @cached_property
    def anchors(self) -> Ints | slice:
        """The vertices that anchor a region."""
        has_region = np.isfinite(self.limits[:, 0])
        return slice(None) if has_region.all() else np.flatnonzero(has_region)

    def _by_region(self, array: Floats) -> Singles:
        """Return the anchors' rows as the last axis. Single precision halves both the time and the state of a test."""
        return array[self.anchors].T.astype(np.float32, order="C")

    @cached_property
    def _deviations(self) -> Singles:
        return self._by_region(self.deviations)

    def _gaussian_tail(self, rarer: float = 1, some: slice = slice(None)) -> Singles:
        """Return the tail of Gaussian noise, or the value that it passes that many times more rarely."""
        sizes = -ndtri(overlap(self.windows) / TAIL_TICKS / 2 / rarer).astype(np.float32)
        return sizes[:, None] * self._deviations[:, some]

    @cached_property
    def _limits(self) -> Singles:
        return self._by_region(self.limits)

    def start(self) -> State:
        """Return the state before the first tick. The regions are the last axis of its arrays."""
        tail = self._by_region(self.tail)
        return {"tail": tail, "peak": np.zeros_like(tail)}

    def widen(self, state: State) -> None:
        """Make room for the regions of added vertices."""
        for name in state.keys() - {"ticks", "bounds", "head"}:
            shape = *state[name].shape[:-1], self._limits.shape[1] - state[name].shape[-1]
            state[name] = np.concatenate([state[name], np.zeros(shape, state[name].dtype)], axis=-1)
        self.set_bounds(state)

    def set_bounds(self, state: State) -> None:
        """Work out the statistics that score 1: a Gaussian's, raised by as much as the tail is beyond a Gaussian's."""
        in_chunks(self._set_bounds, state, state["tail"].shape[1])

    def _set_bounds(self, state: State, some: slice) -> None:
        excess = np.maximum(state["tail"] / self._gaussian_tail(_RARER, some), 1)
        raised = np.exp(np.log(excess, out=excess) * np.float32(self.rarity**self.heaviness), out=excess)
        state["bounds"] = self._limits[:, some] * self._deviations[:, some] * raised

    def begin(self, state: State) -> None:
        """Prepare for a period."""
        self.set_bounds(state)

    def measure(self, state: State, block: Block) -> tuple[Singles, Explain]:
        """Return the score of each tick × region, and what explains the high ones."""
        raise NotImplementedError

    def learn(self, state: State) -> None:
        """Move each tail toward the peak of the period that has ended."""
        in_chunks(self._learn, state, state["tail"].shape[1])

    def _learn(self, state: State, some: slice) -> None:
        # A clear peak at a calm region is a fault, and teaches nothing. A restless region's tail doubles, and so does
        # that of single readings, since the windows would still show a fault.
        restless = _RESTLESS * self._gaussian_tail(_RARER, some) if len(self.windows) > 1 else -1.0
        tail, ratio = _surprise(state["tail"], self._gaussian_tail(1, some), state["peak"])
        move = _move(np.log(ratio, out=ratio), tail, restless, state["peak"], state["bounds"])
        np.multiply(tail, np.exp(move, out=move), out=state["tail"])
        state["peak"][:] = 0

    def _read(self, block: Block, name: str) -> Singles:
        field = block.fields[f"{name}_{self.scale}"]
        return dense(field if isinstance(self.anchors, slice) else columns_of(field, self.anchors), np.float32)

    def _in_block(self, cells: Cells) -> Cells:
        return cells[0], cells[1] if isinstance(self.anchors, slice) else self.anchors[cells[1]]

    def _scores(self, state: State, statistics: Iterable[Singles]) -> Singles:
        """Return the best score over the windows, and note each window's peak. The statistics are overwritten."""
        scores = None
        for statistic, bound, peak in zip(statistics, state["bounds"], state["peak"], strict=True):
            np.maximum(peak, statistic.max(axis=0), out=peak)
            statistic /= bound
            scores = np.maximum(0 if scores is None else scores, statistic, out=statistic)
        assert scores is not None
        return self._damped(scores)

    def _damped(self, scores: Singles) -> Singles:
        """Turn the best statistic ÷ bound into the score."""
        if self.damping == 1:
            return scores
        if self.damping == 1 / 2:
            return np.sqrt(scores, out=scores)
        # `np.power` takes four times as long where there are zeros.
        with np.errstate(divide="ignore"):
            return np.exp(np.log(scores, out=scores) * np.float32(self.damping), out=scores)

    def examine(self, state: State, block: Block, found: Found, calm: Singles) -> None:
        """Improve on `found` where it can, and raise `calm` to its scores below the release."""
        scores, explain = self.measure(state, block)
        if has_any(is_high := scores >= RELEASE):
            explain(high := cells_of(is_high), with_details(found))
            scores[high] = 0
        if isinstance(self.anchors, slice):
            np.maximum(calm, scores, out=calm)
        else:
            calm[:, self.anchors] = np.maximum(calm.take(self.anchors, axis=1), scores)


@dataclass(frozen=True, eq=False)
class Search(Learner, ExcludingStep):
    """Runs tests, which write into the findings, and passes on nothing else but faults."""

    tests: tuple[Test, ...]

    def restricted(self, vertices: Ints) -> Self:
        tests = tuple(test.restricted(vertices) for test in self.tests)
        return replace(self, tests=tests, excluded=self._excluded_among(vertices))

    def start(self, width: int) -> State:
        return super().start(width) | {test.name: test.start() for test in self.tests}

    def resume(self, saved: State, width: int) -> State:
        return super().resume(saved, width) | {
            test.name: test.start() | saved.get(test.name, {}) for test in self.tests
        }

    def _each(self, state: State) -> list[tuple[Test, State]]:
        return [(test, state[test.name]) for test in self.tests]

    def widen(self, state: State, width: int) -> None:
        for test, own in self._each(state):
            test.widen(own)

    def knowledge(self, state: State) -> Learned:
        known = {}
        for test, own in self._each(state):
            known[f"{test.kind}_tail_{test.scale}"] = tail = np.zeros(test.limits.shape, np.float32)
            tail[test.anchors] = own["tail"].T
        return known

    def periods(self, block: Block) -> Ints:
        return block.ticks // LONGEST_WINDOW

    def begin(self, state: State, block: Block) -> None:
        for test, own in self._each(state):
            test.begin(own)

    def forget(self, state: State, which: Mask) -> None:
        for test, own in self._each(state):
            own["peak"][:, which[test.anchors]] = 0

    def apply(self, state: State, block: Block) -> Block:
        found, calm = nothing_found(block), np.zeros(block.values.shape, np.float32)
        for test, own in self._each(state):
            test.examine(own, block, found, calm)
        np.maximum(found["value"], calm, out=found["value"])
        offer_certain(block, found)
        return Block(block.ticks, found | {"fault": block.fields["fault"]}, block.clock, block.revision)

    def learn(self, state: State) -> None:
        ticks = state["period"] * LONGEST_WINDOW + np.arange(LONGEST_WINDOW)
        excluded = self.excluded.cells(ticks, len(self.tests[0].limits)) if self.excluded else None
        for test, own in self._each(state):
            if excluded is not None:
                # Excluded ticks must not pass for quiet ones, and a peak that equals the tail leaves it as it is.
                own["peak"] = np.where(excluded[:, test.anchors].any(axis=0), own["tail"], own["peak"])
            test.learn(own)

    def top_scores(self, state: State, block: Block) -> Floats:
        """Return the top score at each tick of a period, without explaining any."""
        tops = [test.measure(own, block)[0].max(axis=1, initial=0) for test, own in self._each(state)]
        return np.max(tops, axis=0).astype(float)
