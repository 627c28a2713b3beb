"""A sparse matrix times a signal, which is most of a join's time.

With Numba installed, large products run in a compiled loop. It adds in SciPy's order, so the results are the same.
"""

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Sparse
from bytewax_graphcpd.core.compiling import WORTH_COMPILING, compiled

LANES = 8
"""The ticks that the compiled loop takes at once."""


class Multiplicand:
    """Ticks × vertices, laid out once for any number of products. A missing value counts as zero."""

    def __init__(self, values: Floats) -> None:
        self._ticks, width = values.shape
        highest = (values if any(values.strides) else values[:1, :1]).max(initial=0)
        if np.isnan(highest):
            values = np.where(np.isnan(values), 0, values)
        self.is_zero = not (highest > 0 or (values if any(values.strides) else values[:1, :1]).any())
        """Whether every product would be zero, as is common."""
        is_large = 1 < self._ticks <= LANES and width >= WORTH_COMPILING
        self._loop = compiled(_times_lanes) if is_large and not self.is_zero else None
        if self._loop and self._ticks < LANES:
            self._columns = np.zeros((width, LANES))
            self._columns[:, : self._ticks] = values.T
        elif not self.is_zero:
            self._columns = np.ascontiguousarray(values.T, float)

    def times(self, matrix: Sparse, by_vertex: bool = False) -> Floats:
        """Return ticks × the matrix's rows. `by_vertex` asks for each one's ticks to lie side by side in memory."""
        if self.is_zero:
            return np.zeros((self._ticks, matrix.shape[0]))
        if not self._loop:
            return (matrix @ self._columns).T
        if matrix.shape[1] != len(self._columns):
            raise ValueError(f"cannot multiply shapes {matrix.shape} and {self._columns.shape}")
        product = np.empty((LANES, matrix.shape[0]), order="F" if by_vertex else "C")
        self._loop(matrix.indptr, matrix.indices, np.ascontiguousarray(matrix.data, float), self._columns, product)
        return product[: self._ticks]


def _times_lanes(starts: Array, indices: Array, weights: Floats, columns: Floats, out: Floats) -> None:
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
