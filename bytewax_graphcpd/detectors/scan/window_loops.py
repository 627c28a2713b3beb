"""The compiled twins of the window tests: every window in one pass over the running sums, to the same bits.

With Python's `max` in place of NumPy's, a store would become a masked one, which triples the time on AMD processors.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Singles

# The running sums of this many regions stay in the processor's cache through all windows.
_AT_ONCE = 1024


def add_levels(
    level: Singles, apart: Singles, lost: Singles, deviation: Singles, chance: Singles, above: Singles, below: Singles
) -> None:
    """Fill the last rows of the running sums `above` and `below`, as `level_of` and `beyond_references` would."""
    assert level.shape == apart.shape == lost.shape and above.shape == below.shape
    assert level.shape[1] == above.shape[1] == len(deviation) == len(chance)
    depth, zero, one, halves = len(above) - len(level), np.float32(0), np.float32(1), np.empty_like(chance)
    for row in range(len(level)):
        # Loops that write to one array each can be turned into vectors.
        own, now = above[depth + row], below[depth + row]
        for at in range(len(chance)):
            own[at] = one / np.sqrt(one + lost[row, at] / (deviation[at] * deviation[at]))
        for at in range(len(chance)):
            gap = abs(apart[row, at] * own[at])
            halves[at] = gap * min(max(gap / chance[at] - one, zero), one) / np.float32(2)
        for at in range(len(chance)):
            now[at] = below[depth + row - 1, at] + (-level[row, at] * own[at] - halves[at])
        for at in range(len(chance)):
            own[at] = above[depth + row - 1, at] + (level[row, at] * own[at] - halves[at])


def best_shifts(
    above: Singles, below: Singles, windows: Ints, bounds: Singles, peaks: Singles, scores: Singles
) -> None:
    """Raise `scores` to the best rise or fall ÷ bound at each tick, and `peaks` to the largest in each window."""
    depth = len(above) - len(scores)
    for first in range(0, scores.shape[1], _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        for number, window in enumerate(windows):
            bound, peak = bounds[number, some], peaks[number, some]
            for row in range(len(scores)):
                above_now, above_then = above[depth + row, some], above[depth + row - window, some]
                below_now, below_then = below[depth + row, some], below[depth + row - window, some]
                score = scores[row, some]
                for at in range(len(score)):
                    shift = max(above_now[at] - above_then[at], below_now[at] - below_then[at])
                    peak[at] = np.maximum(peak[at], shift)
                    score[at] = np.maximum(score[at], shift / bound[at])


def best_rises(sums: Singles, allowed: float, windows: Ints, bounds: Singles, peaks: Singles, scores: Singles) -> None:
    """Do `best_shifts` for the root mean square less what is `allowed`, from the sums of the squares' excess over 1."""
    depth = len(sums) - len(scores)
    for first in range(0, scores.shape[1], _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        for number, window in enumerate(windows):
            bound, peak = bounds[number, some], peaks[number, some]
            for row in range(len(scores)):
                now, then, score = sums[depth + row, some], sums[depth + row - window, some], scores[row, some]
                for at in range(len(score)):
                    square = np.float32(1) + (now[at] - then[at]) / np.float32(window)
                    rise = np.sqrt(max(square, np.float32(0))) - np.float32(allowed)
                    peak[at] = np.maximum(peak[at], rise)
                    score[at] = np.maximum(score[at], rise / bound[at])
