"""A sparse matrix times signals, which is most of a join's time.

With Numba installed, products run in a compiled loop. It adds in SciPy's order, so the results are the same.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Ints, Sparse, dense
from bytewax_graphcpd.core.compiling import TILE, WORTH_COMPILING, packed, twin

LANES = 8
"""The ticks, of one signal or of several, that the compiled loop takes at once."""


class Multiplier:
    """A sparse matrix that is ready to multiply in some precision."""

    def __init__(self, matrix: Sparse, kind: DTypeLike = float, narrows: bool = False) -> None:
        self.matrix, self.kind = matrix, kind
        self.columns: Ints | None = None
        """The few that it has entries in, if it has left out the others."""
        used = np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1])) if narrows else None
        if used is not None and len(used) < matrix.shape[1] / LANES:
            parts = matrix.data, used.searchsorted(matrix.indices).astype(matrix.indices.dtype), matrix.indptr
            self.matrix, self.columns = sparse.csr_array(parts, (matrix.shape[0], len(used))), used
        # Most matrices only pick or add, and reading their ones would be most of the work.
        self.weights = None if (matrix.data == 1).all() else dense(matrix.data, kind)

    @cached_property
    def cast(self) -> Sparse:
        """The matrix in that precision, for SciPy."""
        parts = self.matrix.data.astype(self.kind, copy=False), self.matrix.indices, self.matrix.indptr
        return sparse.csr_array(parts, self.matrix.shape)


class Multiplicands:
    """Signals of ticks × vertices, laid out once for any number of products. A missing value counts as zero."""

    def __init__(self, signals: Sequence[tuple[Array, Array | None]], kind: DTypeLike = float) -> None:
        """Each signal comes with its factors, if it has any. Give at most as many as fit `together`."""
        self._count, (self._ticks, self._width) = len(signals), signals[0][0].shape
        lanes = self._count * self._ticks
        self._loop = twin(_multiply, self._width) if lanes <= LANES else None
        if self._loop and (lay_out := twin(_lay_out, self._width)):
            self._columns: Any = _aligned(self._width * (1 if lanes == 1 else LANES), kind)
            if 1 < lanes < LANES:
                self._columns[:] = 0
            for number, (values, factors) in enumerate(signals):
                values = dense(values, np.float32 if values.dtype == kind == np.float32 else float)
                lay_out(values, factors, self._columns, number * self._ticks)
        else:
            scaled = (each if factors is None else each.astype(kind) * factors for each, factors in signals)
            self._columns = [np.ascontiguousarray(_without_holes(each).T, kind) for each in scaled]

    @staticmethod
    def together(ticks: int) -> int:
        """Return how many signals of so many ticks take no longer than one."""
        return max(LANES // ticks, 1)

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


def _aligned(size: int, kind: DTypeLike) -> Array:
    """Return room in which, if it is large, no vertex's lanes straddle two lines of the processor's cache."""
    if size < WORTH_COMPILING:
        return np.empty(size, kind)
    room = np.empty(size + LANES, kind)
    return room[-room.ctypes.data // room.itemsize % LANES :][:size]


def _lay_out(values: Array, factors: Array | None, columns: Array, first: int) -> None:
    """Put each vertex's values side by side in `columns`, from the lane `first` on."""
    (count, width), kind = values.shape, columns.dtype.type
    lanes = len(columns) // max(width, 1)
    assert first + count <= lanes or not width
    if factors is not None:
        assert len(factors) == width
    if count == LANES:
        for at in range(width):
            for lane in range(LANES):
                value = kind(values[lane, at]) if factors is None else kind(values[lane, at]) * factors[at]
                columns[at * LANES + lane] = kind(0) if np.isnan(value) else value
        return
    for lane in range(count):
        for at in range(width):
            value = kind(values[lane, at]) if factors is None else kind(values[lane, at]) * factors[at]
            columns[np.uint64(at * lanes + first + lane)] = kind(0) if np.isnan(value) else value


@packed
def _multiply(starts: Array, indices: Array, weights: Array | None, flat: Array, out: Array, adds: bool) -> None:
    """Write the products into `out`, or add them to it. Numba would check a signed index for wrapping round."""
    assert len(starts) == out.shape[1] + 1 and len(out) <= LANES
    zero, one, sums = out.dtype.type(0), out.dtype.type(1), np.empty(TILE * LANES, out.dtype)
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
        for lane in range(len(out)):
            own = out[lane, first : first + TILE]
            if not adds:
                for row in range(len(own)):
                    own[row] = zero if is_empty else sums[row * LANES + lane]
            elif not is_empty:
                for row in range(len(own)):
                    own[row] += sums[row * LANES + lane]
