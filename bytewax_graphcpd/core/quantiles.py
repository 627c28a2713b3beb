"""Quantiles of many short columns. Compiled, they are sorted side by side by a network (Batcher 1968)."""

from functools import cache

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, dense, transposed
from bytewax_graphcpd.core.compiling import TILE, twin

# A network is the quicker for columns up to this long.
_LONGEST = 64


def quantile_of(values: Array, share: float, rows: Ints | None = None) -> Array:
    """Return the quantile of each column's values that are present, many times faster than NumPy's own.

    With `rows`, which is sets × row numbers of a matrix, return a row for each set.
    """
    length = len(values) if rows is None else rows.shape[1]
    is_short = values.dtype.kind == "f" and 0 < length <= _LONGEST
    if is_short and values.size and (loop := twin(_by_network, values.shape[-1])):
        sets = np.arange(length)[None] if rows is None else dense(rows, np.int64)
        columns = dense(values, values.dtype).reshape(len(values), -1)
        loop(columns, sets, _network(length), float(share), found := np.empty((len(sets), columns.shape[1])))
        return found.reshape(values.shape[1:]) if rows is None else found
    values = values if rows is None else values[rows.T]
    return quantiles_of(values, share)[0]


def quantiles_of(values: Array, *shares: float) -> list[Array]:
    """Do `quantile_of` for several shares, by sorting."""
    last, ordered = np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0), sorted_columns(values)

    def at(place: Floats) -> Array:
        low, high = (np.take_along_axis(ordered, end(place).astype(int), 0)[0] for end in (np.floor, np.ceil))
        return low + (high - low) * (place[0] % 1)

    return [at(last * share) for share in shares]


def sorted_columns(values: Array) -> Array:
    """Do `np.sort(values, axis=0)`, which is faster for long columns that each lie together in memory."""
    if values.ndim != 2 or len(values) <= _LONGEST:
        return np.sort(values, axis=0)
    (rows := transposed(values)).sort()
    return rows.T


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


def _by_network(columns: Array, sets: Ints, pairs: Ints, share: float, found: Floats) -> None:
    assert sets.min() >= 0 and sets.max() < len(columns)
    ordered, counts = np.zeros((sets.shape[1], TILE), columns.dtype), np.zeros(TILE, np.int32)
    for first in range(0, found.shape[1], TILE):
        for number, rows in enumerate(sets):
            counts[:], own = 0, found[number, first : first + TILE]
            for row in range(len(rows)):
                given = columns[rows[row], first : first + TILE]
                for at in range(len(given)):
                    ordered[row, at] = np.inf if np.isnan(given[at]) else given[at]
                    counts[at] += not np.isnan(given[at])
            for pair in range(len(pairs)):
                upper, lower = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1])
                for at in range(len(own)):
                    one, other = ordered[upper, at], ordered[lower, at]
                    ordered[upper, at], ordered[lower, at] = np.fmin(one, other), np.fmax(one, other)
            for at in range(len(own)):
                place = max(counts[at] - 1, 0) * share
                low, high = ordered[np.uint32(place), at], ordered[np.uint32(np.ceil(place)), at]
                own[at] = low + (high - low) * (place - np.floor(place)) if counts[at] else np.nan
