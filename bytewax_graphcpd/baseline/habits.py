"""Each sensor's habits, read off the raw history: its range, its rounding, its gaps and its repeats."""

import warnings

import numpy as np

from bytewax_graphcpd.baseline.health import ENDLESS, on_grid, repeats_of
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, count_since

_SHORTEST_FAULT = 10
_RARE_REPEATS = 0.2


def frozen(values: Floats, trusted_repeats: Ints) -> Mask:
    """Readings that repeat the one before more often than is trusted."""
    width = values.shape[1]
    return repeats_of(values, np.full(width, np.nan), np.zeros(width, int))[0] > trusted_repeats


def fault_limits(values: Floats, chance: float) -> dict[str, Ints]:
    """The runs of silence and of repeats that a healthy sensor reaches with at most `chance` at a tick."""
    missing, width = np.isnan(values), values.shape[1]
    # A sensor that had not been installed yet, or had died, was not taking a break.
    alive = np.maximum.accumulate(~missing, axis=0) & np.maximum.accumulate(~missing[::-1], axis=0)[::-1]
    silence = count_since(missing & alive, ~missing, np.zeros(width, int))
    repeats, _ = repeats_of(values, np.full(width, np.nan), np.zeros(width, int))
    repeats = repeats * ~missing
    present = np.maximum((~missing).sum(axis=0), 1)

    def limit(runs: Ints, total: Ints) -> Ints:
        """Beyond the habitual runs, and beyond what chance gives. One long outage is not a habit."""
        ended = np.where(np.vstack([runs[1:] == 0, np.ones(width, bool)]), runs, 0)
        longest, second = np.sort(ended, axis=0)[[-1, -2]]
        usual = np.minimum(longest, 3 * second + 3)
        share = np.clip(((runs > 0).sum(axis=0) - longest + usual) / total, 1e-9, 0.999)
        return np.maximum(np.maximum(3 * usual, np.log(chance) / np.log(share)), _SHORTEST_FAULT).astype(np.int64)

    repeat_share = (repeats > 0).sum(axis=0) / present
    # A channel that rests on one value may rest there for ever.
    rests = (repeat_share > 0.98) | (present < 30)
    stuck_after = np.where(rests, ENDLESS, limit(repeats, present))
    return {
        "silent_after": limit(silence, np.maximum(alive.sum(axis=0), 1)),
        "stuck_after": stuck_after,
        "trusted_repeats": np.where(rests, ENDLESS, np.where(repeat_share < _RARE_REPEATS, 0, stuck_after // 2)),
    }


def rounding_grid(values: Floats, noise: Floats) -> Floats:
    """The finest power of ten whose rounding would show beside `noise`, where the history is finer than that."""
    grid = 10 ** np.ceil(np.log10(noise))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        share = np.nanmean(np.where(np.isnan(values), np.nan, on_grid(values, grid)), axis=0)
    return np.where(share < 0.15, grid, np.nan)
