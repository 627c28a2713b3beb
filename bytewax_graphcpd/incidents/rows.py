"""A few rows of a sparse matrix, several times faster than SciPy's indexing gives them."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Sparse


def entries_of(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the position in `rows`, the column and the value of each entry of those rows."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    entries = (starts - counts.cumsum() + counts).repeat(counts)
    entries += np.arange(len(entries))
    return np.arange(len(rows)).repeat(counts), matrix.indices[entries], matrix.data[entries]


def entries_among(matrix: Sparse, vertices: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the row, the column and the value of each entry of the submatrix of some ascending `vertices`."""
    rows, others, values = entries_of(matrix, vertices)
    columns = np.minimum(vertices.searchsorted(others), len(vertices) - 1)
    inside = vertices[columns] == others
    return rows[inside], columns[inside], values[inside]
