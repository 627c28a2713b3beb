"""A sparse matrix times signals, which is most of a join's time.

With Numba installed, products run in a compiled loop. It adds in SciPy's order, so the results are the same.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Sparse, dense
from bytewax_graphcpd.core.compiling import TILE, twin

LANES = 8
"""The ticks, of one signal or of several, that the compiled loop takes at once."""


class Multiplier:
    """A sparse matrix that is ready to multiply in some precision."""

    def __init__(self, matrix: Sparse, kind: DTypeLike = float) -> None:
        self.matrix, self.kind = matrix, kind
        # Most matrices only pick or add, and reading their ones would be most of the work.
        self.weights = None if (matrix.data == 1).all() else dense(matrix.data, kind)
        self._cast: Sparse = None

    @property
    def cast(self) -> Sparse:
        """The matrix in that precision, for SciPy."""
        if self._cast is None:
            parts = self.matrix.data.astype(self.kind, copy=False), self.matrix.indices, self.matrix.indptr
            self._cast = sparse.csr_array(parts, self.matrix.shape)
        return self._cast


class Multiplicands:
    """Signals of ticks × vertices, laid out once for any number of products. A missing value counts as zero."""

    def __init__(self, signals: Sequence[Array], kind: DTypeLike = float) -> None:
        self._count, (self._ticks, self._width) = len(signals), signals[0].shape
        self._loop = twin(_multiply, self._width) if self._ticks <= LANES else None
        if self._loop and (lay_out := twin(_lay_out, self._width)):
            self._columns = lay_out(dense(signals[0] if len(signals) == 1 else np.concatenate(signals), kind))
        else:
            self._columns = [np.ascontiguousarray(_without_holes(each).T, kind) for each in signals]

    def times(self, by: Multiplier, onto: Array | None = None) -> Sequence[Array]:
        """Return ticks × the matrix's rows for each signal. That of a single signal can be added `onto` an array."""
        matrix = by.matrix
        if not self._loop:
            products = [(by.cast @ columns).T for columns in self._columns]
            return products if onto is None else [np.add(onto, products[0], out=onto)]
        if matrix.shape[1] != self._width:
            raise ValueError(f"cannot multiply shapes {matrix.shape} and {self._width, self._ticks}")
        out = np.empty((self._count * self._ticks, matrix.shape[0]), by.kind) if onto is None else dense(onto, by.kind)
        self._loop(matrix.indptr, matrix.indices, by.weights, self._columns, out, onto is not None)
        return [out] if self._count == 1 else list(out.reshape(self._count, self._ticks, -1))


def _without_holes(values: Array) -> Array:
    return np.where(np.isnan(values), 0, values) if np.isnan(values.max(initial=0)) else values


def _lay_out(values: Array) -> Array:
    """Return for each run of `LANES` rows their transpose, flat, with zeros for what is missing."""
    count, width = values.shape
    lanes, zero = 1 if count == 1 else LANES, values.dtype.type(0)
    columns = np.empty((-(-count // lanes), width * lanes), values.dtype)
    for run in range(len(columns)):
        some, flat = values[run * lanes : (run + 1) * lanes], columns[run]
        if len(some) == LANES:
            for at in range(width):
                for lane in range(LANES):
                    flat[at * LANES + lane] = zero if np.isnan(some[lane, at]) else some[lane, at]
            continue
        flat[:] = 0
        for lane in range(len(some)):
            for at in range(width):
                flat[at * lanes + lane] = zero if np.isnan(some[lane, at]) else some[lane, at]
    return columns


def _multiply(starts: Array, indices: Array, weights: Array | None, columns: Array, out: Array, adds: bool) -> None:
    """Write the products into `out`, or add them to it. Numba would check a signed index for wrapping round."""
    assert len(starts) == out.shape[1] + 1 and len(out) <= len(columns) * LANES
    zero, one, sums = out.dtype.type(0), out.dtype.type(1), np.empty(TILE * LANES, out.dtype)
    for run in range(len(columns)):
        flat = columns[run]
        for first in range(0, out.shape[1], TILE):
            ends = starts[first : first + TILE + 1]
            is_empty = ends[0] == ends[-1]
            for row in range(0 if is_empty else len(ends) - 1):
                # Eight scalars stay in registers, where an array of sums would go through memory at each entry.
                a = b = c = d = e = f = g = h = zero
                if len(out) == 1:
                    for entry in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
                        a += (one if weights is None else weights[entry]) * flat[np.uint64(indices[entry])]
                    sums[row * LANES] = a
                    continue
                for entry in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
                    weight, i = one if weights is None else weights[entry], np.int64(np.uint32(indices[entry])) * LANES
                    a, b = a + weight * flat[i], b + weight * flat[i + 1]
                    c, d = c + weight * flat[i + 2], d + weight * flat[i + 3]
                    e, f = e + weight * flat[i + 4], f + weight * flat[i + 5]
                    g, h = g + weight * flat[i + 6], h + weight * flat[i + 7]
                i = np.int64(row * LANES)
                sums[i], sums[i + 1], sums[i + 2], sums[i + 3] = a, b, c, d
                sums[i + 4], sums[i + 5], sums[i + 6], sums[i + 7] = e, f, g, h
            for lane in range(min(LANES, len(out) - run * LANES)):
                own = out[run * LANES + lane, first : first + TILE]
                if not adds:
                    for row in range(len(own)):
                        own[row] = zero if is_empty else sums[row * LANES + lane]
                elif not is_empty:
                    for row in range(len(own)):
                        own[row] += sums[row * LANES + lane]
