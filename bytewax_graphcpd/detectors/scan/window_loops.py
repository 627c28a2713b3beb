"""The compiled twins of the window tests: every window in one pass over the running sums, to the same bits.

With Python's `max` in place of NumPy's, a store would become a masked one, which triples the time on AMD processors.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Singles

# The running sums of this many regions stay in the processor's cache through all windows.
_AT_ONCE = 1024


def best_shifts(
    rises: Singles,
    falls: Singles,
    above: Singles,
    below: Singles,
    head: int,
    windows: Ints,
    bounds: Singles,
    peaks: Singles,
    scores: Singles,
) -> None:
    """Raise `scores` to the best rise or fall ÷ bound at each tick, and `peaks` to the largest in each window.

    `rises` and `falls` are added to the rings `above` and `below`, and get the rows that those evict.
    """
    assert rises.shape == falls.shape == scores.shape and above.shape == below.shape == (windows[-1], scores.shape[1])
    assert bounds.shape == peaks.shape == (len(windows), scores.shape[1])
    for first in range(0, scores.shape[1], _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        for row in range(len(scores)):
            now, score, rise, fall = (head + row) % len(above), scores[row, some], rises[row, some], falls[row, some]
            _add(rise, above[now - 1, some])
            _add(fall, below[now - 1, some])
            for number, window in enumerate(windows):
                bound, peak = bounds[number, some], peaks[number, some]
                risen, fallen = above[now - window, some], below[now - window, some]
                for at in range(len(score)):
                    shift = max(rise[at] - risen[at], fall[at] - fallen[at])
                    peak[at] = np.maximum(peak[at], shift)
                    score[at] = np.maximum(score[at], shift / bound[at])
            _swap(rise, above[now, some])
            _swap(fall, below[now, some])


def best_rises(
    excesses: Singles,
    values: Singles,
    energy: Singles,
    signed: Singles,
    head: int,
    windows: Ints,
    bounds: Singles,
    peaks: Singles,
    scores: Singles,
    allowed: float,
) -> None:
    """Do `best_shifts` for the root mean square less what is `allowed`, from the squares' `excesses` over 1."""
    assert excesses.shape == values.shape == scores.shape and bounds.shape == peaks.shape
    assert energy.shape == signed.shape == (windows[-1], scores.shape[1]) and peaks.shape[1] == scores.shape[1]
    for first in range(0, scores.shape[1], _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        for row in range(len(scores)):
            now, score, excess = (head + row) % len(energy), scores[row, some], excesses[row, some]
            _add(excess, energy[now - 1, some])
            _add(values[row, some], signed[now - 1, some])
            for number in range(len(bounds)):
                window, bound, peak = windows[number], bounds[number, some], peaks[number, some]
                then = energy[now - window, some]
                for at in range(len(score)):
                    square = np.float32(1) + (excess[at] - then[at]) / np.float32(window)
                    rise = np.sqrt(max(square, np.float32(0))) - np.float32(allowed)
                    peak[at] = np.maximum(peak[at], rise)
                    score[at] = np.maximum(score[at], rise / bound[at])
            _swap(excess, energy[now, some])
            _swap(values[row, some], signed[now, some])


def _add(sums: Singles, more: Singles) -> None:
    for at in range(len(sums)):
        sums[at] += more[at]


def _swap(one: Singles, other: Singles) -> None:
    for at in range(len(one)):
        one[at], other[at] = other[at], one[at]
