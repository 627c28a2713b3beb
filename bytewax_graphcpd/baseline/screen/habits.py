"""Each sensor's habits, read off the raw history: its range, its rounding, its gaps and its repeats."""

import warnings

import numpy as np

from bytewax_graphcpd.baseline.kinds.base import longest_gap
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.baseline.screen.health import ENDLESS, late_readings, repeats_of
from bytewax_graphcpd.baseline.screen.rounding import on_grid
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, count_since
from bytewax_graphcpd.incidents.departures import DISPLACED

SHORTEST_FAULT = 10
"""No run of silence or of repeats is a fault before this many ticks."""
UNUSUAL = 0.2
"""What a sensor does in under this share of its readings is not its habit."""
SELDOM = 0.02
"""What it does in under this share of them, it does next to never."""
BEYOND_HABIT = 3
"""What has come this many times is a habit, and a fault is a run this many times as long as the usual."""


def frozen(values: Floats, trusted_repeats: Ints) -> Mask:
    """Mark the readings that repeat the one before more often than is trusted."""
    width = values.shape[1]
    return repeats_of(values, np.full(width, np.nan), np.zeros(width, int))[0] > trusted_repeats


def limit_of_runs(runs: Ints, total: Ints, chance: float, values: Floats | None = None) -> Ints:
    """Return the run that is beyond each column's habit, and beyond what chance gives in `total` ticks.

    One long run is not a habit. Nor are any number of runs that each stop at one of their own `values`, since a
    machine rests at the same value every time, and a sensor freezes wherever it is.
    """
    ended = runs.copy()
    ended[:-1] *= runs[1:] == 0
    if values is not None:
        for column in np.flatnonzero(ended.max(axis=0) >= SHORTEST_FAULT):
            rows = np.flatnonzero(ended[:, column] >= SHORTEST_FAULT / 2)
            _, which, counts = np.unique(values[rows, column], return_inverse=True, return_counts=True)
            lone = rows[(counts[which] == 1) & (ended[rows, column] >= SHORTEST_FAULT)]
            # A sensor that often pauses briefly may also pause for long.
            if len(lone) > len(rows) / 2 and ended[lone, column].sum() < UNUSUAL * total[column]:
                ended[lone, column] = 0
    longest, every = ended.max(axis=0), ended.sum(axis=0)
    is_longest = ended == longest
    second = np.where(is_longest.sum(axis=0, dtype=np.int32) > 1, longest, (ended * ~is_longest).max(axis=0))
    usual = np.where(longest > BEYOND_HABIT * (second + 1), second + 1, longest)
    share = np.clip((every - longest + usual) / np.maximum(total, 1), 1e-9, 0.999)
    return np.maximum(np.maximum(BEYOND_HABIT * usual, np.log(chance) / np.log(share)), SHORTEST_FAULT).astype(np.int64)


def fault_limits(values: Floats, chance: float, excluded: Mask | bool = False) -> dict[str, Ints]:
    """Return the fields of `Health`: the runs that a healthy sensor reaches with at most `chance` at a tick."""
    missing, width = np.isnan(values), values.shape[1]
    # A sensor that had not been installed yet, or had died, was not taking a break.
    alive = np.maximum.accumulate(~missing, axis=0) & np.maximum.accumulate(~missing[::-1], axis=0)[::-1]
    alive &= np.logical_not(excluded)
    silence = count_since(missing & alive, ~missing | excluded, np.zeros(width, int))
    repeats, _ = repeats_of(values, np.full(width, np.nan), np.zeros(width, int))
    present = np.maximum((~missing).sum(axis=0), 1)
    repeats = repeats * ~missing
    repeat_share = (repeats > 0).sum(axis=0) / present
    # A channel that rests on one value may rest there for ever.
    rests = (repeat_share > 1 - SELDOM) | (present < FEWEST_ROWS)
    stuck_after = np.where(rests, ENDLESS, limit_of_runs(repeats, present, chance, values))
    late_after, before = np.ones(width, np.int64), np.vstack([np.zeros(width, int), silence])
    for column in np.flatnonzero(silence.any(axis=0)):
        late_after[column] = longest_gap(before[:-1][~missing[:, column], column] + 1)
    late = late_readings(before, late_after, np.zeros(width, int))
    return {
        "silent_after": limit_of_runs(silence, alive.sum(axis=0), chance),
        "cadence": np.column_stack([late_after, limit_of_runs(late, present, chance)]),
        "stuck_after": stuck_after,
        "trusted_repeats": np.where(rests, ENDLESS, np.where(repeat_share < UNUSUAL, 0, stuck_after // 2)),
    }


def two_valued(values: Floats) -> dict[str, Mask]:
    """Mark the columns that have no value between their lowest and their highest."""
    return {"binary": ~((values > np.fmin.reduce(values)) & (values < np.fmax.reduce(values))).any(axis=0)}


def rounding_grid(values: Floats, noise: Floats) -> Floats:
    """Return the finest power of ten whose rounding would show beside `noise`, where the history is finer."""
    grid = 10 ** np.ceil(np.log10(noise))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        share = np.nanmean(np.where(np.isnan(values), np.nan, on_grid(values, grid)), axis=0)
    return np.where(share < UNUSUAL, grid, np.nan)


def count_noise(values: Floats) -> dict[str, Floats]:
    """Return the least noise of each sensor that counts something rare, for which a count of one is no news."""
    present = ~np.isnan(values)
    counts = ((values == np.rint(values)) & (values >= 0)).sum(axis=0) == present.sum(axis=0)
    rare = counts & ((values > 0).sum(axis=0) < UNUSUAL * present.sum(axis=0))
    # A channel that never moved is such a counter only among others.
    return {"count": rare / DISPLACED * ((values > 0).any(axis=0) | (rare.mean() > 1 / 2))}
