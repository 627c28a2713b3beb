"""For each station and message, which of the station's predictors heard it, as the bits of a number."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Ints, Sparse
from bytewax_graphcpd.graph.matrices import strongest

MOST_PREDICTORS = 40
TRIAL = np.dtype([("tick", "<i8"), ("station", "<i8"), ("pattern", "<i8"), ("heard", "?")])
"""A message that a station had a chance to hear."""


def receptions(messages: Sequence[Sequence[int]], stations: int) -> Sparse:
    """Return messages × stations, 1 where heard. No message lists a station twice."""
    columns = np.fromiter(chain.from_iterable(messages), np.int32)
    starts = np.cumsum([0, *map(len, messages)])
    return sparse.csr_array((np.ones(len(columns), np.int8), columns, starts), shape=(len(messages), stations))


def likeliest_peers(heard: Sparse) -> Sparse:
    """Return the share of two stations' messages that both heard, for each station's best matches."""
    both = sparse.coo_array(heard.T.astype(np.float64) @ heard)
    alone = both.diagonal()
    shares = both.data / (alone[both.row] + alone[both.col] - both.data) * (both.row != both.col)
    return strongest(sparse.csr_array((shares, both.coords), both.shape), MOST_PREDICTORS)


def bit_matrix(predictors: Sparse) -> Sparse:
    """Return the matrix whose row j has 2, 4, 8 … at its predictors, and 1 at j itself."""
    places = np.arange(predictors.nnz) - predictors.indptr[:-1].repeat(np.diff(predictors.indptr))
    bits = sparse.csr_array((np.int64(2) << places, predictors.indices, predictors.indptr), predictors.shape)
    return sparse.csr_array(bits + sparse.eye_array(predictors.shape[0], dtype=np.int64))


def trials(heard: Sparse, ticks: Ints, bits_by_column: Sparse) -> Array:
    """Return rows of `TRIAL`, for the stations that are columns of the transposed `bit_matrix`.

    A message that no predictor heard is no trial: had the station missed it too, there might be no record of it.
    """
    cells = sparse.coo_array(heard @ bits_by_column)
    kept = cells.data > 1
    found = np.empty(np.count_nonzero(kept), TRIAL)
    found["tick"], found["station"] = ticks[cells.row[kept]], cells.col[kept]
    found["pattern"], found["heard"] = cells.data[kept] >> 1, cells.data[kept] & 1
    return found


def as_bits(patterns: Ints, width: int) -> Array:
    """Unpack patterns into patterns × predictors."""
    return np.unpackbits(patterns.astype("<i8")[:, None].view(np.uint8), axis=1, count=width, bitorder="little")
