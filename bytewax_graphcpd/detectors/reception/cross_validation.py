"""Learns every station's regression, how far its count strays on windows it did not see, and whom it leans on."""

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Learned, Sparse
from bytewax_graphcpd.detectors.reception.counts import normal_scores, tally
from bytewax_graphcpd.detectors.reception.patterns import as_bits, bit_matrix
from bytewax_graphcpd.detectors.reception.regressions import Regression
from bytewax_graphcpd.graph.matrices import canonical

FEWEST_TRIALS = 50
_FOLDS = 4
_MOST_TRIALS, _SAMPLE = 50_000, 2000


def train(heard: Sparse, ticks: Ints, predictors: Sparse, regression: Regression) -> tuple[Learned, Floats]:
    """Return what a model stores, and windows × stations of held-out normal scores. Messages are in order of tick."""
    windows, window = np.unique(ticks, return_inverse=True)
    # Whole windows are left out where there are enough, since what differs between them is what must be measured.
    position = window / len(windows) if len(windows) >= _FOLDS else np.arange(len(ticks)) / len(ticks)
    fold, bits, by_station = (position * _FOLDS).astype(int), bit_matrix(predictors), sparse.csr_array(heard.T)
    fits, scores, effects, counts = [], [], [], []
    for station, width in enumerate(np.diff(predictors.indptr).tolist()):
        cells = (bits[[station]] @ by_station).sorted_indices()
        messages, codes = cells.indices[cells.data > 1], cells.data[cells.data > 1]
        patterns, hits, chances = codes >> 1, (codes & 1).astype(bool), np.empty(len(codes))
        for number in range(_FOLDS):
            held = fold[messages] == number
            fitted = regression.fit(_thinned(patterns[~held]), _thinned(hits[~held]), width)
            chances[held] = _predict(regression, fitted, patterns[held])
        fits.append(regression.fit(_thinned(patterns), _thinned(hits), width))
        scores.append(tally(window[messages], chances, hits, len(windows)))
        effects.append(_effects_of_losses(regression, fits[-1], patterns, hits, width))
        counts.append((len(hits), hits.sum()))
    trials, receptions = np.array(counts).T
    per_loss = np.concatenate(effects) / np.maximum(receptions[predictors.indices], 1)
    learned = regression.combine(fits) | {
        "predictors": canonical(predictors),
        "effects": canonical(sparse.csr_array((per_loss, predictors.indices, predictors.indptr), predictors.shape)),
        "trained": trials >= FEWEST_TRIALS,
    }
    held_out = np.column_stack([normal_scores(each)["value"] for each in scores])
    return learned, np.where(learned["trained"], held_out, np.nan)


def _thinned(values: Array, most: int = _MOST_TRIALS) -> Array:
    return values[:: 1 + len(values) // most]


def _predict(regression: Regression, fitted: Learned, patterns: Ints) -> Floats:
    return regression.predict(fitted, np.zeros_like(patterns), patterns)


def _effects_of_losses(regression: Regression, fitted: Learned, patterns: Ints, hits: Array, width: int) -> Floats:
    """Return how far the station's count would exceed its expectation, had each predictor in turn heard nothing."""
    sample, outcomes = _thinned(patterns, _SAMPLE), _thinned(hits, _SAMPLE)
    rows, lost = np.nonzero(as_bits(sample, width)) if width else (sample[:0], sample[:0])
    without = sample[rows] ^ (1 << lost)
    after = (outcomes[rows] - _predict(regression, fitted, without)) * (without > 0)
    before = outcomes - _predict(regression, fitted, sample)
    return np.bincount(lost, after - before[rows], width) * len(patterns) / max(len(sample), 1)
