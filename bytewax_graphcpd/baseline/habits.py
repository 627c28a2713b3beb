"""Each sensor's habits, read off the raw history: its range, its rounding, its gaps and its repeats."""

import warnings

import numpy as np

from bytewax_graphcpd.baseline.health import ENDLESS, on_grid, repeats_of
from bytewax_graphcpd.baseline.imputation import BRIEF
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, count_since

# No run of silence or of repeats is a fault before this many ticks.
_SHORTEST_FAULT = 10
# What a sensor does in under this share of its readings is not its habit.
_UNUSUAL = 0.2
SELDOM = 0.02
"""What it does in under this share of them, it does next to never."""
BEYOND_HABIT = 3
"""What has come this many times is a habit, and a fault is a run this many times as long as the usual."""
# A past incident outlasts a glitch, and lies this many times further out than is usual.
_EXCURSION_SIZE = 6.0
# The least deviation of a rare count. A count of one is then 2.5 deviations, and no alarm.
_COUNT_NOISE = 0.4


def frozen(values: Floats, trusted_repeats: Ints) -> Mask:
    """Mark the readings that repeat the one before more often than is trusted."""
    width = values.shape[1]
    return repeats_of(values, np.full(width, np.nan), np.zeros(width, int))[0] > trusted_repeats


def fault_limits(values: Floats, chance: float, excluded: Mask | bool = False) -> dict[str, Ints]:
    """Return the runs of silence and of repeats that a healthy sensor reaches with at most `chance` at a tick."""
    missing, width = np.isnan(values), values.shape[1]
    # A sensor that had not been installed yet, or had died, was not taking a break.
    alive = np.maximum.accumulate(~missing, axis=0) & np.maximum.accumulate(~missing[::-1], axis=0)[::-1]
    alive &= np.logical_not(excluded)
    silence = count_since(missing & alive, ~missing | excluded, np.zeros(width, int))
    repeats, _ = repeats_of(values, np.full(width, np.nan), np.zeros(width, int))
    repeats = repeats * ~missing
    present = np.maximum((~missing).sum(axis=0), 1)

    def limit(runs: Ints, total: Ints) -> Ints:
        """Beyond the habitual runs, and beyond what chance gives. One long outage is not a habit."""
        ended = np.where(np.vstack([runs[1:] == 0, np.ones(width, bool)]), runs, 0)
        longest, second = np.sort(ended, axis=0)[[-1, -2]]
        usual = np.minimum(longest, BEYOND_HABIT * (second + 1))
        share = np.clip(((runs > 0).sum(axis=0) - longest + usual) / total, 1e-9, 0.999)
        return np.maximum(np.maximum(BEYOND_HABIT * usual, np.log(chance) / np.log(share)), _SHORTEST_FAULT).astype(
            np.int64
        )

    repeat_share = (repeats > 0).sum(axis=0) / present
    # A channel that rests on one value may rest there for ever.
    rests = (repeat_share > 1 - SELDOM) | (present < FEWEST_ROWS)
    stuck_after = np.where(rests, ENDLESS, limit(repeats, present))
    return {
        "silent_after": limit(silence, np.maximum(alive.sum(axis=0), 1)),
        "stuck_after": stuck_after,
        "trusted_repeats": np.where(rests, ENDLESS, np.where(repeat_share < _UNUSUAL, 0, stuck_after // 2)),
    }


def rounding_grid(values: Floats, noise: Floats) -> Floats:
    """Return the finest power of ten whose rounding would show beside `noise`, where the history is finer."""
    grid = 10 ** np.ceil(np.log10(noise))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        share = np.nanmean(np.where(np.isnan(values), np.nan, on_grid(values, grid)), axis=0)
    return np.where(share < _UNUSUAL, grid, np.nan)


def lone_excursions(residuals: Floats) -> Mask:
    """Return the stretches in which a sensor lay far from its usual level, unless there are more than two."""
    from scipy import ndimage  # Slow to import.

    means = ndimage.uniform_filter1d(np.nan_to_num(residuals).clip(-1e6, 1e6), BRIEF, axis=0)
    distances = np.abs(means - np.median(means, axis=0))
    usual = np.quantile(distances[:: BRIEF // 2], 1 - _UNUSUAL, axis=0)
    far = (distances > _EXCURSION_SIZE * usual) & (usual > 1e-9)
    if not far.any():
        return far
    far = ndimage.maximum_filter1d(far, BRIEF, axis=0)
    return far & (far[0] + (far[1:] > far[:-1]).sum(axis=0) <= 2)


def count_noise(values: Floats) -> dict[str, Floats]:
    """Return the least noise of each sensor that counts something rare, for which a count of one is no news."""
    present = ~np.isnan(values)
    counts = ((values == np.rint(values)) & (values >= 0)).sum(axis=0) == present.sum(axis=0)
    rare = counts & ((values > 0).sum(axis=0) < _UNUSUAL * present.sum(axis=0))
    # A channel that never moved is such a counter only among others.
    return {"count": rare * _COUNT_NOISE * ((values > 0).any(axis=0) | (rare.mean() > 1 / 2))}
