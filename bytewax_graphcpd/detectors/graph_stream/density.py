"""The median-of-means kernel density estimate of Humbert, Le Bars and Minvielle, as a score for single vectors."""

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats, column_chunks

_BLOCK_SIZE, _MOST_BLOCKS = 5, 201


def into_blocks(sample: Floats, random: np.random.Generator) -> Floats:
    """Divide a sample into blocks × members × dimensions.

    Small blocks leave most of them free of outliers while those are under 13%.
    """
    size = min(_BLOCK_SIZE, len(sample))
    count = min(len(sample) // size, _MOST_BLOCKS)
    return sample[random.permutation(len(sample))[: count * size]].reshape(count, size, -1)


def bandwidth(blocks: Floats) -> float:
    """Apply scott's rule for one block, on a spread that outliers cannot inflate."""
    sample = blocks.reshape(-1, blocks.shape[2])
    spread = np.median(np.linalg.norm(sample - np.median(sample, axis=0), axis=1)) / np.sqrt(sample.shape[1])
    return float(spread or 1.0) * blocks.shape[1] ** (-1 / (sample.shape[1] + 4))


def outlyingness(vectors: Floats, blocks: Floats, width: float) -> Floats:
    """Return √(−2 log density), for the median of the blocks' Gaussian estimates, relative to a kernel's peak.

    Far from the sample, it is the distance in bandwidths.
    """
    found, sample = np.empty(len(vectors)), blocks.reshape(-1, blocks.shape[2])
    for rows in column_chunks((len(sample), len(vectors)), 2**18):
        squares = scipy.spatial.distance.cdist(vectors[rows], sample, "sqeuclidean").reshape(-1, *blocks.shape[:2])
        logs = np.logaddexp.reduce(squares / (-2 * width**2), axis=2) - np.log(blocks.shape[1])
        found[rows] = np.sqrt(np.maximum(-2 * np.median(logs, axis=1), 0))
    return found
