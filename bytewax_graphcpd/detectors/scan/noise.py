"""Measures how much each of `scan`'s window statistics moves when nothing happens."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Sparse, column_chunks, in_parallel
from bytewax_graphcpd.detectors.scan.windows import ENERGY_WINDOWS, MEAN_WINDOWS, energy_rise

T = TypeVar("T")

_PERSISTENT = 0.3
_WANDER_TICKS, _UNSEEN_TICKS = 200, 120
_SAMPLE_CELLS = 2**20
# A tail that is heavy where it can be measured is heavier still where the limit lies.
_FURTHER_OUT = 2
_FEW_SWINGS = 14
_TAIL = 0.05


def _window_sums(series: Floats, windows: Ints) -> list[Floats]:
    """A history too short for a window gives that window no rows."""
    sums = np.zeros((len(series) + 1, series.shape[1]), order="F")
    np.cumsum(series, axis=0, out=sums[1:])
    return [sums[window:] - sums[: max(len(sums) - window, 0)] for window in windows]


def _mean_square(values: Floats) -> Floats:
    return np.einsum("tr,tr->r", values, values) / max(len(values), 1)


def _sum_variance(persistence: Floats, windows: Ints) -> Floats:
    """Regions × windows: the variance of a sum over each window, for an AR(1) series of unit variance."""
    phi = persistence[:, None]
    return windows * (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**windows) / (1 - phi) ** 2


def _steadied(measured: Floats, expected: Floats, error: Floats) -> Floats:
    """Deviations from variances that few ticks stand behind.

    Each is pulled toward what a simple model `expected`, as far as the regions' departures from that look like
    sampling `error`. What doubt remains makes it larger, since too small a deviation costs the most.
    """
    departure = np.log(np.where(measured > 0, np.maximum(measured / expected, 0.05), 1)) / 2
    shared_error = error.mean(axis=0) / np.sqrt(len(error))
    common = departure.mean(axis=0)
    common *= np.where(common > 0, 1, np.maximum(1 - shared_error / np.maximum(common**2, 1e-12), 0))
    real = np.maximum(((departure - common) ** 2).mean(axis=0) - error.mean(axis=0), 0)
    trust = real / (real + error)
    return np.sqrt(expected) * np.exp(common + trust * (departure - common) + np.minimum(4 * trust * error, 0.3))


def _sampling_error(persistence: Floats, windows: Ints, ticks: int) -> Floats:
    """The variance of the log of a measured deviation."""
    memory = (1 + persistence**2) / (1 - persistence**2)
    return (windows / 3 + memory[:, None] / 2) / ticks


def _each_series(regions: Sparse, values: Floats, work: Callable[[slice, Floats], T]) -> list[T]:
    """`work` on each region's sum at every tick, for a few regions at a time."""
    columns, chunks = np.ascontiguousarray(values.T), column_chunks((len(values), regions.shape[0]), _SAMPLE_CELLS)
    return in_parallel(lambda chunk: work(chunk, (regions[chunk] @ columns).T), chunks)


def _reach(z: Floats, chance: float, sides: int, axis: int | None) -> Floats:
    """How far out the tail of these scores lies, as a multiple of the normal's."""
    return np.quantile(z, 1 - chance, axis=axis, method="lower") / -ndtri(chance / sides)


def _caution(
    regions: Sparse, values: Floats, windows: Ints, sides: int, scores: Callable[[slice, Floats], list[Floats]]
) -> Floats:
    """Regions × tests: by how much each limit must exceed the normal's, given the `scores` of each test.

    A region answers for its own tail where that is clearly heavy, so that one erratic sensor does not blind the rest.
    What remains is measured over many regions together, which sees further out.
    """
    ticks = len(values)
    own, shared = np.ones((regions.shape[0], len(windows))), np.ones(len(windows))

    def measure(chunk: slice, series: Floats) -> None:
        for test, (z, window) in enumerate(zip(scores(chunk, series), windows, strict=True)):
            if (chance := max(1e-3, (window + 2) / max(len(z), 1))) <= _TAIL:
                # Counting finds the few regions whose quantile can matter, at a tenth of the cost.
                clear = 1.1 + 2 * np.sqrt((window + 5) / ticks)
                heavy = np.count_nonzero(z > clear * -ndtri(chance / sides), axis=0) >= chance * (len(z) - 1)
                own[chunk, test][heavy] = np.maximum(_reach(z[:, heavy], chance, sides, axis=0) / clear, 1)
            if chunk.start == 0 and (chance := max(4e-4, 60 * np.sqrt(window) / max(z.size, 1))) <= _TAIL:
                shared[test] = np.maximum(_reach(z / own[chunk, test], chance, sides, None), 1)

    _each_series(regions, values, measure)
    # A few regions over a short history cannot show how heavy their tails are.
    unseen = 1 + min(_UNSEEN_TICKS / ticks / np.sqrt(regions.shape[0]), 1)
    return own * shared**_FURTHER_OUT * unseen


def measure_means(regions: Sparse, residuals: Floats) -> Learned:
    """Parameters of `MeanShift` for regions that are not empty, and the "caution" that each limit needs."""
    ticks = len(residuals)

    def moments(_: slice, series: Floats) -> Floats:
        lagged = (series[1:] * series[:-1]).sum(axis=0) / ticks
        return np.column_stack([lagged, *map(_mean_square, _window_sums(series, MEAN_WINDOWS))])

    lagged, measured = np.split(np.vstack(_each_series(regions, residuals, moments)), [1], axis=1)
    # A region of constant channels has no noise to measure.
    variance = np.maximum(measured[:, 0], 0.1 * regions.max(axis=1).toarray().ravel() ** 2)
    persistence = np.clip(lagged[:, 0] / variance, -0.9, 0.995)
    expected = variance[:, None] * _sum_variance(persistence, MEAN_WINDOWS)
    steady = _steadied(measured, expected, _sampling_error(persistence, MEAN_WINDOWS, ticks))
    # A level with a memory wanders, and a short history has shown only some of where it goes.
    wander = variance * np.maximum(persistence, 0) ** 2 * min(_WANDER_TICKS / ticks, 1)
    jump = np.sqrt(variance * (1 - persistence**2))
    deviations = np.column_stack([np.sqrt(steady**2 + np.outer(wander, MEAN_WINDOWS**2)), jump])

    def scores(chunk: slice, series: Floats) -> list[Floats]:
        tests = [*_window_sums(series, MEAN_WINDOWS), series[1:] - persistence[chunk] * series[:-1]]
        return [np.abs(test) / deviation for test, deviation in zip(tests, deviations[chunk].T, strict=True)]

    caution = _caution(regions, residuals, np.append(MEAN_WINDOWS, 1), 2, scores)
    # If the history spans only a few of the level's own swings, not even its spread is known.
    swings = ticks * (1 - np.maximum(persistence, np.median(persistence))) / 2
    caution[:, :-1] *= np.hypot(1, _FEW_SWINGS / swings)[:, None]
    # Without a memory, the jump is the window of one tick over again.
    deviations[persistence <= _PERSISTENT, -1] = np.inf
    return {"deviations": deviations, "persistence": persistence, "caution": caution}


def measure_energies(regions: Sparse, squares: Floats) -> Learned:
    """Parameters of `EnergyRise` for regions that are not empty, and the "caution" that each limit needs."""
    ticks, sizes = len(squares), regions.sum(axis=1)
    usual = np.maximum(regions @ squares.mean(axis=0), 0.9 * sizes)

    def variances(chunk: slice, series: Floats) -> Floats:
        roots = (
            np.sqrt(np.maximum(sums, 0) / w)
            for sums, w in zip(_window_sums(series / usual[chunk], ENERGY_WINDOWS), ENERGY_WINDOWS, strict=True)
        )
        return np.column_stack([root.var(axis=0) if len(root) else np.zeros(root.shape[1]) for root in roots])

    parts = _each_series(regions, squares, variances)
    # Squares have heavy tails, so their variance is several times harder to measure.
    error = 4 * _sampling_error(np.zeros(len(sizes)), ENERGY_WINDOWS, ticks)
    expected = 1 / (2 * np.outer(sizes, ENERGY_WINDOWS))
    deviations = np.maximum(_steadied(np.vstack(parts), expected, error), np.sqrt(expected))

    def scores(chunk: slice, series: Floats) -> list[Floats]:
        tests = zip(
            _window_sums(series / usual[chunk] - 1, ENERGY_WINDOWS), ENERGY_WINDOWS, deviations[chunk].T, strict=True
        )
        return [energy_rise(sums, window) / deviation for sums, window, deviation in tests]

    return {"deviations": deviations, "usual": usual, "caution": _caution(regions, squares, ENERGY_WINDOWS, 1, scores)}
