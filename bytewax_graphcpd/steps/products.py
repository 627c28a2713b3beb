"""A sparse matrix times a signal, which is most of a join's time.

With Numba installed, products run in a compiled loop. It adds in SciPy's order, so the results are the same.
"""

import numpy as np
from numpy.typing import DTypeLike

from bytewax_graphcpd.core.arrays import Array, Floats, Sparse, dense, is_zero
from bytewax_graphcpd.core.compiling import twin

LANES = 8
"""The ticks that the compiled loop takes at once, unless there is only one."""


class Multiplicand:
    """Ticks × vertices, laid out once for any number of products. A missing value counts as zero."""

    def __init__(self, values: Floats) -> None:
        self._ticks, width = values.shape
        self._loop = twin(_times_lanes, width) if self._ticks <= LANES else None
        self.is_zero = not any(values.strides) and is_zero(values)
        """Whether every product would be zero, as is common."""
        if self.is_zero:
            return
        if self._loop and (lay_out := twin(_lay_out, width)):
            self._columns = np.empty((width, 1 if self._ticks == 1 else LANES))
            self.is_zero = lay_out(values if values.flags.fnc and values.flags.farray else dense(values), self._columns)
        else:
            values = np.where(np.isnan(values), 0, values) if np.isnan(values.max(initial=0)) else values
            self.is_zero, self._columns = is_zero(values), np.ascontiguousarray(values.T, float)

    def times(self, matrix: Sparse, by_vertex: bool = False, kind: DTypeLike = float) -> Floats:
        """Return ticks × the matrix's rows. `by_vertex` asks for each one's ticks to lie side by side in memory."""
        rows, columns = matrix.shape
        if self.is_zero:
            return np.zeros((self._ticks, rows), kind)
        if not self._loop:
            return (matrix @ self._columns).T.astype(kind, copy=False)
        if columns != len(self._columns):
            raise ValueError(f"cannot multiply shapes {matrix.shape} and {self._columns.shape}")
        product = np.empty((self._columns.shape[1], rows), kind, "F" if by_vertex else "C")
        self._loop(matrix.indptr, matrix.indices, dense(matrix.data), self._columns, product)
        return product[: self._ticks]


def _lay_out(values: Floats, columns: Floats) -> bool:
    """Fill `columns` with the transpose, and zeros for what is missing. Say whether all are zero."""
    for vertex in range(len(columns)):
        if len(values) == LANES:
            for lane in range(LANES):
                columns[vertex, lane] = 0.0 if np.isnan(values[lane, vertex]) else values[lane, vertex]
        else:
            for lane in range(columns.shape[1]):
                is_there = lane < len(values) and not np.isnan(values[lane, vertex])
                columns[vertex, lane] = values[lane, vertex] if is_there else 0.0
    for value in columns.ravel():  # noqa: SIM110 (Numba has no generators.)
        if value:
            return False
    return True


def _times_lanes(starts: Array, indices: Array, weights: Floats, columns: Floats, out: Floats) -> None:
    if len(out) == 1:
        for row in range(out.shape[1]):
            total = 0.0
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total += weights[entry] * columns[np.uint64(indices[entry]), 0]
            out[0, row] = total
        return
    for row in range(out.shape[1]):
        # Eight scalars stay in registers, where an array of sums would go through memory at each entry.
        a = b = c = d = e = f = g = h = 0.0
        # Numba would check a signed index for wrapping round.
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            weight, i = weights[entry], np.uint64(indices[entry])
            a, b = a + weight * columns[i, 0], b + weight * columns[i, 1]
            c, d = c + weight * columns[i, 2], d + weight * columns[i, 3]
            e, f = e + weight * columns[i, 4], f + weight * columns[i, 5]
            g, h = g + weight * columns[i, 6], h + weight * columns[i, 7]
        out[0, row], out[1, row], out[2, row], out[3, row] = a, b, c, d
        out[4, row], out[5, row], out[6, row], out[7, row] = e, f, g, h
