"""The sparse matrices that joins multiply by."""

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Ints, Sparse, groups
from bytewax_graphcpd.graph.topology import Graph


def shift(graph: Graph) -> Sparse:
    """Return S = L − I for the normalised Laplacian L. Its spectrum lies in [−1, 1], with smooth signals at −1."""
    degree = graph.weights.sum(axis=1)
    isolated = degree == 0
    scale, scaled = 1 / np.sqrt(np.where(isolated, 1, degree)), canonical(graph.weights)
    scaled.data = -(scale.repeat(np.diff(scaled.indptr)) * scaled.data * scale[scaled.indices])
    return canonical(scaled - sparse.diags_array(isolated.astype(float))) if isolated.any() else scaled


def neighbourhoods(graph: Graph) -> Sparse:
    """Return the matrix whose row i is 1 at vertex i and at its neighbours."""
    return canonical(graph.weights.astype(bool) + sparse.eye_array(len(graph)))


def metropolis(graph: Graph) -> Sparse:
    """Return averaging weights: 1 / (1 + the larger degree) on each edge, and the rest of 1 on the vertex itself."""
    edges, degree = graph.weights.tocoo(), np.diff(graph.weights.indptr)
    between = sparse.csr_array((1 / (1 + np.maximum(degree[edges.row], degree[edges.col])), edges.coords), edges.shape)
    return canonical(between + sparse.diags_array(1 - between.sum(axis=1)))


def random_walk(weights: Sparse) -> Sparse:
    """Return D⁻¹W, in which each row is divided by its sum. An empty row stays empty."""
    return sparse.diags_array(1 / np.maximum(weights.sum(axis=1), 1e-300)) @ weights


def picking(chosen: Ints) -> Sparse:
    """Return the matrix that brings each vertex the value of its `chosen` one, or nothing where that is −1."""
    rows = np.flatnonzero(chosen >= 0)
    return canonical(sparse.csr_array((np.ones(len(rows)), (rows, chosen[rows])), shape=(len(chosen),) * 2))


def canonical(matrix: Sparse) -> Sparse:
    """Return a CSR copy with ascending columns, so that a row sums in the same order however the graph is sharded."""
    matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def strongest(matrix: Sparse, count: int) -> Sparse:
    """Return the `count` largest entries of each row."""
    matrix = canonical(matrix)
    for length, rows in groups(np.diff(matrix.indptr)):
        if length > count:
            starts = matrix.indptr[rows, None]
            order = np.argsort(-matrix.data[starts + np.arange(length)], axis=1, kind="stable")
            matrix.data[starts + order[:, count:]] = 0
    matrix.eliminate_zeros()
    return matrix
