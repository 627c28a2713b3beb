"""Sparse matrix × dense columns, which is most of a join's time.

With Numba installed, large products run in a compiled loop. It adds in SciPy's order, so the results are the same.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Sparse

LANES = 8
"""The ticks that the compiled loop takes at once."""
# Below this, a job would not win back the time that loading Numba takes. A row costs as much as a few entries.
_FEWEST_ENTRIES, _ENTRIES_PER_ROW = 30_000, 3


def multiply(matrix: Sparse, columns: Floats) -> Floats:
    """Return `matrix @ columns`, for contiguous columns."""
    count, work = columns.shape[1], len(matrix.data) + _ENTRIES_PER_ROW * len(matrix.indptr)
    if not 1 < count <= LANES or work < _FEWEST_ENTRIES or (kernel := _compiled()) is None:
        return matrix @ columns
    # The loop checks no bounds.
    if matrix.shape[1] != len(columns):
        raise ValueError(f"cannot multiply shapes {matrix.shape} and {columns.shape}")
    padded = np.ascontiguousarray(columns if count == LANES else np.pad(columns, [(0, 0), (0, LANES - count)]), float)
    product = np.empty((matrix.shape[0], LANES))
    kernel(matrix.indptr, matrix.indices, np.ascontiguousarray(matrix.data, float), padded, product)
    return product[:, :count]


@cache
def _compiled() -> Callable[..., None] | None:
    try:
        from bytewax_graphcpd.steps.compiled import times_eight_columns
    except ImportError:
        return None
    return times_eight_columns
