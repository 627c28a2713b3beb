"""The one compiled loop: a sparse matrix times eight columns. Importing this needs Numba."""

import numba
import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats


def _loop(starts: Array, indices: Array, weights: Floats, columns: Floats, product: Floats) -> None:
    for row in range(len(product)):
        # Eight scalars stay in registers, where an array of sums would go through memory at each entry.
        a = b = c = d = e = f = g = h = 0.0
        for entry in range(starts[row], starts[row + 1]):
            # Numba checks a signed index for wrapping round.
            weight, x = weights[entry], columns[np.uint32(indices[entry])]
            a, b, c, d = a + weight * x[0], b + weight * x[1], c + weight * x[2], d + weight * x[3]
            e, f, g, h = e + weight * x[4], f + weight * x[5], g + weight * x[6], h + weight * x[7]
        out = product[row]
        out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = a, b, c, d, e, f, g, h


try:
    times_eight_columns = numba.njit(nogil=True, cache=True)(_loop)
except RuntimeError:  # There is nowhere to write the cache.
    times_eight_columns = numba.njit(nogil=True)(_loop)
