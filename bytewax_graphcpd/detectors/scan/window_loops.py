"""The compiled twins of the window tests: every window in one pass over the running sums, to the same bits.

With Python's `max` in place of NumPy's, a store would become a masked one, which triples the time on AMD processors.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Singles

# The running sums of this many regions stay in the processor's cache through all windows.
_AT_ONCE = 1024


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
