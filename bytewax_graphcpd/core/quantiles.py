"""Quantiles of many short columns. Compiled, they are sorted side by side by a network (Batcher 1968)."""

from functools import cache

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, dense
from bytewax_graphcpd.core.compiling import twin

# A network is the quicker for columns up to this long, and this many of them stay in the processor's cache.
_LONGEST, _AT_ONCE = 64, 128


def quantile_of(values: Array, share: float) -> Array:
    """Return the quantile of each column's values that are present, many times faster than NumPy's own."""
    is_short = values.dtype.kind == "f" and 0 < len(values) <= _LONGEST and values[0].size >= _AT_ONCE
    if is_short and (loop := twin(_by_network, values.shape[-1])):
        columns, found = dense(values, values.dtype).reshape(len(values), -1), np.empty(values.shape[1:])
        loop(columns, _network(len(values)), float(share), found.reshape(-1))
        return found
    place = np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0) * share
    ordered = np.sort(values, axis=0)
    low, high = (np.take_along_axis(ordered, end(place).astype(int), 0)[0] for end in (np.floor, np.ceil))
    return low + (high - low) * (place[0] % 1)


@cache
def _network(length: int) -> Ints:
    """Return the pairs of rows whose exchange sorts any column, by merge exchange (Knuth 1973, 5.2.2M)."""
    pairs, top = [], 1 << max((length - 1).bit_length() - 1, 0)
    for bit in (top >> shift for shift in range(top.bit_length())):
        reach, side, gap = top, 0, bit
        while gap:
            pairs += [(row, row + gap) for row in range(length - gap) if row & bit == side]
            reach, side, gap = reach // 2, bit, reach - bit
    return np.array(pairs, np.int64).reshape(-1, 2)


def _by_network(columns: Array, pairs: Ints, share: float, found: Floats) -> None:
    ordered, counts = np.zeros((len(columns), _AT_ONCE), columns.dtype), np.zeros(_AT_ONCE, np.int32)
    for first in range(0, len(found), _AT_ONCE):
        counts[:] = 0
        for row in range(len(columns)):
            given = columns[row, first : first + _AT_ONCE]
            for at in range(len(given)):
                ordered[row, at] = np.inf if np.isnan(given[at]) else given[at]
                counts[at] += not np.isnan(given[at])
        for pair in range(len(pairs)):
            upper, lower = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1])
            for at in range(ordered.shape[1]):
                one, other = ordered[upper, at], ordered[lower, at]
                ordered[upper, at], ordered[lower, at] = np.fmin(one, other), np.fmax(one, other)
        for at in range(min(_AT_ONCE, len(found) - first)):
            place = max(counts[at] - 1, 0) * share
            low, high = ordered[int(place), at], ordered[int(np.ceil(place)), at]
            found[first + at] = low + (high - low) * (place - int(place)) if counts[at] else np.nan
